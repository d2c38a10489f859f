"""From sympy to straight-line programs, and the arithmetics in which those run."""
