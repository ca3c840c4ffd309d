/* A multifrontal factorisation A = L D U with dense blocks in D (Duff and Reid, 1983; Liu, 1992).
 *
 * Unknowns with nearly the same structure in the factors form a supernode, which is eliminated in
 * one dense front, a panel of pivots at a time. Rows are exchanged only within a panel, whose
 * block of D is stored as its inverse. So the structure is known beforehand and a solve is nothing
 * but dense products. The caller must check the residual, since the pivots may be poor.
 */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

typedef struct {
  const int32_t *start, *column;
  const double *entry;
} Rows;

/* Where a panel's rows are listed, how many are pivots and how many below them, and where its
 * inverse and its entries begin. L and the transpose of U are both `below` by `pivots`. */
typedef struct {
  int64_t rows, pivots, below, inverse, entries;
} Panel;

typedef void Gemm(char *, char *, int *, int *, int *, double *, double *, int *, double *, int *,
                  double *, double *, int *);

enum { DONE, ZERO_PIVOT, NO_MEMORY };

#define NEIGHBOURS(p, matrix, i) (int64_t p = (matrix).start[i]; p < (matrix).start[(i) + 1]; p++)

/* Unknown j covers i if it has all the neighbours of i, as a vertex has those of its edges. Only
 * unknowns that nothing covers need ordering. This marks the entries (j, i) in which such a j covers
 * i. `sorted` lists the unknowns by falling number of neighbours. */
void find_covers(int64_t n, const int32_t *start, const int32_t *column, const int32_t *sorted,
                 uint8_t *covers, uint8_t *covered, int32_t *near) {
  Rows pattern = {start, column, NULL};
  memset(near, -1, 4 * n);
  for (int64_t k = 0; k < n; k++) {
    int32_t j = sorted[k];
    if (covered[j]) continue;
    for NEIGHBOURS(p, pattern, j) near[column[p]] = j;
    for NEIGHBOURS(p, pattern, j) {
      int64_t i = column[p], q = start[i];
      while (q < start[i + 1] && near[column[q]] == j) q++;
      if (q == start[i + 1] && i != j) covers[p] = covered[i] = 1;
    }
  }
}

/* For each step of the elimination in `order`: the first later step that it changes (or n), and how
 * many it changes. The pattern must be symmetric, and `step_of` is the inverse of `order`. */
void elimination_tree(int64_t n, const int32_t *start, const int32_t *column, const int32_t *order,
                      const int32_t *step_of, int32_t *parent, int32_t *below, int32_t *visited) {
  Rows pattern = {start, column, NULL};
  for (int32_t i = 0; i < n; i++) {
    parent[i] = n, below[i] = 0, visited[i] = i;
    for NEIGHBOURS(p, pattern, order[i])
      for (int32_t j = step_of[column[p]]; j < i && visited[j] != i; j = parent[j]) {
        if (parent[j] == n) parent[j] = i;
        below[j]++, visited[j] = i;
      }
  }
}

static void list_children(int64_t n, const int32_t *parent, int32_t *child, int32_t *sibling) {
  memset(child, -1, 4 * (n + 1));
  for (int32_t j = n - 1; j >= 0; j--) sibling[j] = child[parent[j]], child[parent[j]] = j;
}

/* Merge steps into their parents wherever the zeros that this stores cost less than a supernode,
 * which costs `each` entries and `each_row` more for each row. Afterwards `leader` is the last step
 * of each step's supernode, and `place` orders the leaders so that each subtree is together. */
void merge_steps(int64_t n, const int32_t *parent, const int32_t *below, double each,
                 double each_row, int32_t *leader, int32_t *place, int32_t *work) {
  int32_t *child = work, *sibling = child + n + 1, *pivots = sibling + n;
  list_children(n, parent, child, sibling);
  for (int32_t j = 0; j < n; j++) {
    int32_t longest = 0;
    pivots[j] = 1, leader[j] = j;
    for (int32_t c = child[j]; c >= 0; c = sibling[c]) longest = below[c] > longest ? below[c] : longest;
    for (int pass = 0; pass < 2; pass++)
      for (int32_t c = child[j]; c >= 0; c = sibling[c]) {
        double zeros = 2.0 * pivots[c] * (pivots[j] + below[j] - below[c]);
        if ((below[c] == longest) != pass && zeros <= each + each_row * below[c])
          leader[c] = j, pivots[j] += pivots[c];
      }
  }
  for (int32_t j = n - 1; j >= 0; j--) leader[j] = leader[leader[j]];
  for (int32_t j = n, count = 0; count < n;) {
    int32_t c = child[j];
    if (c >= 0) child[j] = sibling[c], j = c;
    else place[j] = count++, j = parent[j];
  }
}

