/* The Zero flow as an expert would write it for many small matrices on one core.
 *
 * Each vector instruction serves one member in each of its lanes, and a lane takes the next member
 * as soon as its own has finished. The method is Taylor's, with one Cholesky factor for each step.
 * Every sum of products runs in tiles that stay in the registers. D is diag(1, ..., n), the weight
 * is 1, and the pattern is the start's. Nothing is checked. Compile with -DSIZE=n.
 */

#include <math.h>
#include <string.h>

#ifdef __AVX512F__
#define LANES 8
#else
#define LANES 4
#endif
#define PAIRS (SIZE * (SIZE + 1) / 2)
#define MOST 20 /* the highest degree */
#define ROWS 4  /* of a tile */
#define COLUMNS 3
#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 16")
#define ONCE(x) (*(const volatile wide *)&(x)) /* or GCC loads it again for every use */
#define EACH(i, end) for (int i = 0; i < (end); i++)

typedef double wide __attribute__((vector_size(8 * LANES)));

/* X[i][MOST - k] is row i of order k, and G[i][k] is row i of K_k with y_k below it. The orders run
 * in opposite directions, so a Cauchy sum is one product of long rows. */
static wide X[SIZE][MOST + 1][SIZE], G[2 * SIZE][MOST][SIZE];
static wide L[PAIRS + ROWS][PAIRS + COLUMNS], mask[PAIRS];
static int first[PAIRS], second[PAIRS];

/* C = C * keep + sign * A B', for one tile. a, b and c are the distances between rows. */
INLINE void tile(int rows, int columns, int depth, int keep, int sign, const wide *A, int a,
                 const wide *B, int b, wide *C, int c) {
  wide sum[ROWS][COLUMNS];
  UNROLLED EACH(i, rows) UNROLLED EACH(j, columns) sum[i][j] = keep ? C[i * c + j] : (wide){0};
  EACH(m, depth) {
    wide right[COLUMNS];
    UNROLLED EACH(j, columns) right[j] = ONCE(B[j * b + m]);
    UNROLLED EACH(i, rows) {
      const wide left = ONCE(A[i * a + m]);
      UNROLLED EACH(j, columns) sum[i][j] += sign > 0 ? left * right[j] : -left * right[j];
    }
  }
  UNROLLED EACH(i, rows) UNROLLED EACH(j, columns) C[i * c + j] = sum[i][j];
}

INLINE void panel(int rows, int columns, int depth, int keep, const wide *A, int a, const wide *B,
                  wide *C) {
  const int b = (MOST + 1) * SIZE, whole = rows - rows % ROWS;
  for (int i = 0; i < whole; i += ROWS)
    tile(ROWS, columns, depth, keep, 1, A + i * a, a, B, b, C + i * SIZE, SIZE);
  if (rows % ROWS)
    tile(rows % ROWS, columns, depth, keep, 1, A + whole * a, a, B, b, C + whole * SIZE, SIZE);
}

/* C = C * keep + A times the orders of X from `order` downwards. */
INLINE void times_X(int rows, int depth, int keep, const wide *A, int a, int order, wide *C) {
  const int whole = SIZE - SIZE % COLUMNS;
  for (int j = 0; j < whole; j += COLUMNS)
    panel(rows, COLUMNS, depth, keep, A, a, X[j][MOST - order], C + j);
  if (SIZE % COLUMNS)
    panel(rows, SIZE % COLUMNS, depth, keep, A, a, X[whole % SIZE][MOST - order], C + whole);
}

/* L becomes the Cholesky factor of A + m, with its diagonal inverted. The basis is E_ij + E_ji. */
static void factor(void) {
  wide S[SIZE][SIZE];
  times_X(SIZE, SIZE, 0, X[0][MOST], (MOST + 1) * SIZE, 0, S[0]);
  EACH(p, PAIRS) {
    const int i = first[p], j = second[p];
    const wide *Xi = X[i][MOST], *Xj = X[j][MOST];
    wide *row = L[p];
    for (int k = 0, q = 0; k <= i; k++)
      for (int l = 0; l <= k; l++) row[q++] = -2 * (Xi[k] * Xj[l] + Xi[l] * Xj[k]);
    for (int k = 0; k <= i; k++) {
      row[i * (i + 1) / 2 + k] += (k == i ? 2.0 : 1.0) * S[j][k];
      row[k > j ? k * (k + 1) / 2 + j : j * (j + 1) / 2 + k] += (k == j ? 2.0 : 1.0) * S[i][k];
    }
    row[p] += (i == j ? 2.0 : 1.0) * mask[p];
  }
  const int row = PAIRS + COLUMNS;
  for (int j = 0; j < PAIRS; j += COLUMNS) {
    for (int i = j; i < PAIRS; i += ROWS)
      tile(ROWS, COLUMNS, j, 1, -1, L[i], row, L[j], row, L[i] + j, row);
    for (int c = j; c < j + COLUMNS && c < PAIRS; c++) {
      wide root = L[c][c];
      for (int m = j; m < c; m++) root -= L[c][m] * L[c][m];
      EACH(lane, LANES) root[lane] = 1 / sqrt(root[lane]);
      L[c][c] = root;
      for (int i = c + 1; i < PAIRS; i++) {
        wide entry = L[i][c];
        for (int m = j; m < c; m++) entry -= L[i][m] * L[c][m];
        L[i][c] = entry * root;
      }
    }
  }
}

