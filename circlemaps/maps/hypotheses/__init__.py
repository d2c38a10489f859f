"""Deciding the hypotheses of Brette (2004) by proof."""

from circlemaps._pickles import moved_from

__getattr__ = moved_from(__name__)  # old pickles name a module that was here
