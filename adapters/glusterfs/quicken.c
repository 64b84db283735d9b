/*
 * Preloaded into glusterd, to end two of its sleeps when what they wait for has happened, and to spare it the disk.
 *
 * It starts a rebalance process, sleeps for 5 s, and then connects to that process's socket (glusterd_handle_defrag_start).
 * Here that sleep ends once the socket listens. All that follows keeps its order: the process gets its volfile from
 * glusterd, which holds its big lock until it has connected.
 *
 * It sends SIGTERM to a brick, sleeps for 1 s, and then kills the brick if it still runs (glusterd_service_stop).
 */

#include <dirent.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

enum { DEFRAG_START_SECONDS = 5, SERVICE_STOP_SECONDS = 1, CHECKS_A_SECOND = 50 };

/* The process that has had the last signal, if that was SIGTERM. The big lock guards it. */
static pid_t stopping;

/* The daemons that glusterd starts run as they are. */
__attribute__((constructor)) static void spare_children(void)
{
    unsetenv("LD_PRELOAD");
}

static int listens(const char *path)
{
    FILE *sockets = fopen("/proc/net/unix", "re");
    char line[512];
    int found = 0;

    if (!sockets)
        return 0;
    /* The flag is __SO_ACCEPTCON. */
    while (!found && fgets(line, sizeof line, sockets))
        found = strstr(line, " 00010000 ") && strstr(line, path);
    fclose(sockets);
    return found;
}

/* The socket's name is a hash, which the process's command line gives. */
static int is_listening_rebalance(const char *pid)
{
    char path[300], words[4096] = "";
    int is_rebalance = 0;

    snprintf(path, sizeof path, "/proc/%s/cmdline", pid);
    FILE *file = fopen(path, "re");
    if (!file)
        return 0;
    const char *end = words + fread(words, 1, sizeof words - 2, file);
    fclose(file);
    for (const char *word = words, *next; word < end; word = next) {
        next = word + strlen(word) + 1;
        is_rebalance |= !strncmp(word, "rebalance/", strlen("rebalance/"));
        if (is_rebalance && !strcmp(word, "--socket-file"))
            return *next && listens(next);
    }
    return 0;
}

static int rebalance_listens(void)
{
    DIR *processes = opendir("/proc");
    int found = 0;

    if (!processes)
        return 0;
    for (struct dirent *entry; !found && (entry = readdir(processes));)
        found = entry->d_name[0] >= '0' && entry->d_name[0] <= '9' && is_listening_rebalance(entry->d_name);
    closedir(processes);
    return found;
}

/* It syncs each small file of its store, which lies on the host's disk. No fault takes that disk's cache away. */
int fsync(int file)
{
    (void)file;
    return 0;
}

int kill(pid_t pid, int signal)
{
    stopping = signal == SIGTERM ? pid : 0;
    return syscall(SYS_kill, pid, signal);
}

static int has_stopped(void)
{
    return syscall(SYS_kill, stopping, 0) != 0;
}

static unsigned sleep_until(int (*has_happened)(void), unsigned seconds)
{
    const struct timespec pause = {0, 1000000000 / CHECKS_A_SECOND};

    for (unsigned checks = seconds * CHECKS_A_SECOND; checks && !has_happened(); checks--)
        nanosleep(&pause, NULL);
    stopping = 0;
    return 0;
}

unsigned sleep(unsigned seconds)
{
    struct timespec left = {seconds, 0};

    /* A socket that listens already is that of an earlier process. */
    if (seconds == DEFRAG_START_SECONDS && !rebalance_listens())
        return sleep_until(rebalance_listens, seconds);
    if (seconds == SERVICE_STOP_SECONDS && stopping)
        return sleep_until(has_stopped, seconds);
    return nanosleep(&left, &left) ? left.tv_sec : 0;
}
