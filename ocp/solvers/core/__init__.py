"""What every method is made of: options, steps, failures and the workspace."""
