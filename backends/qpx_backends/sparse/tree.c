// The pattern of a symmetric matrix's factor, row by row: row i has an entry in each column on
// the paths of the elimination tree from the columns of its own entries up to i (Liu, "The Role
// of Elimination Trees in Sparse Factorization"). Vertex k of the graph is eliminated at rank[k].

#include <stdint.h>

#define EACH_COLUMN_OF_ROW(i, j) \
  for (int64_t e = start[order[i]]; e < start[order[i] + 1]; e++) \
    for (int64_t j = rank[neighbours[e]]; j < i && seen[j] != i; seen[j] = i, j = parent[j])

// Finds each column's parent and its count of entries. It stops when there are more than `most`.
void count_columns(int64_t n, const int64_t *start, const int64_t *neighbours, const int64_t *order,
                   const int64_t *rank, int64_t *seen, int64_t *parent, int64_t *counts, int64_t most) {
  for (int64_t i = 0; i < n; i++) seen[i] = parent[i] = -1, counts[i] = 1;
  for (int64_t i = 0, total = n; i < n && total <= most; i++)
    EACH_COLUMN_OF_ROW(i, j) {
      if (parent[j] < 0) parent[j] = i;
      counts[j]++, total++;
    }
}

// Writes the rows of each column j, from rows[next[j]] on, unless next[j] is negative.
void list_rows(int64_t n, const int64_t *start, const int64_t *neighbours, const int64_t *order,
               const int64_t *rank, int64_t *seen, const int64_t *parent, int64_t *next, int64_t *rows) {
  for (int64_t i = 0; i < n; i++) {
    seen[i] = -1;
    if (next[i] >= 0) rows[next[i]++] = i;
    EACH_COLUMN_OF_ROW(i, j) if (next[j] >= 0) rows[next[j]++] = i;
  }
}

// For each of some columns, where in the factor each product of two of its entries goes: the pairs
// of rows (i, j) with i ≥ j, for j from the last row up, and for each i from the last row up to j.
// Column k's rows begin at rows[list[k]], and its entries at start[k].
void list_targets(int64_t count, const int64_t *columns, const int64_t *start, const int64_t *list,
                  const int64_t *rows, int32_t *target) {
  for (const int64_t *k = columns; k < columns + count; k++) {
    const int64_t *own = rows + list[*k], last = start[*k + 1] - start[*k] - 1;
    for (int64_t j = last; j > 0; j--) {
      const int64_t *other = rows + list[own[j]];
      for (int64_t i = last, at = start[own[j] + 1] - start[own[j]] - 1; i >= j; i--, at--) {
        while (at > 16 && other[at - 16] >= own[i]) at -= 16;
        while (other[at] != own[i]) at--;
        *target++ = start[own[j]] + at;
      }
    }
  }
}
