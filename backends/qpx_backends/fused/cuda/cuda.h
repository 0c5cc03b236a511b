// A GPU's lanes: one member a thread. A slot is padded to the width of a warp, so in the workspace,
// where all the work is done, neighbouring threads always touch neighbouring addresses.

typedef int int32_t;
#define LANES 1
#define LANE_NUMBERS 0
#define WARP 32
typedef real lanes_real;
typedef integer lanes_int;
typedef struct { union { real r; integer i; }; real of_other_threads[WARP - 1]; } slot;

#define INLINE static __device__ __forceinline__
#define ROUTINE static __device__ __noinline__
#define UNROLLED _Pragma("unroll")
#define ROLLED _Pragma("unroll 1")  // or NVRTC takes a minute
#define BY_FOUR _Pragma("unroll 4")
#define LANE(value, l) (value)
#define MATH(name) name

#define REAL(x) ((real)(x))
#define INT(x) ((integer)(x))
#define MASK(comparison) (-(integer)(comparison))
#define TO_REAL REAL
#define TO_INT INT
INLINE integer BITS(real x) { integer bits; memcpy(&bits, &x, sizeof x); return bits; }
INLINE real FROM_BITS(integer bits) { real x; memcpy(&x, &bits, sizeof x); return x; }
#define INF FROM_BITS(sizeof(real) == 8 ? INT(0x7ff0000000000000LL) : INT(0x7f800000))
INLINE int any_lane(integer mask) { return mask != 0; }
#define ANY_MEMBER any_lane

// The kernel's one argument. See `Launch` in plan.py.
typedef struct { unsigned long long started, unused[31]; real slots[1]; } Workspace;
typedef struct {
  Workspace *workspace;
  union { const int32_t *sizes, *parameters; };
  void *arrays[ARRAYS];  // the INPUTS and then the outputs, each contiguous
  long long count, slots;  // the members of the batch, and the workspace of one thread
  long long batch[AXES], strides[INPUTS][AXES];  // in members; 0 along an axis that is shared
} Job;
typedef struct { long long member; } Tile;
#define prefetch(tile)
#define is_stopped(job, tile) 0

INLINE unsigned long long nanoseconds() {
  unsigned long long now;
  asm volatile("mov.u64 %0, %%globaltimer;" : "=l"(now));
  return now;
}
#define ELAPSED(job) (1e-9 * (long long)(nanoseconds() - (job)->workspace->started))
extern "C" __global__ void qpx_start_clock(Job job) { job.workspace->started = nanoseconds(); }

#define THREAD ((long long)blockIdx.x * blockDim.x + threadIdx.x)
#define THREADS ((long long)gridDim.x * blockDim.x)
INLINE slot *own_slots(const Job *job) {
  return (slot *)(job->workspace->slots + THREAD / WARP * WARP * job->slots + THREAD % WARP);
}

// A thread takes every THREADS-th member, so the workspace does not grow with the batch.
INLINE Tile before_first_tile() { return Tile{THREAD - THREADS}; }
INLINE int next_tile(const Job *job, Tile *tile) {
  while ((tile->member += THREADS) < job->count) {
#ifdef PENDING
    if (!((const char *)job->arrays[PENDING])[tile->member]) continue;
#endif
    return 1;
  }
  return 0;
}

// Which of an array's own members belongs to this member of the batch.
ROUTINE long long position(const Job *job, int array, long long member) {
  if (array >= INPUTS) return member;
  long long own = 0;
  for (int axis = AXES - 1; axis >= 0; member /= job->batch[axis--])
    own += member % job->batch[axis] * job->strides[array][axis];
  return own;
}

#define TRANSFERS(kind, type, field, sign) \
  ROUTINE void load_##kind(const Job *job, const Tile *tile, int array, long size, slot *to) { \
    const type *from = (const type *)job->arrays[array] + position(job, array, tile->member) * size; \
    for (long i = 0; i < size; i++) to[i].field = sign from[i]; } \
  ROUTINE void store_##kind(const Job *job, const Tile *tile, int array, long size, const slot *from) { \
    type *to = (type *)job->arrays[array] + tile->member * size; \
    for (long i = 0; i < size; i++) to[i] = sign from[i].field; }
TRANSFERS(real, real, r, +)
TRANSFERS(int, int, i, +)
TRANSFERS(bool, unsigned char, i, -)
