"""Computing in floating point: in numpy, mpmath and compiled C."""
