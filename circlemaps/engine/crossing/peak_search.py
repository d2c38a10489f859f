"""The search for a peak of `φⁿ(x) - x - m` in one compiled call: see `c/peaks.h`.

Its twin in numpy, `families/continuation/peaks.py`, explains the method.
"""

import ctypes
import math
import struct
from collections.abc import Sequence
from ctypes import c_char_p, c_double, c_int64, c_void_p
from typing import NamedTuple, Self

import numpy as np

from circlemaps.engine.crossing.compiled import Compiled
from circlemaps.engine.crossing.doubles import Engine
from circlemaps.engine.native import compiler
from circlemaps.engine.native.structures import structure

# Segments in one search, which Ctrl-C cannot interrupt: under a second's work. A search that needs
# more is left to numpy, where the engine's own work then outweighs that of Python.
_FUEL = 100_000


class Terrain(NamedTuple):
    """What the searches for one `n` share. Phases and heights are in periods."""

    spikes: int
    has_gaps: bool  # whether the range of φ may be less than the circle
    is_neuron: bool
    zoom_phases: int  # in each grid of a zoom: an odd number, under 32
    survey_phases: int  # in the grid of a survey: at most 1024
    rivals: int  # how many peaks of that grid are refined
    most_rounds: int  # of a zoom
    noise: float  # the rounding of a height
    widest: float  # the furthest that a zoom's grid reaches
    late: float  # the advance of an orbit that falls silent
    clear_height: float
    height_accuracy: float
    offset: float  # of the survey's grid, in cells


class Peak(NamedTuple):
    height: float  # NaN where the function is nowhere defined
    phase: float
    blur: float  # the spacing of the last grid


_Terrain = structure(
    **{
        name: c_double if kind is float else c_int64
        for name, kind in Terrain.__annotations__.items()
    }
)
_Peak = structure(**dict.fromkeys(Peak._fields, c_double))
_SEARCH = ctypes.CFUNCTYPE(_Peak, *3 * [c_void_p], c_char_p, c_int64, *4 * [c_double])


class PeakSearch:
    """Searches of one compiled map. Each gives None if it must be left to numpy."""

    def __init__(
        self, library: ctypes.CDLL, backend: Compiled, terrain: Terrain, budget: int
    ) -> None:
        terrain_in_c, job = _Terrain(*terrain), backend.job(np.empty((0, 0)), budget, _FUEL)
        self._keeps_alive = terrain_in_c, job, backend
        self._given = ctypes.addressof(terrain_in_c), backend.orbits_address, ctypes.addressof(job)
        self._search = _SEARCH(("cm_peak", library))

    @classmethod
    def of(cls, engine: Engine, terrain: Terrain, budget: int) -> Self | None:
        """None unless the engine is compiled."""
        if not isinstance(engine.best, Compiled):
            return None
        library = compiler.load('#include "peaks.h"\n')
        return (
            None if library is None else cls(library, engine.best, terrain, engine.budget(budget))
        )

    def climb(
        self, point: Sequence[float], cycles: int, side: int, phase: float, width: float
    ) -> Peak | None:
        """The peak uphill of a phase, first looked for within `width`."""
        packed = struct.pack(f"{len(point)}d", *point)
        peak = self._search(*self._given, packed, len(point), cycles, side, phase, width)
        return None if math.isnan(peak.blur) else Peak(peak.height, peak.phase, peak.blur)

    def survey(self, point: Sequence[float], cycles: int, side: int, known: float) -> Peak | None:
        """The highest peak on the range of φ, apart from those on the orbit of a `known` phase."""
        return self.climb(point, cycles, side, known, math.nan)
