"""Noisy trials of a model that has a spike map, at one point or over parameters."""
