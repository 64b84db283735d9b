/*
 * Preloaded into the master and the chunkservers. Both need it: a quick master that hears late of the space that its moves
 * have taken would overshoot. Timeouts go by the monotonic clock and by poll, which stay as they are.
 */

#include <sys/syscall.h>
#include <sys/time.h>
#include <time.h>
#include <unistd.h>

/* The main loop wakes every 10 ms, and runs a timer at most ten times then. The master's quickest is due every 20 ms. */
enum { PACE = 15, MICROS = 1000000 };

/* The main thread's timers go by this. Other threads hand its result to the kernel as a deadline. */
int gettimeofday(struct timeval *result, void *zone)
{
    static long long began;
    struct timespec now;

    clock_gettime(CLOCK_REALTIME, &now);
    long long micros = (long long)now.tv_sec * MICROS + now.tv_nsec / 1000;
    if (syscall(SYS_gettid) == getpid()) {
        began = began ? began : micros;
        micros += (micros - began) * (PACE - 1);
    }
    result->tv_sec = micros / MICROS;
    result->tv_usec = micros % MICROS;
    return 0;
}

/* A chunkserver sleeps for a second between two looks at its disks. */
unsigned sleep(unsigned seconds)
{
    long long micros = (long long)seconds * MICROS / PACE;
    struct timespec pause = {micros / MICROS, micros % MICROS * 1000};

    return nanosleep(&pause, NULL) ? 1 : 0;
}
