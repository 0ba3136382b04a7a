/* Collective Gauss-Seidel and grid transfers for [[H, A'], [A, -C]].

   Vectors hold a pair (y, p) for each node: the rank's own nodes, then its ghosts. */

#include <petscsys.h>

#define INLINE static inline __attribute__((always_inline))

typedef double Pair __attribute__((vector_size(16), aligned(8)));

/* Entries off the diagonal; i is NULL if there are none. */
typedef struct {
  const PetscInt *i, *j;
  const double *v;
} Rows;

/* At is absent if A is symmetric. */
typedef struct {
  Rows A, At, H, C;
  const double *a, *h, *c; /* the diagonals */
} Operator;

INLINE Pair gather(Rows m, int64_t row, const Pair *x) {
  Pair sum = {0, 0};
  for (PetscInt k = m.i[row]; k < m.i[row + 1]; k++) sum += m.v[k] * x[m.j[k]];
  return sum;
}

/* A node's right side less what its neighbours contribute. If `plain`, only A couples nodes. */
INLINE Pair remainder_at(const Operator *K, int plain, int64_t row, const Pair *b, const Pair *x) {
  Pair a = gather(K->A, row, x), r = b[row] - (Pair){a[1], a[0]};
  if (plain) return r;
  if (K->At.i) r[0] = b[row][0] - gather(K->At, row, x)[1];
  if (K->H.i) r[0] -= gather(K->H, row, x)[0];
  if (K->C.i) r[1] += gather(K->C, row, x)[1];
  return r;
}

INLINE void relax(const Operator *K, int plain, int64_t row, const Pair *b, Pair *x) {
  double a = K->a[row], h = K->h[row], c = K->c[row], w = 1 / (a * a + h * c);
  Pair r = remainder_at(K, plain, row, b, x);
  x[row] = w * (Pair){c, -h} * r + w * a * (Pair){r[1], r[0]};
}

/* Solve the two equations of each of n nodes in turn: the listed `nodes`, or else the first n. */
PetscErrorCode sweep(const Operator *op, int64_t n, const PetscInt *nodes, int64_t backward,
                     const Pair *b, Pair *x) {
  const Operator K = *op;
  int64_t first = backward ? n - 1 : 0, end = backward ? -1 : n, step = backward ? -1 : 1;
  if (nodes || K.At.i || K.H.i || K.C.i)
    for (int64_t k = first; k != end; k += step) relax(&K, 0, nodes ? nodes[k] : k, b, x);
  else
    for (int64_t k = first; k != end; k += step) relax(&K, 1, k, b, x);
  return PETSC_SUCCESS;
}

/* coarse += P' (b - K x) */
PetscErrorCode restrict_residual(const Operator *op, int64_t n, const Rows *prolongation,
                                 const Pair *b, const Pair *x, Pair *coarse) {
  const Operator K = *op;
  const Rows P = *prolongation;
  for (int64_t row = 0; row < n; row++) {
    Pair r = remainder_at(&K, 0, row, b, x) - (Pair){K.h[row], -K.c[row]} * x[row];
    r -= K.a[row] * (Pair){x[row][1], x[row][0]};
    for (PetscInt k = P.i[row]; k < P.i[row + 1]; k++) coarse[P.j[k]] += P.v[k] * r;
  }
  return PETSC_SUCCESS;
}

/* The sums of x over each node's neighbours, weighted by the sizes of their entries in A. */
PetscErrorCode neighbour_sums(const Operator *K, int64_t n, const Pair *x, Pair *sums) {
  const Rows A = K->A;
  for (int64_t row = 0; row < n; row++) {
    Pair sum = {0, 0};
    for (PetscInt k = A.i[row]; k < A.i[row + 1]; k++) sum += fabs(A.v[k]) * x[A.j[k]];
    sums[row] = sum;
  }
  return PETSC_SUCCESS;
}

/* x += P coarse */
PetscErrorCode add_correction(int64_t n, const Rows *P, const Pair *coarse, Pair *x) {
  for (int64_t row = 0; row < n; row++) x[row] += gather(*P, row, coarse);
  return PETSC_SUCCESS;
}

/* coarse += P' r */
PetscErrorCode add_restriction(int64_t n, const Rows *P, const Pair *r, Pair *coarse) {
  for (int64_t row = 0; row < n; row++)
    for (PetscInt k = P->i[row]; k < P->i[row + 1]; k++) coarse[P->j[k]] += P->v[k] * r[row];
  return PETSC_SUCCESS;
}
