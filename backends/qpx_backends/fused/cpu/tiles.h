// The CPU's run time: deal out tiles of members to threads, and move them in and out of lanes.
// The kernel's arrays are its INPUTS and then its outputs. If PENDING is defined, only the members
// for which that output is true are run, and the others keep their results.

typedef struct {
  char *const *arrays;
  const int64_t *geometry;  // the batch's rank, its shape, then each input's strides in bytes
  const int64_t *members;   // those to run; null for `first`, `first + 1`, ...
  int64_t first, count, share;
  int64_t taken;  // how many have been dealt out
} Job;

typedef struct {
  int64_t member[LANES];  // spare lanes repeat the last member
  int64_t next, end;      // what is left of this thread's share
} Tile;

static void kernel(slot *a, Job *job);
// Set to the functions of pool.c once this library is loaded.
long (*qpx_thread_count)(void);
void (*qpx_spread)(void (*work)(void *), void *job, long threads);

ROUTINE int next_tile(Job *job, Tile *tile) {
  if (tile->next >= tile->end) {
    tile->next = __atomic_fetch_add(&job->taken, job->share, __ATOMIC_RELAXED);
    tile->end = tile->next + job->share;
  }
  if (tile->next >= job->count) return 0;
  FOR(l, LANES) {
    int64_t k = WITHIN(tile->next + l, job->count);
    tile->member[l] = job->members ? job->members[k] : job->first + k;
  }
  tile->next += LANES;
  return 1;
}

INLINE char *address(const Job *job, int array, int64_t member, int64_t bytes) {
  char *at = job->arrays[array];
  if (array >= INPUTS) return at + member * bytes;
  int64_t rank = job->geometry[0];
  const int64_t *shape = job->geometry + 1, *strides = shape + rank * (1 + array);
  for (int64_t axis = rank - 1; axis > 0; member /= shape[axis--]) at += member % shape[axis] * strides[axis];
  return rank ? at + member * strides[0] : at;
}

#if defined(__clang__)
#define ZIP(x, y, ...) __builtin_shufflevector(x, y, __VA_ARGS__)
#else
#define ZIP(x, y, ...) __builtin_shuffle(x, y, (lanes_int){__VA_ARGS__})
#endif

// Interleaving the two halves log2(LANES) times transposes a square of LANES vectors.
INLINE void transpose(lanes_real *square) {
  UNROLLED for (int round = 0; round < __builtin_ctz(LANES); round++) {
    lanes_real mixed[LANES];
    UNROLLED FOR(l, LANES / 2) {
      mixed[2 * l] = ZIP(square[l], square[l + LANES / 2], ZIP_LOW);
      mixed[2 * l + 1] = ZIP(square[l], square[l + LANES / 2], ZIP_HIGH);
    }
    UNROLLED FOR(l, LANES) square[l] = mixed[l];
  }
}

typedef real unaligned __attribute__((vector_size(sizeof(slot)), aligned(sizeof(real))));

ROUTINE void load_real(const Job *job, const Tile *tile, int array, long size, slot *to) {
  const real *from[LANES];
  FOR(l, LANES) from[l] = (real *)address(job, array, tile->member[l], size * sizeof(real));
  if (size < LANES) FOR(i, size) FOR(l, LANES) to[i].r[l] = from[l][i];
  else BLOCKS(i, size, LANES) {
    lanes_real square[LANES];
    UNROLLED FOR(l, LANES) square[l] = *(const unaligned *)(from[l] + i);
    transpose(square);
    UNROLLED FOR(l, LANES) to[i + l].r = square[l];
  }
}

ROUTINE void store_real(const Job *job, const Tile *tile, int array, long size, const slot *from) {
  real *to[LANES];
  FOR(l, LANES) to[l] = (real *)address(job, array, tile->member[l], size * sizeof(real));
  if (size < LANES) FOR(i, size) FOR(l, LANES) to[l][i] = from[i].r[l];
  else BLOCKS(i, size, LANES) {
    lanes_real square[LANES];
    UNROLLED FOR(l, LANES) square[l] = from[i + l].r;
    transpose(square);
    UNROLLED FOR(l, LANES) *(unaligned *)(to[l] + i) = square[l];
  }
}

// Integers and truth values are only ever outputs, which a later stage may read back.
#define TRANSFERS(kind, type, sign) \
  ROUTINE void load_##kind(const Job *job, const Tile *tile, int array, long size, slot *to) { \
    FOR(i, size) FOR(l, LANES) to[i].i[l] = sign ((type *)job->arrays[array])[tile->member[l] * size + i]; } \
  ROUTINE void store_##kind(const Job *job, const Tile *tile, int array, long size, const slot *from) { \
    FOR(i, size) FOR(l, LANES) ((type *)job->arrays[array])[tile->member[l] * size + i] = sign from[i].i[l]; }
TRANSFERS(int, int32_t, +)
TRANSFERS(bool, uint8_t, -)

ROUTINE void narrow(long size, slot *to, const slot *from) { FOR(i, size) ((real *)to)[i] = from[i].r[0]; }

static void work(void *job) {
  slot *a = aligned_alloc(64, (SLOTS * sizeof(slot) + 63) / 64 * 64);
  if (a) kernel(a, job);
  free(a);
}

// Run members `first` to `last`. The table has the address of each input, the offset of each output
// from `results`, and then the geometry.
// Returns -1 if memory ran out, 1 if members are left for the next stage, and otherwise 0.
int qpx_run(const int64_t *table, int64_t results, int64_t first, int64_t last) {
  char *arrays[ARRAYS];
  FOR(k, ARRAYS) arrays[k] = (char *)(table[k] + (k < INPUTS ? 0 : results));
  Job job = {arrays, table + ARRAYS, 0, first, last - first, LANES, 0};
  int64_t *members = 0;
#ifdef PENDING
  const char *pending = arrays[PENDING];
  if (!memchr(pending + first, 1, last - first)) return 0;
  if (!(job.members = members = malloc((last - first) * sizeof *members))) return -1;
  job.count = 0;
  for (int64_t k = first; k < last; k++) if (pending[k]) members[job.count++] = k;
#endif
  enum { SLOTS_WORTH_A_THREAD = 4096 };
  int64_t tiles = (job.count + LANES - 1) / LANES, threads = tiles * SLOTS / SLOTS_WORTH_A_THREAD;
  if (threads > tiles) threads = tiles;
  if (threads > 1 && threads > qpx_thread_count()) threads = qpx_thread_count();
  if (threads > 1) {
    job.share *= 1 + tiles / threads / 32;  // small enough shares to even out
    qpx_spread(work, &job, threads);
  } else {
    work(&job);
  }
  free(members);
  if (job.taken < job.count) return -1;
#ifdef LEAVES_PENDING
  return memchr(arrays[LEAVES_PENDING] + first, 1, last - first) != 0;
#else
  return 0;
#endif
}
