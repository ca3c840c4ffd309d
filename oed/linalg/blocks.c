/* Sparse products and triangular solves on blocks of vectors.
 *
 * A block is row-major, so that a row's `width` entries fill whole vector registers. Everything
 * here is one dense product, `multiply`, which finds the rows of its operands through lists.
 */
#include <math.h>
#include <stdint.h>
#include <string.h>

#include "vectors.h"

#define UNROLL _Pragma("GCC unroll 8")

typedef double pair __attribute__((vector_size(16), aligned(8)));
typedef enum { SET, SUBTRACT } Mode;

/* Responses to point loads decay to subnormal numbers, on which some processors crawl. */
#if defined(__SSE2__)
#define FLUSH_TINY unsigned flags = __builtin_ia32_stmxcsr(); __builtin_ia32_ldmxcsr(flags | 0x8040)
#define KEEP_TINY __builtin_ia32_ldmxcsr(flags)
#else
#define FLUSH_TINY
#define KEEP_TINY
#endif

/* A statement in `width`, compiled apart for the widths at which loops would cost more than work. */
#define FOR_WIDTH(given, ...)                                  \
  if (given == 1) { const int64_t width = 1; __VA_ARGS__; }    \
  else if (given == 8) { const int64_t width = 8; __VA_ARGS__; } \
  else { const int64_t width = given; __VA_ARGS__; }

/* out[to[i]] (= or -=) the sum over p < depth of a[i * down + p * along] * in[from[p]].
 * A list that is NULL stands for 0, 1, 2 and so on. */
typedef struct {
  Mode mode;
  const double *a;
  int64_t down, along, depth;
  const double *in;
  const int32_t *from;
  double *out;
  const int32_t *to;
  int64_t width;
  const double *next; /* as many entries as `a` has, which are fetched meanwhile; or NULL */
} Product;

/* A tile of `rows` by `count` registers of the result, which stays in registers. The registers
 * begin `apart` columns from each other. They may overlap, since all are read before any is written. */
#define TILE(name, type)                                                                    \
  INLINE void name(const Product m, int64_t row, int64_t column, int rows, int count,       \
                   int64_t apart) {                                                         \
    type sum[4][8];                                                                         \
    UNROLL for (int i = 0; i < rows; i++)                                                   \
      UNROLL for (int v = 0; v < count; v++) sum[i][v] = (type){0};                         \
    const double *a = m.a + row * m.down;                                                   \
    for (int64_t p = 0; p < m.depth; p++, a += m.along) {                                   \
      if (m.next) __builtin_prefetch(m.next + row * m.depth + p * rows);                    \
      const double *in = m.in + (m.from ? m.from[p] : p) * m.width + column;                \
      UNROLL for (int i = 0; i < rows; i++)                                                 \
        UNROLL for (int v = 0; v < count; v++)                                              \
          sum[i][v] += a[i * m.down] * *(const type *)(in + v * apart);                     \
    }                                                                                       \
    UNROLL for (int i = 0; i < rows; i++) {                                                 \
      double *out = m.out + (m.to ? m.to[row + i] : row + i) * m.width + column;            \
      UNROLL for (int v = 0; v < count; v++)                                                \
        if (m.mode == SUBTRACT) sum[i][v] = *(type *)(out + v * apart) - sum[i][v];         \
      UNROLL for (int v = 0; v < count; v++) *(type *)(out + v * apart) = sum[i][v];        \
    }                                                                                       \
  }
TILE(wide_tile, vec)
TILE(pair_tile, pair)
TILE(single_tile, double)

/* Eight sums keep the arithmetic units busy, and with more the compiler runs out of registers.
 * A width that does not fill its last register ends in two that overlap. */
