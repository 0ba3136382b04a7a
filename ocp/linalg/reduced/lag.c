/* What petsc4py leaves out of SNES. */
#include <petscsnes.h>

/* Assemble the Jacobian and set up its preconditioner at the next solve, and then keep both. */
PetscErrorCode renew_jacobian(SNES snes)
{
  PetscCall(SNESSetLagJacobianPersists(snes, PETSC_TRUE));
  return SNESSetLagJacobian(snes, -2);
}