/* z = (L L')^-1 z, four rows at a time. The rows past the last are zero. */
static void substitute(wide *z) {
  for (int i = 0; i < PAIRS; i += ROWS) {
    tile(ROWS, 1, i, 1, -1, L[i], PAIRS + COLUMNS, z, 0, z + i, 1);
    UNROLLED EACH(r, ROWS) {
      UNROLLED EACH(m, r) z[i + r] -= L[i + r][i + m] * z[i + m];
      z[i + r] *= L[i + r][i + r];
    }
  }
  for (int i = (PAIRS - 1) / ROWS * ROWS; i >= 0; i -= ROWS) {
    wide done[ROWS];
    UNROLLED for (int r = ROWS - 1; r >= 0; r--) {
      done[r] = z[i + r];
      UNROLLED for (int m = ROWS - 1; m > r; m--) done[r] -= L[i + m][i + r] * done[m];
      z[i + r] = done[r] *= L[i + r][i + r];
    }
    EACH(m, i) {
      wide entry = z[m];
      UNROLLED EACH(r, ROWS) entry -= L[i + r][m] * done[r];
      z[m] = entry;
    }
  }
}

/* The orders 1 to `degree` of X(t + scale s). */
static void expand(int degree, wide scale) {
  factor();
  EACH(k, degree) {
    wide sums[2 * SIZE][SIZE], c[SIZE][SIZE], z[PAIRS + ROWS] = {0};
    times_X(2 * SIZE, k * SIZE, 0, G[0][0], MOST * SIZE, k, sums[0]);
    EACH(i, SIZE) EACH(j, SIZE) {
      c[i][j] = k ? sums[SIZE + i][j] - sums[SIZE + j][i] : (double)(i - j) * X[i][MOST][j];
    }
    times_X(SIZE, SIZE, 1, c[0], SIZE, 0, sums[0]);
    EACH(p, PAIRS) z[p] = sums[first[p]][second[p]] + sums[second[p]][first[p]];
    substitute(z);
    const wide rate = scale * (2.0 / (k + 1));
    EACH(p, PAIRS) {
      const int i = first[p], j = second[p];
      const wide entry = i == j ? 2 * z[p] : z[p];
      G[SIZE + i][k][j] = G[SIZE + j][k][i] = -entry;
      X[i][MOST - k - 1][j] = X[j][MOST - k - 1][i] = entry * mask[p] * rate;
    }
    if (k + 1 == degree) break;
    times_X(SIZE, SIZE, 0, G[SIZE][k], MOST * SIZE, 0, sums[0]);
    EACH(i, SIZE) EACH(j, SIZE) G[i][k][j] = c[i][j] + sums[i][j] - sums[j][i];
    if (k == 0) EACH(i, SIZE) G[SIZE + i][0][i] += i + 1.0;
  }
}

/* The s at which the last two orders meet the tolerance. */
static wide reach(int degree, double tolerance) {
  wide last = {0}, before = {0}, s;
  EACH(p, PAIRS) {
    const int i = first[p], j = second[p];
    wide allowed = X[i][MOST][j];
    EACH(lane, LANES) allowed[lane] = tolerance * (1 + fabs(allowed[lane]));
    const wide weight = (i == j ? 1.0 : 2.0) / (SIZE * SIZE) / (allowed * allowed);
    last += weight * X[i][MOST - degree][j] * X[i][MOST - degree][j];
    before += weight * X[i][MOST - degree + 1][j] * X[i][MOST - degree + 1][j];
  }
  EACH(lane, LANES) {
    const double least = fmin(pow(last[lane], -0.5 / degree), pow(before[lane], -0.5 / (degree - 1)));
    s[lane] = fmin(0.9 * least, 8);
  }
  return s;
}

/* Takes each of `count` matrices to t1, in place, and returns the number of steps. */
long solve(double (*matrices)[SIZE][SIZE], long count, double t1, double tolerance, int degree) {
  long member[LANES], next = 0, finished = 0, steps = 0;
  wide left = {0}, scale = {0};
  for (int i = 0, p = 0; i < SIZE; i++)
    for (int j = 0; j <= i; j++) first[p] = i, second[p++] = j;
  EACH(lane, LANES) member[lane] = -1;
  while (finished < count) {
    EACH(lane, LANES) if (member[lane] < 0 && next < count) {
      member[lane] = next++, left[lane] = t1, scale[lane] = 0.05;
      EACH(p, PAIRS) {
        const int i = first[p], j = second[p];
        const double entry = matrices[member[lane]][i][j];
        X[i][MOST][j][lane] = X[j][MOST][i][lane] = entry;
        mask[p][lane] = entry != 0 || i == j;
      }
    }
    expand(degree, scale);
    wide s = reach(degree, tolerance);
    int arrives[LANES];
    EACH(lane, LANES) {
      arrives[lane] = member[lane] >= 0 && !(s[lane] * scale[lane] < left[lane]);
      s[lane] = member[lane] < 0 ? 0 : arrives[lane] ? left[lane] / scale[lane] : s[lane];
      steps += member[lane] >= 0;
    }
    EACH(p, PAIRS) {
      const int i = first[p], j = second[p];
      wide entry = {0};
      for (int k = degree; k >= 0; k--) entry = entry * s + X[i][MOST - k][j];
      X[i][MOST][j] = X[j][MOST][i] = entry;
    }
    scale *= s, left -= scale;
    EACH(lane, LANES) if (arrives[lane]) {
      EACH(i, SIZE) EACH(j, SIZE) matrices[member[lane]][i][j] = X[i][MOST][j][lane];
      member[lane] = -1, finished++;
    }
  }
  return steps;
}
