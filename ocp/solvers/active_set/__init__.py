"""The semismooth Newton method, and Moreau–Yosida path-following around it."""
