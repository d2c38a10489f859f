"""Following the periodic orbits themselves, where a map may jump downwards.

There `φⁿ(x) - x - m` can take both signs and have no zero, so its extremes only say where to
look. An orbit is followed until it dies, and the tongue ends where no other is left.
"""

from typing import NamedTuple

import numpy as np

from circlemaps.families.continuation.family import Family
from circlemaps.maps.bisection import EPSILON
from circlemaps.model.values import Floats

_NODES = 129
_CIRCLE = np.linspace(0, 1, 1025)
_AWAY = np.geomspace(1e-15, 0.05, 160)
_AROUND = np.concatenate([-_AWAY[::-1], [0], _AWAY])
_MOST_MISS = 1e-7  # in periods: a change of sign that stays wider than this is a jump


class Last(NamedTuple):
    """The furthest value at which an orbit was found, and one of its phases."""

    value: float
    phase: float


class Closing:
    def __init__(self, family: Family, spikes: int, cycles: int) -> None:
        self.family, self.spikes, self.cycles = family, spikes, cycles

    def phases(self, values: Floats, grid: Floats = _CIRCLE) -> Floats:
        """At each value, the phase of an orbit that is nearest the middle of the grid, or NaN."""
        points, found = self.family.points(values[:, None]), np.full(len(values), np.nan)
        with np.errstate(all="ignore"):
            misses = self._misses(points, np.tile(grid, (len(values), 1)))
            row, cell = np.nonzero(misses[:, 1:] * misses[:, :-1] <= 0)
            order = np.argsort(-abs(cell - len(grid) // 2))
            row, cell, each = row[order], cell[order], np.arange(len(row))
            ends, left = np.column_stack([grid[cell], grid[cell + 1]]), np.zeros((len(row), 2))
            while len(row):
                tried = np.linspace(ends[:, 0], ends[:, 1], 17, axis=1)
                misses = self._misses(points[row], tried)
                pair = (misses[:, 1:] * misses[:, :-1] <= 0).argmax(axis=1)[:, None] + (0, 1)
                ends, left = tried[each[:, None], pair], misses[each[:, None], pair]
                if np.ptp(ends, axis=1).max() < 4 * EPSILON:
                    break
        closes = abs(left).max(axis=1, initial=0) < _MOST_MISS
        found[row[closes]] = ends[closes, 0]
        return found

    def stretches(self, low: float, high: float) -> list[tuple[Last, Last]]:
        """Every stretch of values with an orbit that meets one of `_NODES` from low to high."""
        values = np.linspace(low, high, _NODES)
        found: list[tuple[Last, Last]] = []
        phases, step = self.phases(values), (high - low) / _NODES
        least, most = float(self.family.low[0]), float(self.family.high[0])
        gaps = values[np.isnan(phases)]
        for value, phase in zip(values.tolist(), phases.tolist(), strict=True):
            if np.isnan(phase) or (found and value <= found[-1][1].value):
                continue
            reached = found[-1][1].value if found else least
            first = self._follow(Last(value, phase), reached, step)
            # Nodes that hold an orbit are taken to be joined, up to the next that holds none.
            final = np.flatnonzero(values < gaps[gaps > value].min(initial=np.inf))[-1]
            last = self._follow(Last(float(values[final]), float(phases[final])), most, step)
            if found and first.value == reached:
                first = found.pop()[0]
            found.append((first, last))
        return found

    def _follow(self, last: Last, limit: float, scale: float) -> Last:
        step, shortest = scale, EPSILON * max(abs(last.value), scale)
        while last.value != limit:
            way = limit - last.value
            if step < shortest:  # this orbit has died: is there another just beyond?
                value = last.value + np.sign(way) * min(abs(way), 1e-5 * scale)
                (phase,), step = self.phases(np.array([value])), scale / 64
                if np.isnan(phase):
                    break
            else:
                value = limit if abs(way) <= step else last.value + np.sign(way) * step
                (phase,) = self.phases(np.array([value]), last.phase + _AROUND / self.spikes)
                step = step / 4 if np.isnan(phase) else 1.5 * step
            if not np.isnan(phase):
                last = Last(float(value), float(phase % 1))
        return last

    def _misses(self, points: Floats, phases: Floats) -> Floats:
        return self.family.advance(points, phases, self.spikes, self.cycles)