INLINE void strip(const Product m, int64_t row, int rows) {
  const int64_t over = m.width % LANES, end = over ? m.width - over - LANES : m.width;
  int64_t c = 0;
  if (m.width < LANES) {
    for (; c + 2 <= m.width; c += 2) pair_tile(m, row, c, rows, 1, 0);
    if (c < m.width) single_tile(m, row, c, rows, 1, 0);
    return;
  }
  for (; rows == 1 && c + 8 * LANES <= end; c += 8 * LANES) wide_tile(m, row, c, rows, 8, LANES);
  for (; rows <= 2 && c + 4 * LANES <= end; c += 4 * LANES) wide_tile(m, row, c, rows, 4, LANES);
  for (; c + 2 * LANES <= end; c += 2 * LANES) wide_tile(m, row, c, rows, 2, LANES);
  if (c < end) wide_tile(m, row, c, rows, 1, 0);
  if (over) wide_tile(m, row, end, rows, 2, over);
}

INLINE void multiply(const Product m, int64_t rows) {
  int64_t row = 0;
  for (; row + 4 <= rows; row += 4) strip(m, row, 4);
  if (rows - row >= 2) strip(m, row, 2), row += 2;
  if (rows - row == 1) strip(m, row, 1);
}

/* A matrix in compressed sparse rows. */
typedef struct {
  int64_t rows;
  const int32_t *start, *column;
  const double *entry;
} Rows;

/* The transpose, in arrays of the same kind. `t_start` has room for columns + 2, and is zero. */
void transpose(int64_t rows, int64_t columns, const int32_t *start, const int32_t *column,
               const double *entry, int32_t *t_start, int32_t *t_column, double *t_entry) {
  for (int64_t p = 0; p < start[rows]; p++) t_start[column[p] + 2]++;
  for (int64_t j = 2; j <= columns; j++) t_start[j] += t_start[j - 1];
  for (int64_t i = 0; i < rows; i++)
    for (int64_t p = start[i]; p < start[i + 1]; p++) {
      int64_t place = t_start[column[p] + 1]++;
      t_column[place] = i, t_entry[place] = entry[p];
    }
}

INLINE void row_times(Rows matrix, int64_t i, const double *x, double *out, int64_t width) {
  int64_t first = matrix.start[i], depth = matrix.start[i + 1] - first;
  /* The last neighbour of a later row is likely to be one that no row has needed yet. */
  if (width > 4 && i + 8 < matrix.rows && matrix.start[i + 8])
    for (int64_t c = 0; c < width; c += 8)
      __builtin_prefetch(x + matrix.column[matrix.start[i + 8] - 1] * width + c);
  Product m = {SET, matrix.entry + first, 0, 1, depth, x, matrix.column + first, out, NULL, width};
  strip(m, 0, 1);
}

/* out = matrix x + plus, where `plus` may be NULL for zero. */
void product(int64_t rows, const int32_t *start, const int32_t *column, const double *entry,
             int64_t columns, const double *x, const double *plus, double *restrict out) {
  FLUSH_TINY;
  Rows matrix = {rows, start, column, entry};
  FOR_WIDTH(columns, for (int64_t i = 0, at = 0; i < rows; i++, at += width) {
    row_times(matrix, i, x, out + at, width);
    if (plus) for (int64_t c = 0; c < width; c++) out[at + c] += plus[at + c];
  })
  KEEP_TINY;
}

INLINE void sum_sizes(int64_t rows, Rows matrix, const double *weight, int64_t width, const double *x,
                      const double *b, Rows next, double *out, double *restrict sizes) {
  double *restrict row = sizes + 3 * width;
  for (int64_t i = 0; i < rows; i++) {
    const double *load = b + i * width, *solution = x + i * width;
    for (int64_t c = 0; c < width && width > 4; c += 8) {
      __builtin_prefetch(load + 8 * width + c);
      if (out) __builtin_prefetch(out + (i + 8) * width + c, 1);
    }
    row_times(matrix, i, x, row, width);
    if (out) row_times(next, i, x, out + i * width, width);
    for (int64_t c = 0; c < width; c++) {
      sizes[c] += weight[i] * fabs(load[c] - row[c]);
      sizes[width + c] += weight[i] * fabs(load[c]);
      sizes[2 * width + c] += fabs(solution[c]);
    }
  }
}

