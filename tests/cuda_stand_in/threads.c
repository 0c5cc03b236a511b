// Runs a grid, one thread at a time. If a kernel has barriers, its threads take turns from one
// barrier to the next, in a new order each time, and each block finds its shared memory poisoned.
//
// A turn passes by a swap of stacks. With REAL_THREADS it passes from one thread of the system to
// another. This file is then built without ThreadSanitizer, which so sees no order but that of the
// kernel's own barriers. A shuffle or a vote orders no memory, as on a device.

#include <stdlib.h>
#include <string.h>
#include <time.h>

typedef struct { unsigned x, y, z; } dim3;
dim3 threadIdx, blockIdx, blockDim, gridDim;

enum { WARP = 32, MOST_THREADS = 1024, MOST_SHARED_BYTES = 1 << 18 };
enum { READY, AT_WARP_BARRIER, AT_BLOCK_BARRIER, DONE };
char dynamic_shared_memory[MOST_SHARED_BYTES] __attribute__((aligned(16)));
static volatile int states[MOST_THREADS], current;  // they change during another thread's turn
static unsigned threads;
static void (*kernel)(void **), **arguments;

unsigned long long global_timer(void) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return now.tv_sec * 1000000000ULL + now.tv_nsec;
}

#ifdef REAL_THREADS
#include <linux/futex.h>
#include <pthread.h>
#include <sys/syscall.h>
#include <unistd.h>
void __tsan_acquire(void *), __tsan_release(void *);

enum { SCHEDULER = MOST_THREADS };
static int has_turn[MOST_THREADS + 1];
static pthread_t handles[MOST_THREADS];

static void give_turn(int t) {
  __atomic_store_n(&has_turn[t], 1, __ATOMIC_SEQ_CST);
  syscall(SYS_futex, &has_turn[t], FUTEX_WAKE_PRIVATE, 1);
}
static void await_turn(int t) {
  while (!__atomic_exchange_n(&has_turn[t], 0, __ATOMIC_SEQ_CST)) syscall(SYS_futex, &has_turn[t], FUTEX_WAIT_PRIVATE, 0, 0);
}
static void *thread(void *t) {
  await_turn((long)t);
  kernel(arguments);
  states[current] = DONE, give_turn(SCHEDULER);
  return 0;
}
static void start(long t) { pthread_create(&handles[t], 0, thread, (void *)t); }
static void finish(int t) { pthread_join(handles[t], 0); }
static void resume(int t) { give_turn(t), await_turn(SCHEDULER); }
static void pause_as(int state) {
  int t = current;
  states[t] = state, give_turn(SCHEDULER), await_turn(t);
}
#else
#define __tsan_acquire(object)
#define __tsan_release(object)
#define finish(t)

enum { STACK_WORDS = 4104 };  // an odd multiple of a cache line
static void *stacks[MOST_THREADS][STACK_WORDS] __attribute__((aligned(16)));
static void *paused[MOST_THREADS], *scheduler;

void swap_stacks(void **save, void *resume) __attribute__((visibility("hidden")));
__asm__(".text\nswap_stacks:\n"
        "push %rbx; push %rbp; push %r12; push %r13; push %r14; push %r15\n"
        "mov %rsp, (%rdi); mov %rsi, %rsp\n"
        "pop %r15; pop %r14; pop %r13; pop %r12; pop %rbp; pop %rbx; pop %rax; jmp *%rax");

static void resume(int t) { swap_stacks(&scheduler, paused[t]); }
static void pause_as(int state) {
  states[current] = state;
  swap_stacks(&paused[current], scheduler);
}
static void thread(void) {
  kernel(arguments);
  pause_as(DONE);
}
static void start(int t) {
  void **top = stacks[t] + STACK_WORDS - 2;
  *top = thread;
  paused[t] = top - 6;  // the registers that swap_stacks pops
}
#endif

