// A thread for each member. A slot is padded to the width of a warp, so in the workspace, where
// all the work is done, neighbouring threads always touch neighbouring addresses.

typedef struct { union { real r; integer i; }; real of_other_threads[WARP - 1]; } slot;
typedef struct { long long member; } Tile;
#define OVERDUE(job, seconds) MASK(ELAPSED(job) > (seconds))
#define TILE 2
#define BAND 4

#define OWN_NUMBER ((long long)blockIdx.x * THREADS + threadIdx.x)
#define ALL_THREADS ((long long)gridDim.x * THREADS)
#define BEGIN(job) \
  Tile tile = {(job)->first + OWN_NUMBER - ALL_THREADS}; \
  slot *a = (slot *)((job)->workspace->slots + OWN_NUMBER / WARP * WARP * (job)->slots + OWN_NUMBER % WARP)

// A thread takes every ALL_THREADS-th member, so the workspace does not grow with the batch.
INLINE int next_tile(const Job *job, Tile *tile) {
  while ((tile->member += ALL_THREADS) < job->end) {
    if (IS_SETTLED(job, tile->member)) continue;
    if (!IS_LATE(job, tile->member)) return 1;
    skip_member(job, tile->member);
  }
  return 0;
}

#define TRANSFERS(kind, type, field, sign) \
  INLINE void load_##kind(const Job *job, const Tile *tile, int array, int size, slot *to) { \
    const type *__restrict__ from = (const type *)job->arrays[array] + position(job, array, tile->member) * size; \
    BY_FOUR FOR(i, size) to[i].field = sign from[i]; } \
  INLINE void store_##kind(const Job *job, const Tile *tile, int array, int size, const slot *from) { \
    type *__restrict__ to = (type *)job->arrays[array] + tile->member * size; \
    BY_FOUR FOR(i, size) to[i] = sign from[i].field; }
