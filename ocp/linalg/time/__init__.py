"""The linear algebra of all time steps at once. The steps of one node lie side by side."""
