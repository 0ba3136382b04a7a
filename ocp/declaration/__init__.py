"""What the user declares, and the checks that need no assembly."""
