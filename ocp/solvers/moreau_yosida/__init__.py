"""Moreau–Yosida path-following."""
