"""Distributed vectors and matrices, and the blocks that a Newton system is made of."""
