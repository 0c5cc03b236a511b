// Runs a grid on one host thread. If a kernel has barriers, each of its threads gets a stack, and
// they take turns from barrier to barrier. Blocks and threads go last to first: any order must do.

#include <time.h>

typedef struct { unsigned x, y, z; } dim3;
dim3 threadIdx, blockIdx, blockDim, gridDim;

enum { MOST_THREADS = 1024, STACK_WORDS = 2056 };  // an odd multiple of a cache line
enum { READY, AT_WARP_BARRIER, AT_BLOCK_BARRIER, DONE };
static void *stacks[MOST_THREADS][STACK_WORDS] __attribute__((aligned(16)));
static void *paused[MOST_THREADS], *scheduler, **arguments;
static int states[MOST_THREADS], current;
static void (*kernel)(void **);

void swap_stacks(void **save, void *resume) __attribute__((visibility("hidden")));
__asm__(".text\nswap_stacks:\n"
        "push %rbx; push %rbp; push %r12; push %r13; push %r14; push %r15\n"
        "mov %rsp, (%rdi); mov %rsi, %rsp\n"
        "pop %r15; pop %r14; pop %r13; pop %r12; pop %rbp; pop %rbx; pop %rax; jmp *%rax");

unsigned long long global_timer(void) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return now.tv_sec * 1000000000ULL + now.tv_nsec;
}

static void pause_as(int state) {
  states[current] = state;
  swap_stacks(&paused[current], scheduler);
}
void __syncthreads(void) { pause_as(AT_BLOCK_BARRIER); }
void __syncwarp(unsigned mask) { pause_as(AT_WARP_BARRIER); }

static void thread(void) {
  kernel(arguments);
  pause_as(DONE);
}

static void become(unsigned t) {
  current = t;
  threadIdx = (dim3){t % blockDim.x, t / blockDim.x % blockDim.y, t / blockDim.x / blockDim.y};
}

static void run_in_turns(unsigned threads) {
  for (unsigned t = 0; t < threads; t++) {
    void **top = stacks[t] + STACK_WORDS - 2;
    *top = thread;
    paused[t] = top - 6;  // the registers that swap_stacks pops
    states[t] = READY;
  }
  for (int released = READY; released != DONE;) {
    int least = DONE;
    for (unsigned t = threads; t--;) {
      if (states[t] == released) become(t), swap_stacks(&scheduler, paused[t]);
      if (states[t] < least) least = states[t];
    }
    released = least;
  }
}

void run_grid(void (*entry)(void **), void **given, const dim3 *shape, int has_barriers) {
  kernel = entry, arguments = given, gridDim = shape[0], blockDim = shape[1];
  unsigned threads = blockDim.x * blockDim.y * blockDim.z;
  for (blockIdx.z = gridDim.z; blockIdx.z--;)
    for (blockIdx.y = gridDim.y; blockIdx.y--;)
      for (blockIdx.x = gridDim.x; blockIdx.x--;)
        if (has_barriers) run_in_turns(threads);
        else for (unsigned t = threads; t--;) become(t), kernel(arguments);
}
