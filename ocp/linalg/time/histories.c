/* Products with the histories of nodes. Arrays hold each node's steps side by side.
   Rows and INLINE come from sweeps.c. */

/* The histories of a rank's own nodes, and apart from them those of its ghosts. */
typedef struct {
  double *own, *ghosts;
  int64_t count, steps;
} Histories;

INLINE double *history(Histories x, int64_t node) {
  return node < x.count ? x.own + node * x.steps : x.ghosts + (node - x.count) * x.steps;
}

#define AT_ONCE 32 /* entries of a row; that of a control in time has one for each node */

/* The steps from `first` to before `end` of one row of m x. */
INLINE void history_row(Rows m, int64_t row, Histories x, int64_t first, int64_t end,
                        double *restrict image) {
  const double *columns[AT_ONCE];
  PetscInt start = m.i[row];
  do {
    const PetscInt count = PetscMin(m.i[row + 1] - start, AT_ONCE);
    const double *values = m.v + start;
    const int begun = start > m.i[row];
    for (PetscInt n = 0; n < count; n++) columns[n] = history(x, m.j[start + n]);
    int64_t k = first;
    for (; k + 8 <= end; k += 8) {
      double sum[8] = {0};
      for (PetscInt n = 0; n < count; n++)
        for (int l = 0; l < 8; l++) sum[l] += values[n] * columns[n][k + l];
      if (begun)
        for (int l = 0; l < 8; l++) sum[l] += image[k + l];
      for (int l = 0; l < 8; l++) image[k + l] = sum[l];
    }
    for (; k < end; k++) {
      double sum = begun ? image[k] : 0;
      for (PetscInt n = 0; n < count; n++) sum += values[n] * columns[n][k];
      image[k] = sum;
    }
    start += count;
  } while (start < m.i[row + 1]);
}

/* Add m x, times each step's weight, to `image`. */
int history_product(const Rows *m, int64_t rows, const Histories *x, const double *restrict weights,
                    double *restrict image, double *restrict work) {
  const int64_t steps = x->steps;
  for (int64_t i = 0; i < rows; i++, image += steps) {
    history_row(*m, i, *x, 0, steps, work);
    for (int64_t k = 0; k < steps; k++) image[k] += weights[k] * work[k];
  }
  return 0;
}

/* The same for a diagonal matrix. */
int history_scale(int64_t nodes, int64_t steps, const double *restrict diagonal,
                  const double *restrict weights, const double *restrict x, double *restrict image) {
  for (int64_t i = 0; i < nodes; i++, x += steps, image += steps)
    for (int64_t k = 0; k < steps; k++) image[k] += diagonal[i] * weights[k] * x[k];
  return 0;
}

/* The same for a matrix of each step's own, or for their transposes. */
PetscErrorCode stepwise_product(int64_t steps, const Mat *blocks, int64_t transpose,
                                const double *weights, const double *x, double *image) {
  Vec from, to;
  PetscInt columns, rows;
  PetscCall(MatCreateVecs(blocks[0], transpose ? &to : &from, transpose ? &from : &to));
  PetscCall(VecGetLocalSize(from, &columns));
  PetscCall(VecGetLocalSize(to, &rows));
  for (int64_t k = 0; k < steps; k++) {
    double *source;
    const double *product;
    PetscCall(VecGetArrayWrite(from, &source));
    for (PetscInt i = 0; i < columns; i++) source[i] = x[i * steps + k];
    PetscCall(VecRestoreArrayWrite(from, &source));
    PetscCall((transpose ? MatMultTranspose : MatMult)(blocks[k], from, to));
    PetscCall(VecGetArrayRead(to, &product));
    for (PetscInt i = 0; i < rows; i++) image[i * steps + k] += weights[k] * product[i];
    PetscCall(VecRestoreArrayRead(to, &product));
  }
  PetscCall(VecDestroy(&from));
  return VecDestroy(&to);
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
