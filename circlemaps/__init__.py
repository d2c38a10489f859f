"""Spike maps, rotation numbers and Arnold tongues of driven integrate-and-fire neurons."""

import lazy_loader as _lazy_loader

from circlemaps._pickles import answer_to_old_modules as _answer_to_old_modules
from circlemaps._version import __version__ as __version__

# sympy, scipy, xarray and matplotlib are slow to import, so each name in `__init__.pyi`, the list
# of everything public, loads on first use.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)

_answer_to_old_modules()
