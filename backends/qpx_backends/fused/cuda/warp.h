// A block of THREADS threads, one warp or several, for each member. Sizes are constants, and all
// is inlined, so that scalars stay in registers and each array's kind of memory is known.

typedef union { real r; integer i; } slot;
typedef struct { long long member; const slot *inputs[INPUTS]; } Tile;
extern __shared__ slot shared[];

#define THREAD ((int)(threadIdx.x % THREADS))
#define OWN_WARP (THREAD / WARP)
#define ALL_LANES 0xffffffffu
#define STRIDE(n) ((n) | 1)  // of a matrix's rows, as in lower/warp.py

INLINE void barrier() {
  if (THREADS == WARP) __syncwarp();
  else __syncthreads();
}
INLINE int any_thread(int holds) { return THREADS == WARP ? __any_sync(ALL_LANES, holds) : __syncthreads_or(holds); }

// The threads read the clock at different moments, but must all take the same branch.
#define OVERDUE(job, seconds) MASK(any_thread(ELAPSED(job) > (seconds)) != 0)

#define BEGIN(job) \
  Tile tile = {(job)->first + blockIdx.x - gridDim.x}; \
  slot *a = (slot *)(job)->workspace->slots + blockIdx.x * (job)->slots, registers[REGISTERS + 1]

// A block takes every gridDim.x-th member, so the workspace does not grow with the batch.
INLINE int next_tile(const Job *job, Tile *tile) {
  while ((tile->member += gridDim.x) < job->end) {
    if (IS_SETTLED(job, tile->member)) continue;
    if (!IS_LATE(job, tile->member)) return 1;
    barrier();  // all have read whether it is settled
    if (THREAD == 0) skip_member(job, tile->member);
  }
  return 0;
}

// Thread t takes the index t / every % ways, and each `ways`-th from there on. See `Spread`.
#define SPREAD(i, n, ways, every, unrolled) \
  PRAGMA(unroll unrolled) for (int i, i##_round = 0; i##_round < (n); i##_round += (ways)) \
    if ((i = i##_round + (int)((unsigned)THREAD / (every) % (ways))) < (n) || (n) % (ways) == 0)
#define EACH(i, n) SPREAD(i, n, THREADS, 1, 4)

// A double goes as its two halves, which compiles much faster than CUDA's own overload.
#define SHUFFLE(name, shuffle) \
  template <class T> INLINE T name(T own, int lane) { return shuffle(ALL_LANES, own, lane); } \
  INLINE double name(double own, int lane) { \
    return __hiloint2double(name(__double2hiint(own), lane), name(__double2loint(own), lane)); }
SHUFFLE(of_lane, __shfl_sync)
SHUFFLE(of_later_lane, __shfl_down_sync)

// Combine `own` over each group of `lanes` lanes, into the first of them.
#define FOLD(combine, own, lanes, unrolled) \
  PRAGMA(unroll unrolled) for (int by = (lanes) / 2; by; by /= 2) own = combine(own, of_later_lane(own, by));
// Had each lane added up for itself, they might round differently, and part ways at a branch.
#define FIRST_LANE(own) of_lane(own, 0)

// A product in which a group of lanes shares each result. Whole warps take part, for the shuffles.
#define IN_GROUPS(kind, combine, identity, target, term, j, n, k, terms, lanes, unrolled) \
  ROLLED for (int first = OWN_WARP * (WARP / (lanes)); first < (n); first += THREADS / (lanes)) { \
    const int own = first + THREAD % WARP / (lanes), j = CLAMPED(own, n); \
    lanes_##kind result = identity; \
    SPREAD(k, terms, lanes, 1, unrolled) result = combine(result, term); \
    FOLD(combine, result, lanes, unrolled) \
    if (THREAD % (lanes) == 0 && own < (n)) target = result; }

// Inputs and outputs: a matrix, a vector and a scalar. Neighbours read neighbouring addresses.
#define OWN(type, array, size) ((type *)job->arrays[array] + position(job, array, tile->member) * (size))
#define PADDED(e, n) ((unsigned)(e) / (n) * (STRIDE(n) - (n)) + (e))
#define TRANSFERS(kind, type, field, sign) \
  INLINE void load_##kind(const Job *job, const Tile *tile, int array, int m, int n, slot *to) { \
    const type *from = OWN(type, array, m * n); \
    SPREAD(e, m * n, THREADS, 1, 8) to[m == 1 ? e : PADDED(e, n)].field = sign from[e]; } \
  INLINE void load_##kind(const Job *job, const Tile *tile, int array, int n, slot *to) { \
    load_##kind(job, tile, array, 1, n, to); } \
  INLINE void load_##kind(const Job *job, const Tile *tile, int array, slot *to) { \
    to->field = sign *OWN(type, array, 1); } \
  INLINE void store_##kind(const Job *job, const Tile *tile, int array, int m, int n, const slot *from) { \
    EACH(e, m * n) OWN(type, array, m * n)[e] = sign from[m == 1 ? e : PADDED(e, n)].field; } \
  INLINE void store_##kind(const Job *job, const Tile *tile, int array, int n, const slot *from) { \
    store_##kind(job, tile, array, 1, n, from); } \
  INLINE void store_##kind(const Job *job, const Tile *tile, int array, const slot *from) { \
    if (THREAD == 0) *OWN(type, array, 1) = sign from->field; }
// An input that is read where it lies.
INLINE void locate(const Job *job, Tile *tile, int array, int size) { tile->inputs[array] = OWN(slot, array, size); }
