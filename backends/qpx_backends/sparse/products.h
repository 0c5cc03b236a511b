// Routines on a matrix's entries, in the order of its pattern. All lanes share the pattern.
// Its table has the three sizes, where each row starts, and then three lists over the entries:
// their rows, their columns and, if the pattern is square, the entries in their transposed places.

#define ROWS_OF(table) (table)[0]
#define COLUMNS_OF(table) (table)[1]
#define ENTRIES_OF(table) (table)[2]
#define ROW_STARTS(table) ((table) + 3)
#define ENTRY_ROWS(table) (ROW_STARTS(table) + ROWS_OF(table) + 1)
#define ENTRY_COLUMNS(table) (ENTRY_ROWS(table) + ENTRIES_OF(table))

ROUTINE void sparse_times(const int32_t *table, slot *out, const slot *values, const slot *x) {
  const int32_t *start = ROW_STARTS(table), *column = ENTRY_COLUMNS(table);
  long e = 0, rows = ROWS_OF(table);
  FOR(i, rows) {
    slot_real even = SLOT_REAL(0), odd = SLOT_REAL(0);  // two sums hide each other's latency
    long end = start[i + 1];
    for (; e + 1 < end; e += 2) {
      even += values[e].r * x[column[e]].r;
      odd += values[e + 1].r * x[column[e + 1]].r;
    }
    if (e < end) even += values[e].r * x[column[e]].r, e++;
    out[i].r = even + odd;
  }
}

ROUTINE void sparse_transposed_times(const int32_t *table, slot *out, const slot *values, const slot *w) {
  const int32_t *start = ROW_STARTS(table), *column = ENTRY_COLUMNS(table);
  long e = 0, rows = ROWS_OF(table), columns = COLUMNS_OF(table);
  FOR(j, columns) out[j].r = SLOT_REAL(0);
  FOR(i, rows) {
    slot_real weight = w[i].r;
    for (long end = start[i + 1]; e < end; e++) out[column[e]].r += values[e].r * weight;
  }
}

// `list` is the number of one of the three lists.
ROUTINE void sparse_gather(const int32_t *table, long list, slot *out, const slot *from) {
  long entries = ENTRIES_OF(table);
  const int32_t *index = ENTRY_ROWS(table) + list * entries;
  FOR(e, entries) out[e].r = from[index[e]].r;
}

ROUTINE void sparse_diagonal(const int32_t *table, slot *out, const slot *values) {
  const int32_t *row = ENTRY_ROWS(table), *column = ENTRY_COLUMNS(table);
  FOR(i, ROWS_OF(table)) out[i].r = SLOT_REAL(0);
  FOR(e, ENTRIES_OF(table)) if (row[e] == column[e]) out[row[e]].r = values[e].r;
}
