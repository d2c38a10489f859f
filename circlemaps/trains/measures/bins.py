"""Bins of time. A time that is on an edge but for rounding is in the later bin."""

import math
from fractions import Fraction

import numpy as np

from circlemaps.errors import InputError
from circlemaps.support.arrays import Floats
from circlemaps.support.equal_times import rounding
from circlemaps.support.memory import require_memory
from circlemaps.trains.spike_trains import Integers

_SLACK = 1e-9  # of a bin, for times that were summed step by step, and so rounded many times
_NARROWEST = 2  # a bin, in units of `rounding`; else a time could be on two edges at once


def edge(index: Integers, start: float, width: float) -> Floats:
    """`start + index*width`, rounded once if both are short decimals: 3 bins of 0.1 end at 0.3."""
    origin, step = Fraction(repr(float(start))), Fraction(repr(float(width)))
    scale = math.lcm(origin.denominator, step.denominator)
    if scale * (1 + abs(origin) + int(index.max(initial=1)) * step) >= 2**53:
        return start + index * width
    return (float(origin * scale) + index * float(step * scale)) / float(scale)


def bin_of(times: Floats, start: float, width: float) -> Integers:
    """The bin of each time, none of which is before `start`."""
    latest = float(times.max(initial=start))
    if width < _NARROWEST * rounding(start, latest):
        size = max(abs(start), abs(latest))
        raise InputError(f"Bins of {width:g} are too narrow for times as large as {size:g}.")
    nearest = np.rint((times - start) / width).astype(np.int64)
    early = edge(nearest, start, width) - times
    return nearest - (early > _slack(times, start, width))


def bin_edges(start: float, stop: float, width: float) -> Floats:
    """The edges of the bins from `start` to `stop`, of which the last may be cut short."""
    require_memory(32 * (stop - start) / width, f"A histogram with bins of {width:g}")
    last = np.array([stop])
    edges = edge(np.arange(bin_of(last, start, width)[0] + 1), start, width)
    is_on_edge = len(edges) > 1 and stop - edges[-1] <= _slack(last, start, width)[0]
    return np.append(edges[:-1] if is_on_edge else edges, stop)


def _slack(times: Floats, start: float, width: float) -> Floats:
    return np.asarray(np.maximum(_SLACK * width, rounding(times, start)))
