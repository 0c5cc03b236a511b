// The run time of exported C, which is C99 and C++ at once. All state is in the caller's workspace.

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "The checks rely on infinities, NaN and the order of sums. Compile without -ffast-math."
#endif
typedef char int_has_32_bits[sizeof(int) == 4 ? 1 : -1];
typedef int counter;

#define INLINE static inline
#ifdef __GNUC__
#define ROUTINE static __attribute__((noinline))  // small functions are optimised better, and sooner
#else
#define ROUTINE static
#endif
#ifdef __cplusplus
#define RESTRICT __restrict
#else
#define RESTRICT restrict
#endif
#if defined(__GNUC__) && __GNUC__ >= 8 && !defined(__OPTIMIZE_SIZE__)
#define UNROLLED _Pragma("GCC unroll 16")
#else
#define UNROLLED
#endif
#define ROLLED
#define BY_FOUR
#define TILE 2
#define BAND 8

// A product whose results read neighbours, a block of results at a time, which stays in registers.
// With SIMD a block is several vectors, which hide each other's latency.
#if defined(__SSE2__) || defined(__ARM_NEON) || defined(_M_X64)
#define MOST_RESULTS 32
#else
#define MOST_RESULTS 8
#endif
#if defined(__GNUC__) && __GNUC__ >= 8 && MOST_RESULTS == 8
#define IN_REGISTERS _Pragma("GCC unroll 8")
#else
#define IN_REGISTERS
#endif
#define IN_BLOCKS(kind, combine, identity, target, term, j, n, each_term) { \
  enum { BLOCKS_OF_ALL = ((n) + MOST_RESULTS - 1) / MOST_RESULTS, WIDTH = BLOCKS_OF_ALL > 1 ? \
         (((n) + BLOCKS_OF_ALL - 1) / BLOCKS_OF_ALL + 7) / 8 * 8 : (n) }; \
  BLOCKS(first, n, WIDTH) { \
    lanes_##kind sum[WIDTH]; \
    IN_REGISTERS FOR(l, WIDTH) sum[l] = identity; \
    each_term IN_REGISTERS FOR(l, WIDTH) { const int j = first + l; (void)j, sum[l] = combine(sum[l], term); } \
    IN_REGISTERS FOR(l, WIDTH) { const int j = first + l; (void)j, target = sum[l]; } } }

#define INF ((real)INFINITY)
#define ABS MATH(fabs)
#define SQRT MATH(sqrt)
#define EXP MATH(exp)
#define LOG MATH(log)
#define LOG1P MATH(log1p)
#define POW MATH(pow)
// C leaves the conversion of a larger number, or of NaN, undefined.
INLINE integer TO_INT(real x) { return ABS(x) < (real)2e9 ? (integer)x : 0; }

typedef struct { const void *const *inputs; void *const *outputs; } Job;
typedef int Tile;  // there is one member, and nothing to know of it
#define prefetch(tile) (void)(tile)
#define is_stopped(job, tile) 0
#define TABLE(job, k) table##k
#define PLACE(node, row) (node)->places[row].i

// An input that is missing is NaN, which the checks report.
ROUTINE void load_real(const Job *job, Tile *tile, int array, int size, slot *to) {
  prefetch(tile);
  if (job->inputs[array]) memcpy(to, job->inputs[array], (size_t)size * sizeof *to);
  else for (int i = 0; i < size; i++) to[i].r = (real)NAN;
}
ROUTINE void store_real(const Job *job, Tile *tile, int array, int size, const slot *from) {
  prefetch(tile);
  memcpy(job->outputs[array], from, (size_t)size * sizeof *from);
}
#define load_int(job, tile, array, size, to) (to)->i = *(const int *)(job)->inputs[array]
#define store_int(job, tile, array, size, from) *(int *)(job)->outputs[array] = (int)(from)->i
#define reshape(size, to, from) memcpy(to, from, (size) * sizeof(slot))
