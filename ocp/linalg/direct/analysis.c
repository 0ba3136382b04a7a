/* The analysis phase of a factorisation by itself, which petsc4py does not offer. */

#include <petscpc.h>

/* MUMPS then knows how much memory it will need, and PCSetUp does not analyse again. */
PetscErrorCode analyse(PC pc, int64_t symmetric) {
  Mat mat, factor;
  MatFactorInfo info;
  const char *prefix;
  PetscCall(PCGetOperators(pc, NULL, &mat));
  PetscCall(PCGetOptionsPrefix(pc, &prefix));
  PetscCall(MatSetOptionsPrefixFactor(mat, prefix));
  PetscCall(PCFactorSetUpMatSolverType(pc));
  PetscCall(PCFactorGetMatrix(pc, &factor));
  PetscCall(MatFactorInfoInitialize(&info));
  if (symmetric) return MatCholeskyFactorSymbolic(factor, mat, NULL, &info);
  return MatLUFactorSymbolic(factor, mat, NULL, NULL, &info);
}
