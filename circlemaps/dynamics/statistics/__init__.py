"""Long-run rates, exponents and distributions."""
