"""The shape of the domain as a control: an ordinary problem, pulled back to the fixed mesh."""
