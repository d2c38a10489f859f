"""The theory of one map."""
