// The CPU's lanes: LANES problems side by side, in the vector extension of GCC and Clang.
// `real` and `whole` (an integer of the same width) are defined before this file.

typedef real lanes_real __attribute__((vector_size(LANES * sizeof(real))));
typedef whole lanes_int __attribute__((vector_size(LANES * sizeof(real))));
typedef union { lanes_real r; lanes_int i; } slot;

#define INLINE static inline __attribute__((always_inline))
#define ROUTINE static __attribute__((noinline, unused))
#define UNROLLED _Pragma("GCC unroll 16")
#define ROLLED
#define BY_FOUR _Pragma("GCC unroll 4")
#define LANE(vector, l) (vector)[l]
#define INF ((real)__builtin_inf())
#define MATH(name) _Generic((real)0, float: __builtin_##name##f, double: __builtin_##name)

#define REAL(x) ((real)(x) - (lanes_real){0})
#define INT(x) ((whole)(x) + (lanes_int){0})
#define MASK(comparison) ((lanes_int)(comparison))
#define TO_REAL(x) __builtin_convertvector(x, lanes_real)
#define TO_INT(x) __builtin_convertvector(x, lanes_int)
#define BITS(x) ((lanes_int)(x))
#define FROM_BITS(x) ((lanes_real)(x))

// AVX has single instructions for these, which compilers do not find from the portable forms.
#if defined(__AVX__) && defined(AVX_SUFFIX)
#define PASTE(name, suffix) __builtin_ia32_##name##suffix
#define WITH_SUFFIX(name, suffix) PASTE(name, suffix)
#define AVX(name) WITH_SUFFIX(name, AVX_SUFFIX)
#define CHOOSE(mask, a, b) AVX(blendv)(b, a, FROM_BITS(mask))
#define LARGER(a, b) AVX(max)(a, b)
#define SMALLER(a, b) AVX(min)(a, b)
INLINE int any_lane(lanes_int mask) { return AVX(movmsk)(FROM_BITS(mask)); }
#else
INLINE int any_lane(lanes_int mask) {
  whole any = 0;
  UNROLLED for (int l = 0; l < LANES; l++) any |= mask[l];
  return any != 0;
}
#endif
