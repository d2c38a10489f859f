"""Text or sympy in, a checked symbolic model out."""
