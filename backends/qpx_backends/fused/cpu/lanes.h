// SIMD on a CPU: vectors of LANES numbers, in the vector extension of GCC and Clang. They hold
// one entry of each of MEMBERS members, or else neighbouring entries of one member.
// `real` and an `integer` of the same width are defined before this file.

#ifdef _WIN32
#define long intptr_t  // its own has 32 bits, in which a product of sizes could overflow
#endif

typedef long counter;
typedef real lanes_real __attribute__((vector_size(LANES * sizeof(real))));
typedef integer lanes_int __attribute__((vector_size(LANES * sizeof(real))));
#if MEMBERS > 1
typedef union { lanes_real r; lanes_int i; } slot;
#define ANY_MEMBER(mask) any_lane(mask)
#else
typedef union { real r; integer i; } slot;
#define ANY_MEMBER(mask) (mask)
#endif

#define INLINE static inline __attribute__((always_inline))
#define ROUTINE static __attribute__((noinline, unused))
#define SHARED __attribute__((noinline, visibility("hidden")))  // between the parts of a file
#define RESTRICT __restrict__
#define UNROLLED _Pragma("GCC unroll 16")
#define ROLLED
#define BY_FOUR _Pragma("GCC unroll 4")
#define LANE(vector, l) (vector)[l]
#define INF ((real)__builtin_inf())
#define MATH(name) _Generic((real)0, float: __builtin_##name##f, double: __builtin_##name)

#define REAL(x) ((real)(x) - (lanes_real){0})
#define INT(x) ((integer)(x) + (lanes_int){0})
#define MASK(comparison) ((lanes_int)(comparison))
#define TO_REAL(x) __builtin_convertvector(x, lanes_real)
#define TO_INT(x) __builtin_convertvector(x, lanes_int)
#define BITS(x) ((lanes_int)(x))
#define FROM_BITS(x) ((lanes_real)(x))

#if defined(__x86_64__) && !defined(__AVX512VL__)
#define TILE 3  // a TILE by TILE block of sums must fit in 16 registers, where others have 32
#else
#define TILE 4
#endif

// x86 has single instructions for these, which compilers do not find from the portable forms.
// They are written as assembly because immintrin.h would double the time to compile.
#if defined(__AVX512DQ__) || (defined(__AVX__) && VECTOR_BYTES <= 32)
#define X86(name, arguments, ...) ({ \
  lanes_real result; __asm__(name X86_SUFFIX " " arguments : "=v"(result) : __VA_ARGS__); result; })
#define SQRT(x) X86("vsqrt", "%1, %0", "v"(x))
#define LARGER(a, b) X86("vmax", "%2, %1, %0", "v"(a), "v"(b))
#define SMALLER(a, b) X86("vmin", "%2, %1, %0", "v"(a), "v"(b))
#endif

// `lane_bits` has one bit for each lane of a mask.
#if defined(__AVX512DQ__) && VECTOR_BYTES == 64
INLINE int lane_bits(lanes_int mask) {
  unsigned short bits;
  if (LANES == 8) __asm__("vpmovq2m %1, %0" : "=k"(bits) : "v"(mask));
  else __asm__("vpmovd2m %1, %0" : "=k"(bits) : "v"(mask));
  return bits;
}
#elif defined(__AVX__) && VECTOR_BYTES <= 32
#define PASTE(name, suffix) __builtin_ia32_##name##suffix
#define WITH_SUFFIX(name, suffix) PASTE(name, suffix)
#define CHOOSE(mask, a, b) WITH_SUFFIX(blendv, AVX_SUFFIX)(b, a, FROM_BITS(mask))
INLINE int lane_bits(lanes_int mask) { return WITH_SUFFIX(movmsk, AVX_SUFFIX)(FROM_BITS(mask)); }
#else
INLINE int lane_bits(lanes_int mask) {
  int bits = 0;
  UNROLLED for (int l = 0; l < LANES; l++) bits |= mask[l] & 1 << l;
  return bits;
}
#endif
#define any_lane lane_bits

#if defined(__clang__)
#define SHUFFLE(x, y, ...) __builtin_shufflevector(x, y, __VA_ARGS__)
#else
#define SHUFFLE(x, y, ...) __builtin_shuffle(x, y, (lanes_int){__VA_ARGS__})
#endif
// Cut x and y into pairs of runs of h lanes: these are the first runs of both, and the second.
// ROUNDS(F, ...) is F(h, ...) for h = 1, 2, 4 and so on, below LANES.
#define LOWER(h, x, y) SHUFFLE(x, y, LOWER_##h)
#define UPPER(h, x, y) SHUFFLE(x, y, UPPER_##h)

#define EXCHANGE(h, square) UNROLLED for (int l = 0; l < LANES; l++) if (!(l & h)) { \
  lanes_real x = square[l], y = square[l + h]; \
  square[l] = LOWER(h, x, y), square[l + h] = UPPER(h, x, y); }
INLINE void transpose(lanes_real *square) { ROUNDS(EXCHANGE, square) }

// Elementwise functions.
#ifndef CHOOSE
#define CHOOSE(mask, a, b) FROM_BITS((mask & BITS(a)) | (~mask & BITS(b)))
#endif
#ifndef LARGER
#define LARGER(a, b) IF_real(MASK(a > b), a, b)
#define SMALLER(a, b) IF_real(MASK(a < b), a, b)
#endif
INLINE lanes_real IF_real(lanes_int mask, lanes_real a, lanes_real b) { return CHOOSE(mask, a, b); }
INLINE lanes_int IF_int(lanes_int mask, lanes_int a, lanes_int b) {
  return BITS(IF_real(mask, FROM_BITS(a), FROM_BITS(b)));
}
INLINE lanes_real ABS(lanes_real x) { return FROM_BITS(BITS(x) & ~BITS(REAL(-0.0))); }
// NaN propagates, as in the Array API, so that a check sees it. The bits of a true mask are a NaN.
INLINE lanes_real MAX_real(lanes_real a, lanes_real b) { return FROM_BITS(BITS(LARGER(b, a)) | MASK(b != b)); }
INLINE lanes_real MIN_real(lanes_real a, lanes_real b) { return FROM_BITS(BITS(SMALLER(b, a)) | MASK(b != b)); }

// A libm call for each lane, unless it equals the lane before, as in a scalar of one member.
#define EACH_LANE(y, expression) { \
  lanes_real out = x; \
  for (int l = 0; l < LANES; l++) { \
    int repeats = l && LANE(BITS(x), l) == LANE(BITS(x), l - 1) && LANE(y, l) == LANE(y, l - 1); \
    LANE(out, l) = repeats ? LANE(out, l - 1) : expression; } \
  return out; }
#ifndef SQRT
ROUTINE lanes_real SQRT(lanes_real x) EACH_LANE(x, MATH(sqrt)(LANE(x, l)))
#endif
ROUTINE lanes_real EXP(lanes_real x) EACH_LANE(x, MATH(exp)(LANE(x, l)))
ROUTINE lanes_real LOG(lanes_real x) EACH_LANE(x, MATH(log)(LANE(x, l)))
ROUTINE lanes_real LOG1P(lanes_real x) EACH_LANE(x, MATH(log1p)(LANE(x, l)))
ROUTINE lanes_real POW(lanes_real x, lanes_real y) EACH_LANE(y, MATH(pow)(LANE(x, l), LANE(y, l)))
