"""The engine for models of many variables."""