/* The unknowns of each front: its pivots, which are order[first[s]] onwards, and then the others.
 * Front s starts at rows[begin[s]]. */
void list_fronts(int64_t n, const int32_t *start, const int32_t *column, const int32_t *order,
                 int64_t fronts, const int64_t *first, const int64_t *begin, const int32_t *parent,
                 int32_t *rows, int32_t *work) {
  Rows pattern = {start, column, NULL};
  int32_t *child = work, *sibling = child + fronts + 1, *seen = sibling + fronts;
  list_children(fronts, parent, child, sibling);
  memset(seen, -1, 4 * n);
  for (int32_t s = 0; s < fronts; s++) {
    int32_t *next = rows + begin[s];
    for (int64_t j = first[s]; j < first[s + 1]; j++) seen[*next++ = order[j]] = fronts;
    for (int32_t c = child[s]; c >= 0; c = sibling[c])
      for (int64_t p = begin[c] + first[c + 1] - first[c]; p < begin[c + 1]; p++)
        if (seen[rows[p]] < s) seen[*next++ = rows[p]] = s;
    for (int64_t j = first[s]; j < first[s + 1]; j++)
      for NEIGHBOURS(p, pattern, order[j])
        if (seen[column[p]] < s) seen[*next++ = column[p]] = s;
  }
}

/* Gauss-Jordan inversion in place. Pivots are compared after scaling their rows by `weight`. */
static int invert(int64_t k, double *a, double *weight) {
  int64_t taken[k];
  for (int64_t j = 0; j < k; j++) {
    int64_t best = j;
    for (int64_t i = j + 1; i < k; i++)
      if (fabs(a[i * k + j]) * weight[i] > fabs(a[best * k + j]) * weight[best]) best = i;
    double *restrict row = a + j * k, scale = 1 / a[best * k + j];
    if (!isfinite(scale)) return ZERO_PIVOT;
    taken[j] = best, weight[best] = weight[j];
    for (int64_t c = 0; c < k && best != j; c++) {
      double other = a[best * k + c];
      a[best * k + c] = row[c], row[c] = other;
    }
    row[j] = 1;
    for (int64_t c = 0; c < k; c++) row[c] *= scale;
    for (int64_t i = 0; i < k; i++) {
      if (i == j) continue;
      double *restrict other = a + i * k, factor = other[j];
      other[j] = 0;
      for (int64_t c = 0; c < k; c++) other[c] -= factor * row[c];
    }
  }
  for (int64_t j = k - 1; j >= 0; j--)
    for (int64_t i = 0; i < k && taken[j] != j; i++) {
      double other = a[i * k + j];
      a[i * k + j] = a[i * k + taken[j]], a[i * k + taken[j]] = other;
    }
  return DONE;
}

/* c = alpha op(a) op(b) + beta c for row-major matrices, which BLAS sees transposed. */
static void multiply(Gemm *gemm, char a_op, char b_op, int m, int n, int k, double alpha, double *a,
                     int lda, double *b, int ldb, double beta, double *c, int ldc) {
  gemm(&b_op, &a_op, &n, &m, &k, &alpha, b, &ldb, a, &lda, &beta, c, &ldc);
}

/* Eliminate the panel whose pivots start at `corner`, in a front with rows of length `size`. */
static int eliminate(Gemm *gemm, const Panel *panel, double *corner, int64_t size, double *weight,
                     double *lower, double *inverse, double *upper) {
  int64_t k = panel->pivots, m = panel->below;
  for (int64_t i = 0; i < k; i++) memcpy(inverse + i * k, corner + i * size, 8 * k);
  if (invert(k, inverse, weight)) return ZERO_PIVOT;
  if (!m) return DONE;
  double *left = corner + k * size, *above = corner + k;
  multiply(gemm, 'N', 'N', m, k, k, 1, left, size, inverse, k, 0, lower, k);
  if (upper != lower) multiply(gemm, 'T', 'T', m, k, k, 1, above, size, inverse, k, 0, upper, k);
  multiply(gemm, 'N', 'N', m, m, k, -1, lower, k, above, size, 1, left + k, size);
  return DONE;
}

