"""Periodic orbits, attractors and their basins."""
