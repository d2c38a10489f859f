"""From spike to spike in one variable: kernels, the search for a crossing, and the walk."""
