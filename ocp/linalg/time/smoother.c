/* The smoother of multigrid over all steps. Histories comes from histories.c.

   With d and e the diagonal entries of a step's matrix and of the mass, one node's equations are
       h[k] y[k] + d p[k] - e p[k+1] = r[k],      d y[k] - e y[k-1] - c[k] p[k] = s[k].
   Their solution has the form p[k] = w[k] - e g[k] y[k-1], where g obeys a Riccati recursion.
   Where c is below the node's `least`, the difference damps the change in p. */

/* K and Kt lack their diagonals. */
typedef struct {
  Rows K, Kt;
  const double *d, *e, *least, *h, *c;
  double *g, *q;
} Parabolic;

/* The steps from `first` to before `end` of one node. */
typedef struct {
  int64_t node, first, end;
} Stretch;

#define ABREAST 8 /* recursions that run side by side, since each waits for its divisions */

INLINE double larger(double a, double b) { return a > b ? a : b; }

int history_factor(const Parabolic *A, int64_t nodes, int64_t steps) {
  for (int64_t first = 0; first < nodes; first += ABREAST) {
    double later[ABREAST] = {0};
    for (int64_t k = steps - 1; k >= 0; k--)
      for (int64_t i = first; i < first + ABREAST && i < nodes; i++) {
        const int64_t j = i * steps + k;
        const double total = A->h[j] + A->e[i] * A->e[i] * later[i - first];
        A->q[j] = 1 / (A->d[i] * A->d[i] + total * larger(A->c[j], A->least[i]));
        later[i - first] = A->g[j] = total * A->q[j];
      }
  }
  return 0;
}

/* The neighbour that a sweep reaches last, whose history is not in the cache yet. */
INLINE int64_t farthest(Rows m, int64_t row) {
  return m.i[row + 1] > m.i[row] ? m.j[m.i[row + 1] - 1] : row;
}

/* Solve one stretch's equations. Its recursions leave the memory idle, so they fetch the next. */
INLINE void relax_stretch(const Parabolic *A, Stretch at, Stretch next, const double *r,
                          const double *s, Histories Y, Histories P, double *restrict w,
                          double *restrict source, double *restrict decay) {
  const int64_t i = at.node, first = at.first, end = at.end, steps = Y.steps, own = i * steps;
  const double d = A->d[i], e = A->e[i], least = A->least[i], inverse = 1 / d;
  const double *restrict c = A->c + own, *restrict g = A->g + own, *restrict q = A->q + own;
  double *y = Y.own + own, *p = P.own + own;
  const int64_t far = farthest(A->K, next.node), ahead = next.node * steps + next.first;
  const double *far_y = history(Y, far) + next.first, *far_p = history(P, far) + next.first;

  history_row(A->Kt, i, P, first, end, w);
  history_row(A->K, i, Y, first, end, source);
  for (int64_t k = first; k < end; k++) {
    source[k] = s[own + k] - source[k] - larger(least - c[k], 0) * p[k];
    w[k] = d * q[k] * (r[own + k] - w[k]) - g[k] * source[k];
    decay[k] = e * d * q[k];
  }
  double carried = end < steps ? p[end] + e * g[end] * y[end - 1] : 0;
  for (int64_t k = end - 1, n = 0; k >= first; k--, n++) {
    if (n % 8 == 0) {
      __builtin_prefetch(r + ahead + n), __builtin_prefetch(s + ahead + n);
      __builtin_prefetch(far_y + n), __builtin_prefetch(far_p + n);
    }
    carried = w[k] += decay[k] * carried;
  }
  for (int64_t k = first; k < end; k++)
    source[k] = (source[k] + larger(c[k], least) * w[k]) * inverse;
  carried = first ? y[first - 1] : 0;
  p[first] = w[first] - e * g[first] * carried;
  for (int64_t k = first, n = 0; k < end; k++, n++) {
    if (n % 8 == 0) {
      __builtin_prefetch(A->c + ahead + n), __builtin_prefetch(A->g + ahead + n);
      __builtin_prefetch(A->q + ahead + n);
    }
    carried = y[k] = source[k] + decay[k] * carried;
  }
  for (int64_t k = first + 1; k < end; k++) p[k] = w[k] - e * g[k] * y[k - 1];
}

/* Gauss-Seidel over the stretches, always forward: against the order of memory it takes twice as
   long. `work` holds three histories. */
int history_sweep(const Parabolic *A, int64_t count, const Stretch *stretches, const double *r,
                  const double *s, const Histories *y, const Histories *p, double *work) {
  for (int64_t n = 0; n < count; n++)
    relax_stretch(A, stretches[n], stretches[n + (n + 1 < count)], r, s, *y, *p, work,
                  work + y->steps, work + 2 * y->steps);
  return 0;
}

/* Add the residuals of both equations, times the prolongation's transpose, to the coarse ones. */
int history_restrict(const Parabolic *A, const Rows *P, const double *r, const double *s,
                     const Histories *Y, const Histories *Q, const Histories *coarse_r,
                     const Histories *coarse_s, double *work) {
  const int64_t steps = Y->steps;
  double *restrict a = work, *restrict b = work + steps;
  for (int64_t i = 0; i < Y->count; i++) {
    const int64_t own = i * steps;
    const double d = A->d[i], e = A->e[i], *y = Y->own + own, *p = Q->own + own;
    const double *h = A->h + own, *c = A->c + own;
    history_row(A->Kt, i, *Q, 0, steps, a);
    history_row(A->K, i, *Y, 0, steps, b);
    for (int64_t k = 0; k < steps; k++) {
      a[k] = r[own + k] - a[k] - h[k] * y[k] - d * p[k];
      b[k] = s[own + k] - b[k] - d * y[k] + c[k] * p[k];
    }
    for (int64_t k = 1; k < steps; k++) a[k - 1] += e * p[k], b[k] += e * y[k - 1];
    for (PetscInt n = P->i[i]; n < P->i[i + 1]; n++) {
      double *restrict to_r = history(*coarse_r, P->j[n]);
      double *restrict to_s = history(*coarse_s, P->j[n]);
      for (int64_t k = 0; k < steps; k++) to_r[k] += P->v[n] * a[k], to_s[k] += P->v[n] * b[k];
    }
  }
  return 0;
}
