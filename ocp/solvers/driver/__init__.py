"""``solve``: the budget of steps, history, nested iteration and the result."""
