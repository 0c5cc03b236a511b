// Indexing and dense linear algebra, with one member a lane. Matrices are row-major.

// What one slot holds. The sparse routines are written in these terms, so they serve every form.
typedef lanes_real slot_real;
typedef lanes_int slot_int;
#define SLOT_REAL REAL
#define SLOT_MASK MASK
#define SLOT_ABS ABS

ROUTINE void take(long m, long count, slot *out, const slot *from, const slot *index) {
  FOR(k, count) UNROLLED FOR(l, LANES) LANE(out[k].i, l) = LANE(from[in_range(m, LANE(index[k].i, l))].i, l);
}

// out = from[index, :], lane by lane, for a `from` of m rows and n columns.
INLINE void gather(long m, long n, slot *out, const slot *from, const slot *index) {
  const slot *row[LANES];
  UNROLLED FOR(l, LANES) row[l] = from + in_range(m, LANE(index->i, l)) * n;
  FOR(j, n) {
    lanes_int found = row[0][j].i;
    UNROLLED for (int l = 1; l < LANES; l++) found = IF_int(MASK(LANE_NUMBERS == INT(l)), row[l][j].i, found);
    out[j].i = found;
  }
}
INLINE void pick(long m, slot *out, const slot *from, const slot *index) { gather(m, 1, out, from, index); }
ROUTINE void pick_row(long m, long n, slot *out, const slot *from, const slot *index) { if (m) gather(m, n, out, from, index); }

// A list of rows: its length, and then those for which some lane of `mask` is true.
#define LIST_ROWS(list, k, m, mask) { \
  long count = 0; \
  LOOP(k, m) LANE((list)[1 + count].i, 0) = k, count += any_lane(mask) != 0; \
  LANE((list)->i, 0) = count; }
#define LISTED_ROWS(list, k) \
  ROLLED for (long r = 1, k; r <= LANE((list)->i, 0) && (k = LANE((list)[r].i, 0), 1); r++)

// Factorisations work on TILE by TILE blocks that stay in registers. A block that overhangs the
// matrix repeats its last row or column, and so writes the same values twice.
#define EACH(i) UNROLLED FOR(i, TILE)

#define AT(M, i, j) M[CLAMPED(i, n) * n + CLAMPED(j, n)].r

// sum[i][j] -= Σ x[i, k] y[k, j] over `count` values of k, for the block at (i0, j0).
// Entry (i, k) of x is x[i * n + k], and entry (k, j) of y is y[j * yj + k * yk].
INLINE void block_update(lanes_real sum[TILE][TILE], long n, long i0, long j0, long count,
                         const slot *x, const slot *y, long yj, long yk) {
  FOR(k, count) EACH(i) EACH(j) sum[i][j] -= x[CLAMPED(i0 + i, n) * n + k].r * y[CLAMPED(j0 + j, n) * yj + k * yk].r;
}

// A failed factor has a diagonal entry that is NaN or not positive.
ROUTINE void cholesky(Tile *tile, long n, slot *L, const slot *matrix) {
  STEPS(j0, n, TILE) {
    lanes_real sum[TILE][TILE], multiplier[TILE][TILE], root[TILE], scale[TILE];
    EACH(i) {  // the first block sets them, which a compiler cannot tell
      scale[i] = REAL(0);
      EACH(j) multiplier[i][j] = REAL(0);
    }
    for (long i0 = j0; i0 < n; i0 += TILE) {
      prefetch(tile);
      EACH(i) EACH(j) sum[i][j] = AT(matrix, i0 + i, j0 + j);
      block_update(sum, n, i0, j0, j0, L, L, n, 1);
      if (i0 == j0) {
        EACH(k) {  // the next pivot depends on the division only, and not on the slower square root
          lanes_real inverse = REAL(1) / sum[k][k];
          root[k] = SQRT(sum[k][k]), scale[k] = REAL(1) / root[k];
          EACH(j) if (j > k) {
            multiplier[j][k] = sum[j][k] * inverse;
            EACH(i) if (i >= j) sum[i][j] -= sum[i][k] * multiplier[j][k];
          }
        }
        EACH(i) if (i0 + i < n) EACH(j) if (j <= i) L[(i0 + i) * n + j0 + j].r = j < i ? sum[i][j] * scale[j] : root[j];
      } else {
        EACH(j) EACH(k) if (k < j) EACH(i) sum[i][j] -= sum[i][k] * multiplier[j][k];
        EACH(i) EACH(j) L[CLAMPED(i0 + i, n) * n + j0 + j].r = sum[i][j] * scale[j];
      }
    }
  }
  FOR(i, n) for (long j = i + 1; j < n; j++) L[i * n + j].r = REAL(0);
}

