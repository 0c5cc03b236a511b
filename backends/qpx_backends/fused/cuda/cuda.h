// What every form of kernel on a GPU has: its spelling of functions, and the job.

typedef int int32_t;
typedef int counter;
#define WARP 32

#define INLINE static __device__ __forceinline__
#define ROUTINE static __device__ __noinline__
#define RESTRICT __restrict__
#define PRAGMA(text) _Pragma(#text)
#define UNROLLED PRAGMA(unroll)
#define ROLLED PRAGMA(unroll 1)  // or NVRTC takes a minute
#define BY_TWO PRAGMA(unroll 2)
#define BY_FOUR PRAGMA(unroll 4)

#define TO_INT(x) ((integer)(x))
#define INF REAL(__int_as_float(0x7f800000))
#define ABS fabs
#define SQRT sqrt
ROUTINE real EXP(real x) { return exp(x); }
ROUTINE real LOG(real x) { return log(x); }
ROUTINE real LOG1P(real x) { return log1p(x); }
ROUTINE real POW(real x, real y) { return pow(x, y); }

// The kernel's one argument. See `Launch` in plan.py.
typedef struct { unsigned long long started, unused[31]; real slots[1]; } Workspace;
typedef struct {
  Workspace *workspace;
  union { const int32_t *sizes, *parameters; };
  void *arrays[ARRAYS];  // the INPUTS and then the outputs, each contiguous
  long long first, end;  // the members of this launch
  long long slots;       // of the workspace, for each member at hand
  long long axes, batch[AXES], strides[INPUTS][AXES];  // in members; 0 along an axis that is shared
} Job;
#define prefetch(tile)
#define is_stopped(job, tile) 0

INLINE unsigned long long nanoseconds() {
  unsigned long long now;
  asm volatile("mov.u64 %0, %%globaltimer;" : "=l"(now));
  return now;
}
#define ELAPSED(job) (1e-9 * (long long)(nanoseconds() - (job)->workspace->started))
extern "C" __global__ void qpx_start_clock(Job job) { job.workspace->started = nanoseconds(); }

// Members that do not run: those that an earlier stage settled, and all but the first once late.
#ifdef PENDING
#define IS_SETTLED(job, member) !((const char *)(job)->arrays[PENDING])[member]
#else
#define IS_SETTLED(job, member) 0
#endif
#ifdef TIME_LIMIT
#define IS_LATE(job, member) ((member) > 0 && SETTING(job, TIME_LIMIT) < INF && OVERDUE(job, SETTING(job, TIME_LIMIT)))
ROUTINE void skip_member(const Job *job, long member);
#else
#define IS_LATE(job, member) 0
#define skip_member(job, member) (void)0
#endif

// Which of an array's own members belongs to this member of the batch.
INLINE long long position(const Job *job, int array, long long member) {
  if (array >= INPUTS) return member;
  long long own = 0;
  ROLLED for (int axis = job->axes - 1; axis > 0; member /= job->batch[axis--])
    own += member % job->batch[axis] * job->strides[array][axis];
  return own + member * job->strides[array][0];
}
