// Indexing and dense linear algebra for one member: the routines of dense.h, with SIMD along
// the rows. A matrix has PADDED(m) rows of PADDED(n) slots.

typedef real slot_real;
typedef integer slot_int;
#define SLOT_REAL(x) ((real)(x))
#define SLOT_MASK(comparison) (-(integer)(comparison))
#define SLOT_ABS(x) MATH(fabs)(x)

ROUTINE void take(long m, long count, slot *out, const slot *from, const slot *index) {
  FOR(k, count) out[k] = from[in_range(m, index[k].i)];
}
INLINE void pick(long m, slot *out, const slot *from, const slot *index) { *out = from[in_range(m, index->i)]; }
ROUTINE void pick_row(long m, long n, slot *out, const slot *from, const slot *index) {
  from += in_range(m, index->i) * PADDED(n);
  if (m) VECTORS(v, n) WIDE(out[v]).r = WIDE(from[v]).r;
}

// The three cubic routines add multiples of a band of rows, which stays in cache, to four rows at
// a time, which stay in registers.
#define FOUR(r) UNROLLED FOR(r, 4)

typedef real four __attribute__((vector_size(4 * sizeof(real)), aligned(sizeof(real))));

typedef struct {
  long count;
  const slot *row[BAND];
  long row_end[BAND];  // a row is 0 from this column on; it never decreases from one row to the next
  four factor[BAND];
} Band;

// Append a row whose factors are scale * x[0], scale * x[step], ..., unless all four are 0.
INLINE void append_row(Band *band, long *count, const slot *row, long row_end, real scale, const slot *x, long step) {
  band->factor[*count] = scale * (step == 1 ? *(four *)x : (four){x[0].r, x[step].r, x[2 * step].r, x[3 * step].r});
  band->row[*count] = row, band->row_end[*count] = row_end;
  *count += (x[0].i | x[step].i | x[2 * step].i | x[3 * step].i) * 2 != 0;  // doubling drops the sign bit
}

INLINE void add_block(const Band *band, long first, slot *out, long stride, long v, int width) {
  lanes_real sum[4][3];
#define BLOCK(r, b) FOUR(r) UNROLLED FOR(b, 3) if (b < width)
  BLOCK(r, b) sum[r][b] = WIDE(out[r * stride + v + b * LANES]).r;
  for (long k = first; k < band->count; k++)
    BLOCK(r, b) sum[r][b] += REAL(((real *)band->factor)[4 * k + r]) * WIDE(band->row[k][v + b * LANES]).r;
  BLOCK(r, b) WIDE(out[r * stride + v + b * LANES]).r = sum[r][b];
#undef BLOCK
}

// out[r, j] += Σ factor[k][r] row[k][j], for the vectors that hold the columns `v` to `end`.
ROUTINE void add_band(const Band *band, slot *out, long stride, long v, long end) {
  v &= -LANES;
  for (long first = 0; v < end; v += 3 * LANES) {
    while (first < band->count && band->row_end[first] <= v) first++;
    if (first == band->count) return;
    if (v + 2 * LANES < end) add_block(band, first, out, stride, v, 3);
    else if (v + LANES < end) add_block(band, first, out, stride, v, 2);
    else add_block(band, first, out, stride, v, 1);
  }
}

// The lower triangle of M' diag(w) M.
ROUTINE void gram(long m, long n, slot *out, const slot *M, const slot *w) {
  long stride = PADDED(n);
  memset(out, 0, stride * stride * sizeof(slot));
  for (long next = 0; next < m;) {
    long rows[BAND], weighted = 0;
    for (; next < m && weighted < BAND; next++) rows[weighted] = next, weighted += w[next].r != 0;
    STEPS(i, n, 4) {
      Band band;
      long count = 0;
      FOR(k, weighted) append_row(&band, &count, M + rows[k] * stride, n, w[rows[k]].r, M + rows[k] * stride + i, 1);
      band.count = count;
      add_band(&band, out + i * stride, stride, 0, i + 4);
    }
  }
}

// Forward substitution in four rows: subtract multiplier[r][k] times each row k < r from row r, then scale it.
INLINE void finish_rows(slot *rows, long stride, long v, long end, real multiplier[4][4], const real *scale) {
  for (v &= -LANES; v < end; v += LANES) {
    lanes_real x[4];
    FOUR(r) x[r] = WIDE(rows[r * stride + v]).r;
    FOUR(r) FOUR(k) if (k < r) x[r] -= REAL(multiplier[r][k]) * x[k];
    FOUR(r) WIDE(rows[r * stride + v]).r = x[r] * REAL(scale[r]);
  }
}

