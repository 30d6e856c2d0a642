// Preloaded into a controller under test, to give it a wrong clock or a full disk. The machine's
// own are not touched. CXP_TEST_CONDITIONS names a file that the test rewrites in place.
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

struct conditions {
  int64_t skew_seconds;
  int64_t disk_is_full;
};

static struct conditions normal;
static const volatile struct conditions *conditions = &normal;

__attribute__((constructor)) static void map_conditions(void) {
  int file = open(getenv("CXP_TEST_CONDITIONS"), O_RDONLY);
  void *mapped = mmap(NULL, sizeof normal, PROT_READ, MAP_SHARED, file, 0);
  if (mapped == MAP_FAILED) abort();
  conditions = mapped;
  close(file);
}

int clock_gettime(clockid_t clock, struct timespec *time) {
  int result = syscall(SYS_clock_gettime, clock, time);
  if (clock == CLOCK_REALTIME) time->tv_sec += conditions->skew_seconds;
  return result;
}

static int no_space(void) {
  errno = ENOSPC;
  return -1;
}

// The log is written with this.
ssize_t pwrite64(int file, const void *bytes, size_t count, off64_t offset) {
  return conditions->disk_is_full ? no_space() : syscall(SYS_pwrite64, file, bytes, count, offset);
}

// Snapshots and the other files are synced with this before they replace the old ones.
int fsync(int file) { return conditions->disk_is_full ? no_space() : syscall(SYS_fsync, file); }
