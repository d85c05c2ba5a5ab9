/* Preloaded into a node so that a test can break its machine without being root.
 * Each fault is on while a file of its name is in the folder $SHIM. */
#define _GNU_SOURCE
#include <dirent.h>
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <netdb.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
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

/* `clock` holds seconds to add to the wall clock, and `suspended` those that the machine has slept. */
int clock_gettime(clockid_t clock, struct timespec *time) {
    static __typeof__(&clock_gettime) real;
    char text[64];
    if (!real) real = REAL(clock_gettime);
    int result = real(clock, time);
    if (clock == CLOCK_REALTIME && is_on("clock", text)) time->tv_sec += atol(text);
    if ((clock == CLOCK_REALTIME || clock == CLOCK_BOOTTIME) && is_on("suspended", text)) time->tv_sec += atol(text);
    return result;
}

int fdatasync(int file) {
    char text[64];
    hang_while("sync_hangs");
    return is_on("sync_fails", text) ? (errno = EIO, -1) : REAL(fdatasync)(file);
}

/* What the files in the folder of `file` take up. */
static long folder_bytes(int file) {
    char link[64], path[4096] = {0};
    snprintf(link, sizeof link, "/proc/self/fd/%d", file);
    DIR *folder = readlink(link, path, sizeof path - 1) > 0 ? opendir(dirname(path)) : NULL;
    long bytes = 0;
    struct stat status;
    for (struct dirent *entry; folder && (entry = readdir(folder));)
        if (!fstatat(dirfd(folder), entry->d_name, &status, 0) && S_ISREG(status.st_mode)) bytes += status.st_blocks * 512;
    if (folder) closedir(folder);
    return bytes;
}

/* `quota` holds the most bytes for a folder. As with a real one, statvfs does not show it. */
static int is_over_quota(int file, size_t count, off64_t offset) {
    char text[64];
    if (!is_on("quota", text)) return 0;
    int is_new = lseek64(file, offset, SEEK_HOLE) < offset + (off64_t)count;
    return is_new && folder_bytes(file) + (long)count > atol(text);
}

ssize_t pwrite64(int file, const void *bytes, size_t count, off64_t offset) {
    char text[64];
    if (is_on("disk_full", text)) return errno = ENOSPC, -1;
    if (is_over_quota(file, count, offset)) return errno = EDQUOT, -1;
    return REAL(pwrite64)(file, bytes, count, offset);
}

/* Every name has the address in `dns`, so no lookup leaves the machine. */
int getaddrinfo(const char *name, const char *service, const struct addrinfo *hints, struct addrinfo **found) {
    char text[64];
    (void)name;
    hang_while("dns_hangs");
    return is_on("dns", text) ? REAL(getaddrinfo)(text, service, hints, found) : EAI_NONAME;
}
