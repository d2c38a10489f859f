"""Flows and first crossings, in numpy, mpmath and compiled C."""
