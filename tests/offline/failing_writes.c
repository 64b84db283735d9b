// Preloaded into the binary. Counts its writes to regular files, and fails those from FIRST_FAILURE to
// LAST_FAILURE as a full disk would. Says so on standard error.
#define _GNU_SOURCE
#include <errno.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

static int fails(int fd) {
    static _Atomic long count;
    struct stat file;
    if (fd <= 2 || fstat(fd, &file) != 0 || !S_ISREG(file.st_mode)) return 0;
    long nth = ++count;
    if (nth < atol(getenv("FIRST_FAILURE")) || nth > atol(getenv("LAST_FAILURE"))) return 0;
    syscall(SYS_write, 2, "(failed)\n", 9);
    errno = ENOSPC;
    return 1;
}

ssize_t write(int fd, const void *bytes, size_t size) {
    return fails(fd) ? -1 : syscall(SYS_write, fd, bytes, size);
}

ssize_t pwrite64(int fd, const void *bytes, size_t size, off64_t offset) {
    return fails(fd) ? -1 : syscall(SYS_pwrite64, fd, bytes, size, offset);
}