ROUTINE void invert_lower(Tile *tile, long n, slot *W, const slot *L) {
  STEPS(i0, n, TILE) {
    lanes_real sum[TILE][TILE], scale[TILE];
    EACH(i) scale[i] = REAL(1) / AT(L, i0 + i, i0 + i);
    STEPS(j0, i0 + 1, TILE) {
      prefetch(tile);
      EACH(i) EACH(j) sum[i][j] = REAL(i == j && i0 == j0);
      block_update(sum, n, i0, 0, i0 - j0, L + j0, W + j0 * n + j0, 1, n);
      EACH(i) if (i0 + i < n) {
        EACH(k) if (k < i) EACH(j) sum[i][j] -= L[(i0 + i) * n + i0 + k].r * sum[k][j];
        EACH(j) sum[i][j] *= scale[i];
        EACH(j) if (j0 + j < n) W[(i0 + i) * n + j0 + j].r = sum[i][j];
      }
    }
    for (long j = i0 + TILE; j < n; j++) EACH(i) W[(i0 + i) * n + j].r = REAL(0);
  }
}

ROUTINE void solve_lower(long n, slot *x, const slot *L, const slot *b) {
  for (long i0 = 0; i0 < n; i0 += TILE) {
    lanes_real sum[TILE];
    EACH(i) sum[i] = b[CLAMPED(i0 + i, n)].r;
    FOR(k, i0) EACH(i) sum[i] -= L[CLAMPED(i0 + i, n) * n + k].r * x[k].r;
    EACH(i) if (i0 + i < n) {
      const slot *row = L + (i0 + i) * n + i0;
      FOR(k, i) sum[i] -= row[k].r * x[i0 + k].r;
      x[i0 + i].r = sum[i] * (REAL(1) / row[i].r);
    }
  }
}

ROUTINE void solve_transposed(long n, slot *x, const slot *L, const slot *b) {
  FOR(i, n) x[i].r = b[i].r;
  for (long i = n - 1; i >= 0; i--) {
    lanes_real known = x[i].r = x[i].r * (REAL(1) / L[i * n + i].r);
    FOR(k, i) x[k].r -= L[i * n + k].r * known;
  }
}

// The lower triangle of M' diag(w) M, a band of rows at a time so that the band stays in cache.
// Rows of weight 0 in every lane are skipped, which changes no sum.
ROUTINE void gram(long m, long n, slot *out, const slot *M, const slot *w) {
  FOR(i, n * n) out[i].r = REAL(0);
  for (long next = 0; next < m;) {
    const slot *row[BAND];
    lanes_real weight[BAND], scaled[BAND][TILE];
    long count = 0;
    for (; next < m && count < BAND; next++)
      if (any_lane(MASK(w[next].r != REAL(0)))) row[count] = M + next * n, weight[count++] = w[next].r;
    for (long i0 = 0; count && i0 < n; i0 += TILE) {
      FOR(k, count) EACH(i) scaled[k][i] = weight[k] * row[k][CLAMPED(i0 + i, n)].r;
      for (long j0 = 0; j0 <= i0; j0 += TILE) {
        lanes_real sum[TILE][TILE];
        EACH(i) EACH(j) sum[i][j] = AT(out, i0 + i, j0 + j);
        FOR(k, count) EACH(i) EACH(j) sum[i][j] += scaled[k][i] * row[k][CLAMPED(j0 + j, n)].r;
        EACH(i) EACH(j) AT(out, i0 + i, j0 + j) = sum[i][j];
      }
    }
  }
}
