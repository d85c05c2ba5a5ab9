/* Preloaded into a node so that a test can break its machine without being root.
 * Each fault is on while a file of its name is in the folder $SHIM. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <netdb.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#define REAL(name) ((__typeof__(&name))dlsym(RTLD_NEXT, #name))

/* Whether the fault is on. The file's text is left in `text`. */
static int is_on(const char *fault, char text[static 64]) {
    char path[4096];
    int saved = errno;
    snprintf(path, sizeof path, "%s/%s", getenv("SHIM"), fault);
    int file = open(path, O_RDONLY | O_CLOEXEC);
    memset(text, 0, 64);
    int on = file >= 0 && read(file, text, 63) >= 0;
    if (file >= 0) close(file);
    errno = saved;
    return on;
}

static void hang_while(const char *fault) {
    char text[64];
    while (is_on(fault, text)) usleep(10000);
}

/* `clock` holds seconds to add to the wall clock. */
int clock_gettime(clockid_t clock, struct timespec *time) {
    static __typeof__(&clock_gettime) real;
    char text[64];
    if (!real) real = REAL(clock_gettime);
    int result = real(clock, time);
    if (clock == CLOCK_REALTIME && is_on("clock", text)) time->tv_sec += atol(text);
    return result;
}

int fdatasync(int file) {
    char text[64];
    hang_while("sync_hangs");
    return is_on("sync_fails", text) ? (errno = EIO, -1) : REAL(fdatasync)(file);
}

ssize_t pwrite64(int file, const void *bytes, size_t count, off64_t offset) {
    char text[64];
    return is_on("disk_full", text) ? (errno = ENOSPC, -1) : REAL(pwrite64)(file, bytes, count, offset);
}

/* Every name has the address in `dns`, so no lookup leaves the machine. */
int getaddrinfo(const char *name, const char *service, const struct addrinfo *hints, struct addrinfo **found) {
    char text[64];
    (void)name;
    hang_while("dns_hangs");
    return is_on("dns", text) ? REAL(getaddrinfo)(text, service, hints, found) : EAI_NONAME;
}
