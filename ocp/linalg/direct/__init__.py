"""Sparse factorisations by MUMPS, and the packed matrices that they work on."""
