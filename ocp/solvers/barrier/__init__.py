"""Kruse's barrier method on the smoothed minimum."""
