"""The executors, for `tongue.py`."""

from circlemaps.sweeps.executors import checked_executor, completed

__all__ = ["checked_executor", "completed"]
