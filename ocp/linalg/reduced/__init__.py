"""The general route: the Newton system with the state eliminated by its own solver."""
