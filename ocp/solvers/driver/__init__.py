"""``solve``: limits, history, nested iteration and the result."""
