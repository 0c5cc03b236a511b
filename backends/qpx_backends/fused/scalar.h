// Plain numbers in place of SIMD lanes, for a GPU's threads and for exported C.

#define LANES 1
#define LANE_NUMBERS 0
#define LANE(value, l) (value)
typedef real lanes_real;
typedef integer lanes_int;

#define REAL(x) ((real)(x))
#define INT(x) ((integer)(x))
#define MASK(comparison) (-(integer)(comparison))
#define TO_REAL REAL
INLINE int any_lane(integer mask) { return mask != 0; }
#define ANY_MEMBER any_lane

INLINE real IF_real(integer mask, real a, real b) { return mask ? a : b; }
INLINE integer IF_int(integer mask, integer a, integer b) { return mask ? a : b; }
INLINE real LARGER(real a, real b) { return a > b ? a : b; }
INLINE real SMALLER(real a, real b) { return a < b ? a : b; }
// NaN propagates, as in the Array API, so that a check sees it.
INLINE real MAX_real(real a, real b) { return ((b > a) | (b != b)) ? b : a; }
INLINE real MIN_real(real a, real b) { return ((b < a) | (b != b)) ? b : a; }
