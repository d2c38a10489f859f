"""Changes of phase that turn a map into a rigid rotation."""

from circlemaps._pickles import moved_from

__getattr__ = moved_from(__name__)  # old pickles name a module that was here
