"""The descent: a primal-dual interior-point method after Mehrotra, with a line search."""
