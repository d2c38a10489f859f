"""Rotation numbers and intervals, in doubles and proved."""

from circlemaps._pickles import moved_from

__getattr__ = moved_from(__name__)  # old pickles name a module that was here
