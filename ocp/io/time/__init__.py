"""Trajectories in files and pictures."""
