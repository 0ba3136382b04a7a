"""The controller, which decides what runs when a method's own steps do not lead to a minimum."""
