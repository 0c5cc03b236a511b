// Indexing and dense linear algebra, with one member a lane. Matrices are row-major.

// out[k, :] = from[index[k], :], lane by lane, for a `from` of m rows and n columns.
INLINE void gather(long m, long count, long n, slot *out, const slot *from, const slot *index) {
  FOR(k, count) {
    const slot *row[LANES];
    UNROLLED FOR(l, LANES) {
      unsigned long at = LANE(index[k].i, l);
      row[l] = from + (at < m ? at : 0) * n;
    }
    FOR(j, n) {
      lanes_int found = row[0][j].i;
      UNROLLED for (int l = 1; l < LANES; l++) found = IF_int(MASK(LANE_NUMBERS == INT(l)), row[l][j].i, found);
      out[k * n + j].i = found;
    }
  }
}
ROUTINE void take(long m, long count, slot *out, const slot *from, const slot *index) { gather(m, count, 1, out, from, index); }
ROUTINE void pick(long m, slot *out, const slot *from, const slot *index) { gather(m, 1, 1, out, from, index); }
ROUTINE void pick_row(long m, long n, slot *out, const slot *from, const slot *index) { gather(m, 1, n, out, from, index); }

// Factorisations work on TILE by TILE blocks that stay in registers. A block that overhangs the
// matrix repeats its last row or column, and so writes the same values twice.
#define EACH(i) UNROLLED FOR(i, TILE)

// out[i, j] = from[i, j] - Σ x[i, k] y[k, j] over `count` values of k, for the block at (i0, j0).
// Entry (i, k) of x is x[i * xi + k * xk], and likewise for y.
INLINE void block_update(long n, long i0, long j0, slot *out, const slot *from, long count,
                         const slot *x, long xi, long xk, const slot *y, long yj, long yk) {
  lanes_real sum[TILE][TILE];
  EACH(i) EACH(j) sum[i][j] = from[WITHIN(i0 + i, n) * n + WITHIN(j0 + j, n)].r;
  FOR(k, count) EACH(i) EACH(j)
    sum[i][j] -= x[WITHIN(i0 + i, n) * xi + k * xk].r * y[WITHIN(j0 + j, n) * yj + k * yk].r;
  EACH(i) EACH(j) out[WITHIN(i0 + i, n) * n + WITHIN(j0 + j, n)].r = sum[i][j];
}

// A failed factor has a diagonal entry that is NaN or not positive.
ROUTINE void cholesky(Tile *tile, long n, slot *L, const slot *matrix) {
  for (long j0 = 0; j0 < n; j0 += TILE) {
    for (long i0 = j0; i0 < n; i0 += TILE) {
      look_ahead(tile);
      block_update(n, i0, j0, L, matrix, j0, L, n, 1, L, n, 1);
    }
    for (long j = j0; j < j0 + TILE && j < n; j++) {
      lanes_real scale = REAL(1);
      look_ahead(tile);
      for (long i = j; i < n; i++) {
        lanes_real entry = L[i * n + j].r;
        for (long k = j0; k < j; k++) entry -= L[i * n + k].r * L[j * n + k].r;
        if (i == j) scale = REAL(1) / (L[j * n + j].r = SQRT(entry));
        else L[i * n + j].r = entry * scale;
      }
    }
  }
  FOR(i, n) for (long j = i + 1; j < n; j++) L[i * n + j].r = REAL(0);
}

ROUTINE void invert_lower(Tile *tile, long n, slot *W, const slot *L) {
  FOR(i, n) FOR(j, n) W[i * n + j].r = REAL(i == j);
  for (long i0 = 0; i0 < n; i0 += TILE) {
    for (long j0 = 0; j0 < i0; j0 += TILE)
      block_update(n, i0, j0, W, W, i0 - j0, L + j0, n, 1, W + j0 * n, 1, n);
    for (long i = i0; i < i0 + TILE && i < n; i++) {
      look_ahead(tile);
      lanes_real scale = REAL(1) / L[i * n + i].r;
      FOR(j, i + 1) {
        lanes_real entry = W[i * n + j].r;
        for (long k = i0; k < i; k++) entry -= L[i * n + k].r * W[k * n + j].r;
        W[i * n + j].r = entry * scale;
      }
    }
  }
}

ROUTINE void solve_lower(long n, slot *x, const slot *L, const slot *b) {
  for (long i0 = 0; i0 < n; i0 += TILE) {
    lanes_real sum[TILE];
    EACH(i) sum[i] = b[WITHIN(i0 + i, n)].r;
    FOR(k, i0) EACH(i) sum[i] -= L[WITHIN(i0 + i, n) * n + k].r * x[k].r;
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
      FOR(k, count) EACH(i) scaled[k][i] = weight[k] * row[k][WITHIN(i0 + i, n)].r;
      for (long j0 = 0; j0 <= i0; j0 += TILE) {
        lanes_real sum[TILE][TILE];
        EACH(i) EACH(j) sum[i][j] = out[WITHIN(i0 + i, n) * n + WITHIN(j0 + j, n)].r;
        FOR(k, count) EACH(i) EACH(j) sum[i][j] += scaled[k][i] * row[k][WITHIN(j0 + j, n)].r;
        EACH(i) EACH(j) out[WITHIN(i0 + i, n) * n + WITHIN(j0 + j, n)].r = sum[i][j];
      }
    }
  }
}
