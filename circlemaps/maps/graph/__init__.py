"""The graph of a map: its branches, jumps and range, and whether it keeps order."""
