/* The analysis phase of a factorisation by itself, which petsc4py does not offer. */

#include <petscpc.h>

#define ANALYSIS_BY_BLOCKS 15 /* ICNTL */

/* MUMPS then knows how much memory it will need, and PCSetUp does not analyse again.
   If there are `blocks`, `starts` has the first row of each and then the end, counted from 1. */
PetscErrorCode analyse(PC pc, int64_t symmetric, int64_t blocks, const PetscInt *starts) {
  Mat mat, factor;
  MatFactorInfo info;
  const char *prefix;
  PetscCall(PCGetOperators(pc, NULL, &mat));
  PetscCall(PCGetOptionsPrefix(pc, &prefix));
  PetscCall(MatSetOptionsPrefixFactor(mat, prefix));
  PetscCall(PCFactorSetUpMatSolverType(pc));
  PetscCall(PCFactorGetMatrix(pc, &factor));
  if (blocks) {
    PetscCall(MatMumpsSetIcntl(factor, ANALYSIS_BY_BLOCKS, 1));
    PetscCall(MatMumpsSetBlk(factor, blocks, NULL, starts));
  }
  PetscCall(MatFactorInfoInitialize(&info));
  if (symmetric) return MatCholeskyFactorSymbolic(factor, mat, NULL, &info);
  return MatLUFactorSymbolic(factor, mat, NULL, NULL, &info);
}
