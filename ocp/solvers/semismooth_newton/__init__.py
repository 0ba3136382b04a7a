"""The semismooth Newton method, or primal-dual active-set method."""
