// The CPU's lanes: LANES problems side by side, in the vector extension of GCC and Clang.
// `real` and `whole` (an integer of the same width) are defined before this file.

typedef real lanes_real __attribute__((vector_size(LANES * sizeof(real))));
typedef whole lanes_int __attribute__((vector_size(LANES * sizeof(real))));
typedef union { lanes_real r; lanes_int i; } slot;

#define INLINE static inline __attribute__((always_inline))
#define ROUTINE static __attribute__((noinline, unused))
#define UNROLLED _Pragma("GCC unroll 16")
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

INLINE int any_lane(lanes_int mask) {
  whole any = 0;
  UNROLLED for (int l = 0; l < LANES; l++) any |= mask[l];
  return any != 0;
}
