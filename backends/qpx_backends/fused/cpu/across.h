// Move the members of a tile into lanes, and out of them.

typedef real unaligned __attribute__((vector_size(sizeof(slot)), aligned(sizeof(real))));

ROUTINE void load_real(const Job *job, Tile *tile, int array, long size, slot *to) {
  const real *from[LANES];
  UNROLLED FOR(l, LANES) from[l] = (real *)address(job, array, tile->member[l], size * sizeof(real));
  plan_prefetch(job, tile, from[LANES - 1] + size, LANES * size);
  if (size < LANES) FOR(i, size) UNROLLED FOR(l, LANES) to[i].r[l] = from[l][i];
  else BLOCKS(i, size, LANES) {
    lanes_real square[LANES];
    UNROLLED FOR(l, LANES) square[l] = *(const unaligned *)(from[l] + i);
    transpose(square);
    UNROLLED FOR(l, LANES) to[i + l].r = square[l];
  }
}

ROUTINE void store_real(const Job *job, const Tile *tile, int array, long size, const slot *from) {
  real *to[LANES], *first = (real *)job->arrays[array];
  if (!size) return;
  if (size == 1 && tile->member[LANES - 1] - tile->member[0] == LANES - 1 && !job->members) {
    *(unaligned *)(first + tile->member[0]) = from->r;
    return;
  }
  UNROLLED FOR(l, LANES) to[l] = first + tile->member[l] * size;
  if (size < LANES) FOR(i, size) UNROLLED FOR(l, LANES) to[l][i] = from[i].r[l];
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
    FOR(i, size) UNROLLED FOR(l, LANES) to[i].i[l] = sign ((type *)job->arrays[array])[tile->member[l] * size + i]; } \
  ROUTINE void store_##kind(const Job *job, const Tile *tile, int array, long size, const slot *from) { \
    FOR(i, size) UNROLLED FOR(l, LANES) ((type *)job->arrays[array])[tile->member[l] * size + i] = sign from[i].i[l]; }
TRANSFERS(int, int32_t, +)
TRANSFERS(bool, uint8_t, -)

// An array that all members share, as plain numbers.
ROUTINE void pack_shared(long size, slot *to, const slot *from) { FOR(i, size) ((real *)to)[i] = from[i].r[0]; }