/* Each column's 1-norms of b - matrix x and of b, with a weight for each row, and of x. They go
 * into the first three of four rows of `sizes`, which must be zero. While x is in the cache, `out`
 * gets its product with a second matrix, unless it is NULL. */
void residual_sizes(int64_t rows, const int32_t *start, const int32_t *column, const double *entry,
                    const double *weight, int64_t width, const double *x, const double *b,
                    double *sizes, double *out, const int32_t *next_start,
                    const int32_t *next_column, const double *next_entry) {
  FLUSH_TINY;
  Rows matrix = {rows, start, column, entry}, next = {rows, next_start, next_column, next_entry};
  if (width == 1) sum_sizes(rows, matrix, weight, 1, x, b, next, out, sizes);
  else sum_sizes(rows, matrix, weight, width, x, b, next, out, sizes);
  KEEP_TINY;
}

/* out -= the entries from `first` to `last` of a matrix's row, times x. */
INLINE void subtract_part(Rows matrix, int64_t first, int64_t last, const double *x, double *out,
                          int64_t width) {
  strip((Product){SUBTRACT, matrix.entry + first, 0, 1, last - first, x, matrix.column + first, out,
                  NULL, width}, 0, 1);
}

/* x after a Gauss-Seidel sweep from zero and from the first row, and its residual b - matrix x.
 * Columns are in order, and `diagonal` is the place of each row's diagonal entry. */
void sweep_down(int64_t rows, const int32_t *start, const int32_t *column, const double *entry,
                const int32_t *diagonal, int64_t columns, const double *b, double *x, double *residual) {
  FLUSH_TINY;
  Rows matrix = {rows, start, column, entry};
  FOR_WIDTH(columns, for (int64_t i = 0; i < rows; i++) {
    double *own = x + i * width, inverse = 1 / entry[diagonal[i]];
    for (int64_t c = 0; c < width; c++) own[c] = b[i * width + c];
    subtract_part(matrix, start[i], diagonal[i], x, own, width);
    for (int64_t c = 0; c < width; c++) own[c] *= inverse;
  } for (int64_t i = 0; i < rows; i++) {
    for (int64_t c = 0; c < width; c++) residual[i * width + c] = 0;
    subtract_part(matrix, diagonal[i] + 1, start[i + 1], x, residual + i * width, width);
  })
  KEEP_TINY;
}

/* A Gauss-Seidel sweep on x from the last row. `row` has room for one row of x. */
void sweep_up(int64_t rows, const int32_t *start, const int32_t *column, const double *entry,
              const int32_t *diagonal, int64_t columns, const double *b, double *x, double *restrict row) {
  FLUSH_TINY;
  Rows matrix = {rows, start, column, entry};
  FOR_WIDTH(columns, for (int64_t i = rows - 1; i >= 0; i--) {
    const double inverse = 1 / entry[diagonal[i]];
    for (int64_t c = 0; c < width; c++) row[c] = b[i * width + c];
    subtract_part(matrix, start[i], start[i + 1], x, row, width);
    for (int64_t c = 0; c < width; c++) x[i * width + c] += inverse * row[c];
  })
  KEEP_TINY;
}

/* out = x + a y + b z, with a number in `a` and in `b` for each column. `out` may be an operand. */
void combine(int64_t rows, int64_t columns, double *out, const double *x, const double *restrict a,
             const double *y, const double *restrict b, const double *z) {
  FOR_WIDTH(columns, for (int64_t at = 0; at < rows * width; at += width) {
    _Pragma("GCC ivdep") for (int64_t c = 0; c < width; c++)
      out[at + c] = x[at + c] + a[c] * y[at + c] + b[c] * z[at + c];
  })
}

/* For each column x'y, y'y and the weighted 1-norm of y, in three rows of `sums`, which are zero. */
void column_sums(int64_t rows, int64_t columns, const double *x, const double *y, const double *weight,
                 double *restrict sums) {
  FOR_WIDTH(columns, for (int64_t i = 0; i < rows; i++, x += width, y += width) {
    for (int64_t c = 0; c < width; c++) {
      sums[c] += x[c] * y[c];
      sums[width + c] += y[c] * y[c];
      sums[2 * width + c] += weight[i] * fabs(y[c]);
    }
  })
}