/* Add the entries of the matrix that lie in the rows and columns of a front's pivots. */
static void add_entries(Rows matrix, Rows transpose, const int32_t *rows, int64_t pivots, int64_t size,
                        const int32_t *place, double *front) {
  for (int64_t j = 0; j < pivots; j++) {
    for NEIGHBOURS(p, matrix, rows[j])
      if (place[matrix.column[p]] >= 0) front[j * size + place[matrix.column[p]]] += matrix.entry[p];
    for NEIGHBOURS(p, transpose, rows[j])
      if (place[transpose.column[p]] >= pivots)
        front[place[transpose.column[p]] * size + j] += transpose.entry[p];
  }
}

/* Add what a child has left of its own front, in its last `count` rows and columns. */
static void add_child(const double *left, const int32_t *rows, int64_t count, int64_t size,
                      const int32_t *place, double *front, int32_t *restrict places) {
  for (int64_t i = 0; i < count; i++) places[i] = place[rows[i]];
  for (int64_t i = 0; i < count; i++, left += count)
    for (int64_t j = 0; j < count; j++) front[places[i] * size + places[j]] += left[j];
}

static double row_weight(Rows matrix, int32_t i) {
  double sum = 0;
  for NEIGHBOURS(p, matrix, i) sum += fabs(matrix.entry[p]);
  return 1 / sum;
}

/* The numbers of the factors. For a symmetric matrix `upper` is `lower`. `front` has room for the
 * largest front, and `work` for 2 (n + fronts) + 1 numbers. */
int64_t factor(int64_t n, const int32_t *start, const int32_t *column, const double *entry,
               const int32_t *t_start, const int32_t *t_column, const double *t_entry,
               int64_t fronts, const int64_t *first, const int64_t *begin, const int32_t *parent,
               const int32_t *all_rows, const Panel *panel, Gemm *gemm, double *lower,
               double *inverses, double *upper, double *front, int32_t *work) {
  Rows matrix = {start, column, entry}, transpose = {t_start, t_column, t_entry};
  int32_t *child = work, *sibling = child + fronts + 1, *place = sibling + fronts;
  double **left = calloc(fronts, sizeof *left);
  int status = left ? DONE : NO_MEMORY;
  list_children(fronts, parent, child, sibling);
  for (int64_t s = 0; s < fronts && !status; s++) {
    const int32_t *rows = all_rows + begin[s];
    int64_t size = begin[s + 1] - begin[s], pivots = first[s + 1] - first[s], rest = size - pivots;
    memset(front, 0, 8 * size * size);
    for (int64_t i = 0; i < size; i++) place[rows[i]] = i;
    add_entries(matrix, transpose, rows, pivots, size, place, front);
    for (int32_t c = child[s]; c >= 0; c = sibling[c]) {
      int64_t from = begin[c] + first[c + 1] - first[c];
      add_child(left[c], all_rows + from, begin[c + 1] - from, size, place, front, place + n);
      free(left[c]), left[c] = NULL;
    }
    for (int64_t done = 0; done < pivots && !status; done += panel++->pivots) {
      double weight[panel->pivots];
      for (int64_t i = 0; i < panel->pivots; i++)
        weight[i] = row_weight(matrix, rows[done + i]), place[rows[done + i]] = -1;
      status = eliminate(gemm, panel, front + done * (size + 1), size, weight,
                         lower + panel->entries, inverses + panel->inverse, upper + panel->entries);
    }
    if (rest && !status && !(left[s] = malloc(8 * rest * rest))) status = NO_MEMORY;
    for (int64_t i = 0; i < rest && !status; i++)
      memcpy(left[s] + i * rest, front + (pivots + i) * size + pivots, 8 * rest);
  }
  for (int64_t s = 0; s < fronts && left; s++) free(left[s]);
  free(left);
  return status;
}
