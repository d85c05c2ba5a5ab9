/* Preloaded into a process, so that each of its syncs takes 5 ms longer, as on an SD card or a network volume. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <unistd.h>

int fdatasync(int file) {
    usleep(5000);
    return ((int (*)(int))dlsym(RTLD_NEXT, "fdatasync"))(file);
}
