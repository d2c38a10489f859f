"""The kinds of map, each of which supplies `maps/interface.py`."""
