/* Products of AIJ matrices with vectors. Parts comes from entries.c. */

#include <petscsf.h>

static void both_ways(const Parts *p, int b, const double *restrict x, double *restrict image,
                      const double *restrict xt, double *restrict image_t) {
  const PetscInt *i = p->i[b], *j = p->j[b];
  const double *v = p->v[b];
  for (PetscInt row = 0; row < p->rows; row++) {
    double sum = 0, own = xt[row];
    for (PetscInt k = i[row]; k < i[row + 1]; k++) {
      sum += v[k] * x[j[k]];
      image_t[j[k]] += v[k] * own;
    }
    image[row] += sum;
  }
}

/* image += mat x and image_t += mat' xt. Reading the entries once saves a third of the time. */
PetscErrorCode add_products(Mat mat, const double *x, double *image, const double *xt,
                            double *image_t) {
  Parts p;
  PetscCall(parts(mat, &p));
  both_ways(&p, 0, x, image, xt, image_t);
  if (p.count == 1) return PETSC_SUCCESS;
  PetscSF ghosts;
  PetscInt n;
  double *x_ghosts, *image_ghosts;
  PetscCall(MatGetMultPetscSF(mat, &ghosts));
  PetscCall(MatGetSize(p.mat[1], NULL, &n));
  PetscCall(PetscCalloc2(n, &x_ghosts, n, &image_ghosts));
  PetscCall(PetscSFBcastBegin(ghosts, MPIU_SCALAR, x, x_ghosts, MPI_REPLACE));
  PetscCall(PetscSFBcastEnd(ghosts, MPIU_SCALAR, x, x_ghosts, MPI_REPLACE));
  both_ways(&p, 1, x_ghosts, image, xt, image_ghosts);
  PetscCall(PetscSFReduceBegin(ghosts, MPIU_SCALAR, image_ghosts, image_t, MPIU_SUM));
  PetscCall(PetscSFReduceEnd(ghosts, MPIU_SCALAR, image_ghosts, image_t, MPIU_SUM));
  return PetscFree2(x_ghosts, image_ghosts);
}
