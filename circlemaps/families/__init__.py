"""Maps over ranges of parameters."""
