"""Runs of models with any number of variables."""
