"""What brings every method near a minimum from a poor start."""