// A thread can be at most one meeting ahead of the others, so two of each of these are enough.
static char parities[MOST_THREADS][4];
static int parity(int kind) { return parities[current][kind] ^= 1; }

static void barrier(int state, int group) {
  static char objects[2][MOST_THREADS / WARP + 1];
  char *object = &objects[parity(state == AT_WARP_BARRIER)][group];
  __tsan_release(object);
  pause_as(state);
  __tsan_acquire(object);
}
void __syncthreads(void) { barrier(AT_BLOCK_BARRIER, 0); }
void __syncwarp(unsigned mask) { barrier(AT_WARP_BARRIER, 1 + current / WARP); }

// What each lane of this warp has offered.
static const long long *offers(long long own) {
  static long long offered[2][MOST_THREADS];
  long long *all = offered[parity(2)];
  all[current] = own;
  pause_as(AT_WARP_BARRIER);
  return all + current / WARP * WARP;
}
long long bits_of_lane(long long own, unsigned lane) {
  const long long *all = offers(own);
  return lane < WARP ? all[lane] : own;
}
int __any_sync(unsigned mask, int holds) {
  const long long *all = offers(holds);
  for (int lane = 0; lane < WARP; lane++) holds |= all[lane];
  return holds != 0;
}
int __syncthreads_or(int holds) {
  static int votes[2][MOST_THREADS];
  int *all = votes[parity(3)];
  all[current] = holds;
  __syncthreads();
  for (unsigned t = 0; t < threads; t++) holds |= all[t];
  return holds != 0;
}

static void become(unsigned t) {
  current = t;
  threadIdx = (dim3){t % blockDim.x, t / blockDim.x % blockDim.y, t / blockDim.x / blockDim.y};
}

// Whether some threads wait for others that have ended, or that wait at another kind of barrier.
static int is_stuck(int released) {
  unsigned group = released == AT_WARP_BARRIER ? WARP : threads;
  for (unsigned t = 0; t < threads; t++)
    if ((states[t] == released) != (states[t / group * group] == released)) return 1;
  return 0;
}

// 1 if a device could hang.
static int run_in_turns(int shared_bytes) {
  static unsigned seed = 1;
  int order[MOST_THREADS], stuck = 0;
  memset(dynamic_shared_memory, 0xff, shared_bytes + 64);  // NaN, and -1
  memset(parities, 0, sizeof *parities * threads);
  for (unsigned t = 0; t < threads; t++) start(t), states[t] = READY, order[t] = t;
  for (int released = READY; released != DONE;) {
    int least = DONE;
    stuck |= is_stuck(released);
    for (unsigned left = threads; left; left--) {
      unsigned drawn = ((seed = seed * 1664525 + 1013904223) >> 16) * left >> 16, t = order[drawn];
      order[drawn] = order[left - 1], order[left - 1] = t;
      if (states[t] == released) become(t), resume(t);
      if (states[t] < least) least = states[t];
    }
    released = least;
  }
  for (unsigned t = 0; t < threads; t++) finish(t);
  return stuck;
}

static int is_overrun(int shared_bytes) {
  for (int k = 0; k < 64; k++) if (dynamic_shared_memory[shared_bytes + k] != (char)0xff) return 1;
  return 0;
}

// 1 if threads parted ways at a barrier, or wrote past their shared memory.
int run_grid(void (*entry)(void **), void **given, const dim3 *shape, int has_barriers, int shared_bytes) {
  int failed = 0;
  kernel = entry, arguments = given, gridDim = shape[0], blockDim = shape[1];
  threads = blockDim.x * blockDim.y * blockDim.z;
  for (blockIdx.z = gridDim.z; blockIdx.z--;)
    for (blockIdx.y = gridDim.y; blockIdx.y--;)
      for (blockIdx.x = gridDim.x; blockIdx.x--;)
        if (has_barriers) failed |= run_in_turns(shared_bytes), failed |= is_overrun(shared_bytes);
        else for (unsigned t = threads; t--;) become(t), kernel(arguments);
  return failed;
}
