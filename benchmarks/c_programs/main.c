/* Times the solver that it is linked with. Usage: main TOLERANCE VARIANT SECONDS < members > results

   In: the count of members, the numbers in each, and n; then the members. All are doubles.
   Out: the bytes of heap and of stack; then for each member its best time, 1 if solved, and x. */

#include <malloc.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

void set_up(double tolerance, int variant);
int solve(double *member, double *x);

enum { STACK = 1 << 20, PAINT = 0xa5 };

static double now(void) {
  static time_t first;
  struct timespec t;
  clock_gettime(CLOCK_MONOTONIC, &t);
  if (!first) first = t.tv_sec;
  return (t.tv_sec - first) + 1e-9 * t.tv_nsec;
}

/* Paints the stack below the caller, and returns how much of the last paint was overwritten. */
__attribute__((noinline)) static int repaint_stack(void) {
  unsigned char bytes[STACK];
  volatile unsigned char *stack = bytes;
  int kept = 0;
  while (kept < STACK && stack[kept] == PAINT) kept++;
  for (int i = 0; i < STACK; i++) stack[i] = PAINT;
  return STACK - kept;
}

static double heap(void) { return mallinfo2().uordblks + mallinfo2().hblkhd; }

int main(int argc, char **argv) {
  double sizes[3], memory[2], clock_time = INFINITY;
  if (argc != 4 || fread(sizes, sizeof sizes, 1, stdin) != 1) return 1;
  const int count = sizes[0], width = sizes[1], stride = sizes[2] + 2;
  double *members = calloc(count * width, 8), *results = calloc(count * stride, 8);
  if (fread(members, 8 * width, count, stdin) != (size_t)count) return 1;

  memory[0] = -heap();
  set_up(atof(argv[1]), atoi(argv[2]));
  repaint_stack();
  for (int k = 0; k < count; k++) solve(members + k * width, results + k * stride + 2);
  memory[1] = repaint_stack();
  memory[0] += heap();

  for (int k = 0; k < 1000; k++) {
    const double start = now();
    clock_time = fmin(clock_time, now() - start);
  }
  for (int k = 0; k < count; k++) results[k * stride] = INFINITY;
  const double end = now() + atof(argv[3]);
  do {
    for (int k = 0; k < count; k++) {
      double *result = results + k * stride;
      const double start = now();
      result[1] = solve(members + k * width, result + 2);
      result[0] = fmin(result[0], now() - start - clock_time);
    }
  } while (now() < end);
  fwrite(memory, sizeof memory, 1, stdout);
  fwrite(results, 8 * stride, count, stdout);
  return 0;
}
