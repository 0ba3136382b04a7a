"""Multigrid for the coupled state and adjoint equations."""