// It works on L', whose rows are contiguous. A failed factor has a diagonal entry that is NaN or
// not positive.
ROUTINE void cholesky(Tile *tile, long n, slot *L, const slot *matrix) {
  long stride = PADDED(n);
  lanes_real square[LANES];
  VECTORS(i, n) VECTORS(j, i + 1) {
    load_transposed(square, matrix + i * stride + j, stride);
    ALL_LANES(l) WIDE(L[(j + l) * stride + i]).r = square[l];
  }
  STEPS(first, n, BAND) for (long i = first; i < n; i += 4) {
    Band band;
    long count = 0;
    for (long k = first; k < i && k < first + BAND; k++) append_row(&band, &count, L + k * stride, n, -1, L + k * stride + i, 1);
    band.count = count;
    slot *rows = L + i * stride;
    prefetch(tile);
    add_band(&band, rows, stride, i, n);
    if (i >= first + BAND) continue;
    real corner[4][4], multiplier[4][4], root[4], scale[4];
    FOUR(r) FOUR(c) corner[r][c] = rows[r * stride + i + c].r;
    FOUR(k) {
      scale[k] = 1 / (root[k] = MATH(sqrt)(corner[k][k]));
      FOUR(r) if (r > k) {
        multiplier[r][k] = corner[k][r] / corner[k][k];
        FOUR(c) if (c >= r) corner[r][c] -= multiplier[r][k] * corner[k][c];
      }
    }
    prefetch(tile);
    finish_rows(rows, stride, i, n, multiplier, scale);
    FOUR(r) rows[r * stride + i + r].r = root[r];
  }
  VECTORS(i, n) VECTORS(j, i + 1) {
    load_transposed(square, L + j * stride + i, stride);
    ALL_LANES(l) WIDE(L[(j + l) * stride + i]).r = REAL(0);
    ALL_LANES(l) WIDE(L[(i + l) * stride + j]).r = IF_real(MASK(NUMBERS(j) <= INT(i + l)), square[l], REAL(0));
  }
}

ROUTINE void invert_lower(Tile *tile, long n, slot *W, const slot *L) {
  long stride = PADDED(n);
  memset(W, 0, stride * stride * sizeof(slot));
  FOR(i, n) W[i * stride + i].r = 1;
  STEPS(first, n, BAND) for (long i = first; i < n; i += 4) {
    Band band;
    long count = 0, known = i < first + BAND ? i : first + BAND;
    const slot *own = L + i * stride;
    for (long k = first; k < known; k++) append_row(&band, &count, W + k * stride, k + 1, -1, own + k, stride);
    band.count = count;
    prefetch(tile);
    add_band(&band, W + i * stride, stride, 0, known);
    if (i >= first + BAND) continue;
    real multiplier[4][4], scale[4];
    FOUR(k) {
      scale[k] = 1 / own[k * stride + i + k].r;
      FOUR(r) if (r > k) multiplier[r][k] = own[r * stride + i + k].r * scale[k];
    }
    prefetch(tile);
    finish_rows(W + i * stride, stride, 0, i + 4, multiplier, scale);
  }
}

ROUTINE void solve_lower(long n, slot *x, const slot *L, const slot *b) {
  long stride = PADDED(n);
  VECTORS(i, n) {
    const slot *rows = L + i * stride;
    lanes_real sum[LANES];
    ALL_LANES(l) sum[l] = REAL(0);
    VECTORS(v, i) ALL_LANES(l) sum[l] += WIDE(rows[l * stride + v]).r * WIDE(x[v]).r;
    FOLD_EACH(PLUS, sum)
    lanes_real rest = WIDE(b[i]).r - sum[0], inverse = REAL(1) / strided(rows + i, stride + 1).r;
    real known[LANES];
    ALL_LANES(l) {
      known[l] = rest[l];
      ALL_LANES(k) if (k < l) known[l] -= rows[l * stride + i + k].r * known[k];
      x[i + l].r = known[l] *= inverse[l];
    }
  }
}

ROUTINE void solve_transposed(long n, slot *x, const slot *L, const slot *b) {
  long stride = PADDED(n);
  VECTORS(v, n) WIDE(x[v]).r = WIDE(b[v]).r;
  for (long i = LAST(n); i >= 0; i -= LANES) {
    const slot *row[LANES];
    real known[LANES];
    lanes_real inverse = REAL(1) / strided(L + i * stride + i, stride + 1).r;
    UNROLLED for (int l = LANES - 1; l >= 0; l--) {
      row[l] = L + CLAMPED(i + l, n) * stride;
      known[l] = x[i + l].r;
      UNROLLED for (int k = LANES - 1; k > l; k--) known[l] -= row[k][i + l].r * known[k];
      x[i + l].r = known[l] = i + l < n ? known[l] * inverse[l] : 0;
    }
    for (long v = i - LANES; v >= 0; v -= LANES) {
      lanes_real rest = WIDE(x[v]).r;
      ALL_LANES(l) rest -= WIDE(row[LANES - 1 - l][v]).r * REAL(known[LANES - 1 - l]);
      WIDE(x[v]).r = rest;
    }
  }
}
