// What NVRTC gives a kernel, for the host's compiler. It is precompiled, and it includes little,
// since CuPy builds hundreds of kernels.

#include <assert.h>
#include <stddef.h>
#include <string.h>
#define _GLIBCXX_INCLUDE_NEXT_C_HEADERS  // C's functions, without C++'s heavy templates
#include <math.h>
#include <type_traits>

#define __host__
#define __device__
#define __global__
#define __shared__ static
#define __forceinline__ inline
#define __grid_constant__
#define __launch_bounds__(...)
#define __popc __builtin_popcount
#define __popcll __builtin_popcountll

struct dim3 { unsigned x, y, z; };
extern "C" {
extern dim3 threadIdx, blockIdx, blockDim, gridDim;
unsigned long long global_timer();
void __syncthreads();
void __syncwarp(unsigned mask = ~0u);
int __syncthreads_or(int holds);
int __any_sync(unsigned mask, int holds);
long long bits_of_lane(long long own, unsigned lane);
}

template <class T> T from_lane(T own, unsigned lane) {
  union { long long bits; T value; } both = {0};
  both.value = own, both.bits = bits_of_lane(both.bits, lane);
  return both.value;
}
#define __all_sync(mask, holds) (!__any_sync(mask, !(holds)))
#define __shfl_sync(mask, own, lane, ...) from_lane(own, lane)
#define __shfl_down_sync(mask, own, by, ...) from_lane(own, threadIdx.x % 32 + (by))
#define __shfl_up_sync(mask, own, by, ...) from_lane(own, threadIdx.x % 32 - (by))
#define __shfl_xor_sync(mask, own, bits, ...) from_lane(own, threadIdx.x % 32 ^ (bits))

#define FOR_FLOAT(name) inline float name(float x) { return name##f(x); }
FOR_FLOAT(sqrt) FOR_FLOAT(exp) FOR_FLOAT(log) FOR_FLOAT(log1p) FOR_FLOAT(fabs) FOR_FLOAT(floor)
template <class T> T rsqrt(T x) { return 1 / sqrt(x); }
inline float pow(float x, float y) { return powf(x, y); }
#undef isnan
#undef isinf
#undef isfinite
#undef signbit
template <class T> bool isnan(T x) { return x != x; }
template <class T> bool isinf(T x) { return __builtin_isinf((double)x); }
template <class T> bool isfinite(T x) { return __builtin_isfinite((double)x); }
template <class T> bool signbit(T x) { return __builtin_signbit((double)x); }
template <class T> T abs(T x) { return signbit(x) ? -x : x; }
// As on a device, a number wins over a NaN.
template <class A, class B> auto min(A a, B b) -> decltype(a + b) { return b < a || a != a ? b : a; }
template <class A, class B> auto max(A a, B b) -> decltype(a + b) { return b > a || a != a ? b : a; }
template <class T> T atomicAdd(T *to, T x) { T old = *to; *to += x; return old; }
inline float __int_as_float(int bits) { return __builtin_bit_cast(float, bits); }
inline int __double2loint(double x) { return __builtin_bit_cast(long long, x); }
inline int __double2hiint(double x) { return __builtin_bit_cast(long long, x) >> 32; }
inline double __hiloint2double(long long hi, unsigned lo) { return __builtin_bit_cast(double, hi << 32 | lo); }
inline double __longlong_as_double(long long bits) { return __builtin_bit_cast(double, bits); }

// CuPy's kernels have overloads for complex numbers, which no test calls.
template <class T> struct complex { complex(T = 0, T = 0); T real() const; T imag() const; };
namespace thrust { using ::complex; }
#include <cupy/carray.cuh>

// A launch passes a pointer to each argument.
template <class... A> struct Kernel {
  static constexpr long sizes[] = {sizeof(A)..., 0};
  template <size_t... k> static void call(void (*kernel)(A...), void **to) { kernel(*(A *)to[k]...); }
};
template <class... A> void call_kernel(void (*kernel)(A...), void **arguments) {
  Kernel<A...>::template call<__integer_pack(sizeof...(A))...>(kernel, arguments);
}
template <class... A> const long *argument_sizes(void (*)(A...)) { return Kernel<A...>::sizes; }