/* The factors L D U are a sequence of panels, as supernodes.c makes them. */
typedef struct {
  int64_t rows, pivots, below, inverse, entries;
} Panel;

INLINE void prefetch_rows(const double *x, const int32_t *rows, int64_t count, int64_t width) {
  for (int64_t i = 0; i < count; i++)
    for (int64_t c = 0; c < width; c += 8) __builtin_prefetch(x + rows[i] * width + c, 1);
}

/* How far ahead of a panel's entries to fetch the next. */
INLINE int64_t lead(const Panel *panel) {
  int64_t entries = panel->pivots * panel->below;
  return entries > 512 ? entries : 512;
}

INLINE void substitute(int64_t count, const Panel *panels, const int32_t *rows, const double *lower,
                       const double *inverses, const double *upper, int64_t transposed,
                       int64_t width, double *x, double *restrict held) {
  for (const Panel *panel = panels; panel < panels + count; panel++) {
    const int32_t *own = rows + panel->rows;
    const int64_t k = panel->pivots;
    if (width > 4 && panel + 2 < panels + count) prefetch_rows(x, rows + panel[2].rows, panel[2].pivots, width);
    int64_t any = 0;
    for (int64_t i = 0; i < k; i++)
      for (int64_t c = 0; c < width; c++) any |= (held[i * width + c] = x[own[i] * width + c]) != 0;
    if (!any) continue;
    multiply((Product){SET, inverses + panel->inverse, transposed ? 1 : k, transposed ? k : 1, k,
                       held, NULL, x, own, width}, k);
    multiply((Product){SUBTRACT, lower + panel->entries, k, 1, k, held, NULL, x, own + k, width, lower + panel->entries + lead(panel)},
             panel->below);
  }
  for (const Panel *panel = panels + count; panel-- > panels;) {
    const int32_t *own = rows + panel->rows;
    const int64_t k = panel->pivots;
    if (width > 4 && panel - 2 >= panels) prefetch_rows(x, rows + panel[-2].rows, panel[-2].pivots, width);
    multiply((Product){SUBTRACT, upper + panel->entries, 1, k, panel->below, x, own + k, x, own,
                       width, upper + panel->entries - lead(panel)}, k);
  }
}

/* x <- (L D U)^-1 x. For the transpose, `lower` and `upper` change places.
 * `held` has room for a panel's pivot rows of x. */
void solve(int64_t count, const Panel *panels, const int32_t *rows, const double *lower,
           const double *inverses, const double *upper, int64_t transposed, int64_t width,
           double *x, double *held) {
  FLUSH_TINY;
  if (width == 1) substitute(count, panels, rows, lower, inverses, upper, transposed, 1, x, held);
  else substitute(count, panels, rows, lower, inverses, upper, transposed, width, x, held);
  KEEP_TINY;
}

/* Between row `rows[i]` of a block and row i of a column-major array, whose columns are `stride`
 * apart. Eight rows fill a cache line of each column. */
void exchange(int64_t count, const int64_t *rows, int64_t width, double *block, double *columns,
              int64_t stride, int64_t into_block) {
  for (int64_t first = 0; first < count; first += 8) {
    const int64_t last = first + 8 < count ? first + 8 : count;
    for (int64_t i = last; i < last + 8 && i < count; i++)
      for (int64_t c = 0; c < width; c += 8) __builtin_prefetch(block + rows[i] * width + c);
    for (int64_t c = 0; c < width; c++) {
      double *column = columns + c * stride;
      __builtin_prefetch(column + first + 16);
      if (into_block) for (int64_t i = first; i < last; i++) block[rows[i] * width + c] = column[i];
      else for (int64_t i = first; i < last; i++) column[i] = block[rows[i] * width + c];
    }
  }
}
