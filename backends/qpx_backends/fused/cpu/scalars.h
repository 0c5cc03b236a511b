// A lane that is a plain number, for the routines of tables in a kernel with vectors within a
// member. `cpu_source` renames all that is defined here, so that both kinds of lane can be had.

#define LANES 1
#define LANE_NUMBERS 0
#define lanes_real real
#define lanes_int whole
#define LANE(value, l) (value)
#define REAL(x) ((real)(x))
#define INT(x) ((whole)(x))
#define MASK(comparison) (-(whole)(comparison))
#define TO_REAL REAL
#define TO_INT INT
#define BITS(x) ((slot){.r = (x)}.i)
#define FROM_BITS(x) ((slot){.i = (x)}.r)
#define CHOOSE(mask, a, b) ((mask) ? (a) : (b))
#define LARGER(a, b) ((a) > (b) ? (a) : (b))
#define SMALLER(a, b) ((a) < (b) ? (a) : (b))
#define SQRT(x) MATH(sqrt)(x)
#define any_lane(mask) ((mask) != 0)
