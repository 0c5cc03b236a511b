// Indexing and dense linear algebra, by the threads that share a member. The generator puts
// barriers around a routine, and `stride` is that of the rows of the matrix that it reads.

#define IN const slot *__restrict__
#define OUT slot *__restrict__

INLINE void take(int m, int count, OUT out, IN from, IN index) { EACH(k, count) out[k] = from[in_range(m, index[k].i)]; }
#define pick(m, out, from, index) (*(out) = (from)[in_range(m, (index)->i)])
INLINE void pick_row(int m, int n, int stride, OUT out, IN from, IN index) {
  EACH(j, n) out[j] = from[in_range(m, index->i) * stride + j];
}

// Factorisations go through panels of PANEL columns or rows, which each thread holds in registers.
#define PANEL 8
#define PANELS(routine, n, ...) { \
  ROLLED STEPS(first, (n) / PANEL * PANEL, PANEL) routine<n, PANEL>(first, __VA_ARGS__); \
  if ((n) % PANEL) routine<n, ((n) - 1) % PANEL + 1>((n) / PANEL * PANEL, __VA_ARGS__); }
#define ACROSS(c) UNROLLED FOR(c, width)
#define OWN_ROWS(r, i) UNROLLED for (int r = 0, i = THREAD; r < rounds; r++, i += THREADS) if (i < n)

// A row for each thread. The panel's own rows show each column to the others before it is scaled.
// A failed factor has a diagonal entry that is NaN or not positive.
template <int n, int width> INLINE void cholesky_panel(int first, int stride, slot *L, const slot *matrix) {
  const int rounds = (n + THREADS - 1) / THREADS;
  slot *const pivot_rows = L + first * STRIDE(n);
  real sum[rounds][width];
  OWN_ROWS(r, i) {
    ACROSS(c) sum[r][c] = matrix[i * stride + first + c].r;
    if (i >= first) BY_TWO FOR(k, first) ACROSS(c) sum[r][c] -= L[i * STRIDE(n) + k].r * pivot_rows[c * STRIDE(n) + k].r;
  }
  ACROSS(c) {
    OWN_ROWS(r, i) L[i * STRIDE(n) + first + c].r = sum[r][c];
    barrier();
    const slot *column = pivot_rows + first + c;
    const real scale = rsqrt(column[c * STRIDE(n)].r);
    OWN_ROWS(r, i) {
      sum[r][c] *= scale;
      ACROSS(later) if (later > c) sum[r][later] -= sum[r][c] * (column[later * STRIDE(n)].r * scale);
    }
  }
  barrier();
  OWN_ROWS(r, i) ACROSS(c) L[i * STRIDE(n) + first + c].r = i < first + c ? 0 : sum[r][c];
  barrier();
}
#define cholesky(tile, n, ...) PANELS(cholesky_panel, n, __VA_ARGS__)

// A column for each thread, so none waits for another.
template <int n, int width> INLINE void invert_panel(int first, int stride, OUT W, IN L) {
  const slot *rows = L + first * stride;
  SPREAD(j, n, THREADS, 1, 1) {
    real sum[width];
    ACROSS(c) sum[c] = first + c == j;
    // Higher up, the columns of the whole warp are 0.
    BY_TWO for (int k = j / WARP * WARP; k < first; k++) ACROSS(c) sum[c] -= rows[c * stride + k].r * W[k * STRIDE(n) + j].r;
    ACROSS(c) {
      ACROSS(k) if (k < c) sum[c] -= rows[c * stride + first + k].r * sum[k];
      sum[c] *= 1 / rows[c * stride + first + c].r;
    }
    ACROSS(c) W[(first + c) * STRIDE(n) + j].r = first + c < j ? 0 : sum[c];
  }
}
#define invert_lower(tile, n, ...) PANELS(invert_panel, n, __VA_ARGS__)

// Tx = b, where T[i, k] is T[i * down + k * across] for k ≤ i, and x[i] is x[i * step].
// The first warp solves WARP rows in its registers, and then all threads update the later rows.
INLINE void substitute(int n, slot *x, int step, const slot *b, const slot *T, int down, int across) {
  ROLLED STEPS(top, n, WARP) {
    const int rows = n - top < WARP ? n - top : WARP;
    const slot *rest = top ? x : b;
    if (THREAD < WARP) {
      const int i = top + CLAMPED(THREAD, rows);
      const real scale = 1 / T[i * (down + across)].r;
      real own = THREAD < rows ? rest[i * step].r : 0;
      BY_FOUR FOR(k, rows - 1) {
        const real known = of_lane(own * scale, k), entry = T[i * down + (top + k) * across].r;
        own = THREAD > k ? own - entry * known : own;
      }
      if (THREAD < rows) x[i * step].r = own * scale;
    }
    if (top + WARP >= n) break;
    barrier();
    ROLLED for (int i = top + WARP + THREAD; i < n; i += THREADS) {
      real own = rest[i * step].r;
      BY_FOUR FOR(k, WARP) own -= T[i * down + (top + k) * across].r * x[(top + k) * step].r;
      x[i * step].r = own;
    }
    barrier();
  }
}
INLINE void solve_lower(int n, int stride, slot *x, const slot *L, const slot *b) { substitute(n, x, 1, b, L, stride, 1); }
// L' is lower triangular too, if counted from its last row and column.
INLINE void solve_transposed(int n, int stride, slot *x, const slot *L, const slot *b) {
  substitute(n, x + n - 1, -1, b + n - 1, L + (n - 1) * (stride + 1), -1, -stride);
}

// M' diag(w) M, a block of 2 by 2 for each thread. The lower triangle of h rows of blocks is
// folded into a rectangle: row r, with r + 1 blocks, is followed by row h - 1 - r, with h - r.
INLINE void gram(int m, int n, int stride, OUT out, IN M, IN w) {
  const int h = (n + 1) / 2;
  SPREAD(e, h * (h + 1) / 2, THREADS, 1, 1) {
    const int r = e / (h + 1), c = e % (h + 1);
    const int i0 = 2 * (c <= r ? r : h - 1 - r), j0 = 2 * (c <= r ? c : c - r - 1);
    const int rows[2] = {i0, CLAMPED(i0 + 1, n)}, columns[2] = {j0, CLAMPED(j0 + 1, n)};
    real sum[2][2] = {};
    BY_FOUR FOR(k, m) UNROLLED FOR(i, 2) UNROLLED FOR(j, 2)
      sum[i][j] += w[k].r * M[k * stride + rows[i]].r * M[k * stride + columns[j]].r;
    UNROLLED FOR(i, 2) UNROLLED FOR(j, 2)
      out[columns[j] * STRIDE(n) + rows[i]].r = out[rows[i] * STRIDE(n) + columns[j]].r = sum[i][j];
  }
}
