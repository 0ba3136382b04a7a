"""The primal-dual interior-point method of M. and S. Ulbrich."""
