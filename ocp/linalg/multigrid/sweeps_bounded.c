/* Nonlinear Gauss-Seidel on state, adjoint and control. Rows and Pair come from sweeps.c. */

/* The blocks hold their diagonals. Vectors are steps: x of (y, p), and u of (u, 0). */
typedef struct {
  Rows A, At, B, Bt, H, L;
} ThreeFields;

/* What one node's equations need. Bounds are distances from the present values. */
typedef struct {
  double a, b, h, l;                     /* the diagonals */
  double ry, ru, rp;                     /* the residuals, without the penalties */
  double floor, ceiling, below, above;   /* the state's bounds, and the weights of their penalties */
  double lower, upper;                   /* the control's bounds */
} Node;

INLINE double penalty_slope(const Node *n, double y) {
  return n->below * fmin(y - n->floor, 0) + n->above * fmax(y - n->ceiling, 0);
}

INLINE Pair gathered(Rows m, int64_t row, const Pair *x) {
  return m.i ? gather(m, row, x) : (Pair){0, 0};
}

/* At each node in turn, minimise over the control. The state follows it by y = y0 + t du, so the
   cost is a convex, piecewise quadratic function of one number. `moved` sums the squares of dy. */
PetscErrorCode sweep_bounded(const ThreeFields *blocks, int64_t count, const Node *nodes,
                             int64_t backward, Pair *x, Pair *u, double *moved) {
  const ThreeFields K = *blocks;
  *moved = 0;
  for (int64_t k = 0; k < count; k++) {
    const int64_t i = backward ? count - 1 - k : k;
    const Node *n = nodes + i;
    const Pair Ax = gather(K.A, i, x);
    const double y = x[i][0], t = -n->b / n->a;
    double ry = n->ry + gathered(K.H, i, x)[0] + (K.At.i ? gather(K.At, i, x) : Ax)[1];
    double ru = n->ru + gathered(K.L, i, u)[0] + gathered(K.Bt, i, x)[1];
    double dy = -(n->rp + Ax[0] + gathered(K.B, i, u)[0]) / n->a, du = 0;
    double slope = ru + t * (ry + n->h * dy), curvature = n->l + n->h * t * t;
    if (curvature > 0) {
      double reached = y + dy - t * slope / curvature;
      double weight = reached < n->floor ? n->below : reached > n->ceiling ? n->above : 0;
      double bound = reached < n->floor ? n->floor : n->ceiling;
      if (weight) slope += t * weight * (y + dy - bound), curvature += weight * t * t;
      du = -slope / curvature;
    }
    du = fmin(fmax(u[i][0] + du, n->lower), n->upper) - u[i][0];
    dy += t * du;
    u[i][0] += du;
    x[i] += (Pair){dy, -(ry + n->h * dy + penalty_slope(n, y + dy)) / n->a};
    *moved += dy * dy;
  }
  return PETSC_SUCCESS;
}
