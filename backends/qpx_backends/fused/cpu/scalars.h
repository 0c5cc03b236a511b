// The sparse routines are written for one member a lane. In a kernel with SIMD within a member
// they need a lane that is a plain number. This file comes before them, and again after them.

#ifndef ON_SCALARS
#define ON_SCALARS
#pragma push_macro("LANES")
#pragma push_macro("REAL")
#pragma push_macro("INT")
#pragma push_macro("MASK")
#undef LANES
#undef REAL
#undef INT
#undef MASK
#define LANES 1
#define REAL(x) ((real)(x))
#define INT(x) ((integer)(x))
#define MASK(comparison) (-(integer)(comparison))
#define lanes_real real
#define lanes_int integer
#define ABS(x) MATH(fabs)(x)
#define IF_real(mask, a, b) ((mask) ? (a) : (b))
#else
#pragma pop_macro("LANES")
#pragma pop_macro("REAL")
#pragma pop_macro("INT")
#pragma pop_macro("MASK")
#undef lanes_real
#undef lanes_int
#undef ABS
#undef IF_real
#endif
