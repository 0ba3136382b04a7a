/* Loops over the histories of nodes, chiefly the smoother of multigrid.
   Arrays hold each node's steps side by side.

   With d and e the diagonal entries of a step's matrix and of the mass, one node's equations are
       h[k] y[k] + d p[k] - e p[k+1] = r[k],      d y[k] - e y[k-1] - c[k] p[k] = s[k].
   Their solution has the form p[k] = w[k] - e g[k] y[k-1], where g obeys a Riccati recursion. */

#include <stdint.h>

int history_factor(int64_t nodes, int64_t steps, const double *d, const double *e, const double *h,
                   const double *c, double *g, double *q)
{
  for (int64_t i = 0; i < nodes; i++) {
    double later = 0;
    for (int64_t j = (i + 1) * steps - 1; j >= i * steps; j--) {
      double total = h[j] + e[i] * e[i] * later;
      q[j] = 1 / (d[i] * d[i] + total * c[j]);
      later = g[j] = total * q[j];
    }
  }
  return 0;
}

static inline void history_row(int64_t i, int64_t steps, const int32_t *rows, const int32_t *columns,
                               const double *values, const double *restrict x,
                               const double *restrict rhs, double *restrict left)
{
  for (int64_t k = 0; k < steps; k++) left[k] = rhs[i * steps + k];
  for (int32_t n = rows[i]; n < rows[i + 1]; n++) {
    const double *restrict other = x + columns[n] * steps, value = values[n];
    for (int64_t k = 0; k < steps; k++) left[k] -= value * other[k];
  }
}

/* Gauss-Seidel over the nodes. The matrices are the off-diagonal parts of K and its transpose. */
int history_sweep(int64_t nodes, int64_t steps, int64_t backward, const int32_t *rows,
                  const int32_t *columns, const double *values, const int32_t *t_rows,
                  const int32_t *t_columns, const double *t_values, const double *d, const double *e,
                  const double *c, const double *g, const double *q, const double *r, const double *s,
                  double *y, double *p, double *work)
{
  double *w = work, *source = work + steps;
  for (int64_t n = 0; n < nodes; n++) {
    int64_t i = backward ? nodes - 1 - n : n, first = i * steps;
    double  di = d[i], ei = e[i], inverse = 1 / di, carried = 0;
    history_row(i, steps, t_rows, t_columns, t_values, p, r, w);
    history_row(i, steps, rows, columns, values, y, s, source);
    for (int64_t k = steps - 1; k >= 0; k--) {
      double dq = di * q[first + k];
      carried = w[k] = (dq * w[k] - g[first + k] * source[k]) + (dq * ei) * carried;
    }
    carried = 0;
    for (int64_t k = 0; k < steps; k++) {
      p[first + k] = w[k] - ei * g[first + k] * carried;
      carried = y[first + k] =
        (source[k] + c[first + k] * w[k]) * inverse + (ei * di * q[first + k]) * carried;
    }
  }
  return 0;
}

/* The residuals of both equations. */
int history_residual(int64_t nodes, int64_t steps, const int32_t *rows, const int32_t *columns,
                     const double *values, const int32_t *t_rows, const int32_t *t_columns,
                     const double *t_values, const double *d, const double *e, const double *h,
                     const double *c, const double *r, const double *s, const double *y,
                     const double *p, double *restrict r_left, double *restrict s_left)
{
  for (int64_t i = 0; i < nodes; i++) {
    int64_t first = i * steps, end = first + steps;
    history_row(i, steps, t_rows, t_columns, t_values, p, r, r_left + first);
    history_row(i, steps, rows, columns, values, y, s, s_left + first);
    for (int64_t j = first; j < end; j++) {
      r_left[j] -= h[j] * y[j] + d[i] * p[j];
      s_left[j] -= d[i] * y[j] - c[j] * p[j];
    }
    for (int64_t j = first + 1; j < end; j++) {
      r_left[j - 1] += e[i] * p[j];
      s_left[j] += e[i] * y[j - 1];
    }
  }
  return 0;
}

/* Backward differences along each history, or their transpose. */
int history_differences(int64_t nodes, int64_t steps, int64_t lags, int64_t transpose,
                        const double *restrict bands, const double *restrict x,
                        double *restrict result)
{
  for (int64_t i = 0; i < nodes; i++, x += steps, result += steps) {
    for (int64_t k = 0; k < steps; k++) result[k] = bands[k] * x[k];
    for (int64_t lag = 1; lag < lags; lag++) {
      const double *band = bands + lag * steps;
      if (transpose)
        for (int64_t k = lag; k < steps; k++) result[k - lag] += band[k] * x[k];
      else
        for (int64_t k = lag; k < steps; k++) result[k] += band[k] * x[k - lag];
    }
  }
  return 0;
}
