// Loops and elementwise functions for every target, in terms of that target's lanes.

#define lanes_bool lanes_int

#define FOR(i, n) for (long i = 0; i < (n); i++)
#define LOOP(i, n) ROLLED FOR(i, n)
#define STEPS(i, n, step) for (long i = 0; i < (n); i += (step))
#define CLAMPED(i, n) ((i) < (n) ? (i) : (n) - 1)
// Blocks of `width`. The last one steps back to end at n, so it needs no remainder loop.
#define BLOCKS(j, n, width) \
  for (long next = 0, j = 0; next < (n); next += (width), j = next < (n) - (width) ? next : (n) - (width))

#define SETTING(job, k) REAL(((const double *)(job)->parameters)[k])
#define TABLE(job, k) ((job)->parameters + (job)->parameters[k])
#define OVERDUE(job, seconds) INT(-(LANE(seconds, 0) < INF && ELAPSED(job) > LANE(seconds, 0)))

// An index that is out of range, as that of an idle lane may be, stands for 0.
INLINE long in_range(long m, integer index) { return (size_t)index < (size_t)m ? index : 0; }

// The offsets of `count` cells of one size.
ROUTINE void cell_offsets(long count, long first, long size, long *at) { FOR(k, count) at[k] = first + k * size; }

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
#define IF_bool IF_int
INLINE lanes_real ABS(lanes_real x) { return FROM_BITS(BITS(x) & ~BITS(REAL(-0.0))); }
INLINE lanes_int MAX_int(lanes_int a, lanes_int b) { return IF_int(MASK(b > a), b, a); }
INLINE lanes_int MIN_int(lanes_int a, lanes_int b) { return IF_int(MASK(b < a), b, a); }
// NaN propagates, as in the Array API, so that a check sees it. The bits of a true mask are a NaN.
INLINE lanes_real MAX_real(lanes_real a, lanes_real b) { return FROM_BITS(BITS(LARGER(b, a)) | MASK(b != b)); }
INLINE lanes_real MIN_real(lanes_real a, lanes_real b) { return FROM_BITS(BITS(SMALLER(b, a)) | MASK(b != b)); }

// The steps of reductions.
#define PLUS(a, b) ((a) + (b))
#define EITHER(a, b) ((a) | (b))
#define BOTH(a, b) ((a) & (b))
#define BEST(kind, beats, best, at, value, k) { \
  lanes_##kind candidate = value; \
  lanes_int better = MASK(candidate beats best); \
  best = IF_##kind(better, candidate, best); \
  at = IF_int(better, k, at); }

// A libm call for each lane, unless it equals the lane before, as in a scalar of one member.
#define EACH_LANE(y, expression) { \
  lanes_real out = x; \
  FOR(l, LANES) { \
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
