/* The stored entries of AIJ matrices, without a call into PETSc for each row. */

#include <petscmat.h>
#include <stdbool.h>

/* A rank's rows: the block of its own columns, and that of the others. */
typedef struct {
  PetscInt rows, first; /* first is the global number of the first own column */
  int count;            /* 1 on a single rank, else 2 */
  Mat mat[2];
  const PetscInt *i[2], *j[2], *others;
  double *v[2];
} Parts;

static PetscErrorCode parts(Mat mat, Parts *p) {
  PetscBool shared;
  PetscCall(PetscObjectBaseTypeCompare((PetscObject)mat, MATMPIAIJ, &shared));
  PetscCall(MatGetLocalSize(mat, &p->rows, NULL));
  PetscCall(MatGetOwnershipRangeColumn(mat, &p->first, NULL));
  p->count = shared ? 2 : 1;
  p->mat[0] = mat;
  if (shared) PetscCall(MatMPIAIJGetSeqAIJ(mat, &p->mat[0], &p->mat[1], &p->others));
  for (int b = 0; b < p->count; b++)
    PetscCall(MatSeqAIJGetCSRAndMemType(p->mat[b], &p->i[b], &p->j[b], &p->v[b], NULL));
  return PETSC_SUCCESS;
}

/* Where the values of the two blocks are, and how many there are. */
PetscErrorCode stored_values(Mat mat, int64_t *where, int64_t *count) {
  Parts p;
  PetscCall(parts(mat, &p));
  for (int b = 0; b < p.count; b++) where[b] = (int64_t)p.v[b], count[b] = p.i[b][p.rows];
  return PETSC_SUCCESS;
}

/* The rows, with ascending global column numbers. */
PetscErrorCode copy_rows(Mat mat, PetscInt *i, PetscInt *j, double *v) {
  Parts p;
  PetscCall(parts(mat, &p));
  PetscInt n = i[0] = 0;
  for (PetscInt row = 0; row < p.rows; i[++row] = n) {
    PetscInt o = p.count > 1 ? p.i[1][row] : 0, end = p.count > 1 ? p.i[1][row + 1] : 0;
    for (; o < end && p.others[p.j[1][o]] < p.first; o++)
      j[n] = p.others[p.j[1][o]], v[n++] = p.v[1][o];
    for (PetscInt k = p.i[0][row]; k < p.i[0][row + 1]; k++)
      j[n] = p.first + p.j[0][k], v[n++] = p.v[0][k];
    for (; o < end; o++) j[n] = p.others[p.j[1][o]], v[n++] = p.v[1][o];
  }
  return PETSC_SUCCESS;
}

/* The rows without zeros. If the `diagonal` is given, it is left out too, and with it what is
   mere rounding beside it. Own columns get local numbers, and any other column c gets -1 - c. */
PetscErrorCode local_rows(Mat mat, const double *diagonal, PetscInt *i, PetscInt *j, double *v) {
  Parts p;
  PetscCall(parts(mat, &p));
  PetscInt n = i[0] = 0;
  for (PetscInt row = 0; row < p.rows; i[++row] = n)
    for (int b = 0; b < p.count; b++)
      for (PetscInt k = p.i[b][row]; k < p.i[b][row + 1]; k++) {
        j[n] = b ? -1 - p.others[p.j[b][k]] : p.j[b][k];
        v[n] = p.v[b][k];
        n += diagonal ? j[n] != row && fabs(v[n]) > 1e-12 * fabs(diagonal[row]) : v[n] != 0;
      }
  return PETSC_SUCCESS;
}

/* Remove the entries of size at most `threshold`, in place. */
PetscErrorCode drop_entries(Mat mat, double threshold) {
  Parts p;
  PetscCall(parts(mat, &p));
  for (int b = 0; b < p.count; b++)
    for (PetscInt k = 0; k < p.i[b][p.rows]; k++)
      if (fabs(p.v[b][k]) <= threshold) p.v[b][k] = 0;
  return MatEliminateZeros(mat, PETSC_FALSE);
}

/* Add `shift` to the diagonal entries that are stored, and mark the rows that have none. */
PetscErrorCode add_to_diagonal(Mat mat, const double *shift, bool *missing) {
  Parts p;
  PetscCall(parts(mat, &p));
  for (PetscInt row = 0; row < p.rows; row++) {
    missing[row] = true;
    for (PetscInt k = p.i[0][row]; k < p.i[0][row + 1]; k++)
      if (p.j[0][k] == row) p.v[0][k] += shift[row], missing[row] = false;
  }
  return PETSC_SUCCESS;
}

/* For each row: the sum of the sizes of its entries off the diagonal, and of the largest two. */
PetscErrorCode row_couplings(Mat mat, double *all, double *strongest) {
  Parts p;
  PetscCall(parts(mat, &p));
  for (PetscInt row = 0; row < p.rows; row++) {
    double sum = 0, first = 0, second = 0;
    for (int b = 0; b < p.count; b++)
      for (PetscInt k = p.i[b][row]; k < p.i[b][row + 1]; k++) {
        double size = b || p.j[b][k] != row ? fabs(p.v[b][k]) : 0;
        sum += size, second = fmax(second, fmin(first, size)), first = fmax(first, size);
      }
    all[row] = sum, strongest[row] = first + second;
  }
  return PETSC_SUCCESS;
}
