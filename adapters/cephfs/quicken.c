/*
 * Preloaded into ceph-mgr, which sums up the OSDs' reports at each tick (DaemonServer::tick). mgr_tick_period is in whole
 * seconds. Here each timer of just one second takes a fifth of that.
 */

#define _GNU_SOURCE
#include <dlfcn.h>
#include <fcntl.h>
#include <unistd.h>

/* CommonSafeTimer<std::mutex>::add_event_after(double, Context *) */
#define ADD_EVENT_AFTER "_ZN15CommonSafeTimerISt5mutexE15add_event_afterEdP7Context"

typedef void *add_event(void *timer, double seconds, void *callback);

static add_event *usual;

__attribute__((constructor)) static void find_usual(void)
{
    usual = (add_event *)dlsym(RTLD_NEXT, ADD_EVENT_AFTER);
}

add_event quick __asm__(ADD_EVENT_AFTER);

void *quick(void *timer, double seconds, void *callback)
{
    if (seconds != 1)
        return usual(timer, seconds, callback);
    /* Another build may name the function otherwise. So Themis counts on quick ticks only if it finds this file. */
    close(open("/ceph/quick-ticks", O_WRONLY | O_CREAT | O_CLOEXEC, 0644));
    return usual(timer, 0.2, callback);
}
