"""The Newton-system solver that all methods share. It knows PETSc, and nothing of Firedrake."""
