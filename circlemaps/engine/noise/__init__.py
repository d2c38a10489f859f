"""Trials of a model in one variable, and their random numbers."""
