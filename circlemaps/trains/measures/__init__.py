"""How reliably and precisely spike trains repeat."""
