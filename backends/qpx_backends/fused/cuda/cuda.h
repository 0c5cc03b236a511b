// A GPU's lanes: one problem a thread. Members are the last axis of every array, and a slot is
// padded to the width of a warp, so neighbouring threads always touch neighbouring addresses.
// SHARED has a bit for each input that holds one member only.

#define LANES 1
#define LANE_NUMBERS 0
#define WARP 32
typedef real lanes_real;
typedef whole lanes_int;
typedef struct { union { real r; whole i; }; real of_other_threads[WARP - 1]; } slot;

#define INLINE static __device__ __forceinline__
#define ROUTINE static __device__ __noinline__
#define UNROLLED _Pragma("unroll")
#define ROLLED _Pragma("unroll 1")  // or NVRTC takes a minute
#define BY_FOUR _Pragma("unroll 4")
#define LANE(value, l) (value)
#define MATH(name) name

#define REAL(x) ((real)(x))
#define INT(x) ((whole)(x))
#define MASK(comparison) (-(whole)(comparison))
#define TO_REAL REAL
#define TO_INT INT
INLINE whole BITS(real x) { whole bits; memcpy(&bits, &x, sizeof x); return bits; }
INLINE real FROM_BITS(whole bits) { real x; memcpy(&x, &bits, sizeof x); return x; }
#define INF FROM_BITS(sizeof(real) == 8 ? INT(0x7ff0000000000000LL) : INT(0x7f800000))
INLINE int any_lane(whole mask) { return mask != 0; }

typedef struct { void *const *arrays; long long count, member; } Job;
typedef struct { int visits; } Tile;

INLINE int next_tile(const Job *job, Tile *tile) {
#ifdef PENDING
  if (!((const char *)job->arrays[PENDING])[job->member]) return 0;
#endif
  return tile->visits++ == 0;
}

#define TRANSFERS(kind, type, field, sign) \
  INLINE void load_##kind(const Job *job, Tile *, int array, long size, slot *to) { \
    const type *from = (const type *)job->arrays[array]; \
    int shared = array < INPUTS && (SHARED >> array & 1); \
    for (long i = 0; i < size; i++) to[i].field = sign from[shared ? i : i * job->count + job->member]; } \
  INLINE void store_##kind(const Job *job, Tile *, int array, long size, const slot *from) { \
    for (long i = 0; i < size; i++) ((type *)job->arrays[array])[i * job->count + job->member] = sign from[i].field; }
TRANSFERS(real, real, r, +)
TRANSFERS(int, int, i, +)
TRANSFERS(bool, unsigned char, i, -)

// This thread's slots, within a workspace of SLOTS reals for each thread of whole warps.
INLINE slot *slots_of(real *workspace, long long member) {
  return (slot *)(workspace + member / WARP * WARP * SLOTS + member % WARP);
}
