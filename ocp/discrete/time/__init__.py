"""A time-dependent problem as one discrete problem, stacked from the pieces of a single step."""
