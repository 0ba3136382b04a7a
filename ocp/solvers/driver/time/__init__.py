"""What the driver does differently for a time-dependent problem."""
