"""Where a path through the parameters enters and leaves a tongue, by the depth of `arcs.py`.

The depth rises to zero on the way to a tongue from either side, so a piece that lies between two
nodes shows as a peak, and a gap between two pieces as a dip. Each is narrowed until it reaches
zero, or clearly cannot.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from circlemaps.families.continuation.arcs import Arcs, Crest, Sight
from circlemaps.families.continuation.family import LATE
from circlemaps.families.continuation.level_roots import Search, root
from circlemaps.families.continuation.levels import MOST_MISS, Path
from circlemaps.families.continuation.peaks import Peak
from circlemaps.families.continuation.tasks import Task, together

_MOST_ROUNDS, _MOST_NODES = 60, 4000
# At a tangent spike the depth varies as the square root of the way. A peak that is further from
# zero than this many roots of its share of the path is a jump of the depth, and is left.
_STEEPEST = 10
# Where G changes sign at most phases, look this closely, as a share of the path, for a peak.
_LEAST_PASSAGE = 1e-6


class Crossing(NamedTuple):
    """An end of a stretch with an orbit."""

    at: float
    is_entry: bool
    crests: list[Crest]  # those with no height there; none if the end is unexplained


class Transect:
    """The depth along a path, which is resolved to `tolerance` in its own coordinate."""

    def __init__(self, arcs: Arcs, cycles: int, path: Path, tolerance: float) -> None:
        self._arcs, self._cycles, self._path, self._tolerance = arcs, cycles, path, tolerance
        self._sights: dict[float, Sight] = {}
        self._solved: list[Crossing] = []

    def is_inside(self, at: float) -> bool:
        return bool(self._sights[at].depth >= -self._arcs.noise)

    def explore(self, nodes: Iterable[float]) -> Task[None]:
        """Look at these nodes, then wherever an edge may hide between those seen so far."""
        for _ in range(_MOST_ROUNDS):
            new = sorted(set(nodes) - self._sights.keys())
            if not new or len(self._sights) > _MOST_NODES:
                break
            found = yield from together(self._sight(at) for at in new)
            self._sights.update(zip(new, found, strict=True))
            nodes = self._doubtful()

    def crossings(self) -> Task[list[Crossing]]:
        """The edges between the nodes that were explored, in order."""
        nodes = sorted(self._sights)
        changes = np.flatnonzero(np.diff([self.is_inside(at) for at in nodes]))
        self._solved = yield from together(self._crossing(nodes[i], nodes[i + 1]) for i in changes)
        return self._solved

    def _sight(self, at: float) -> Task[Sight]:
        return self._arcs.sight(self._path(at), self._cycles)

    def _doubtful(self) -> list[float]:
        """The middles of the cells that may hide a piece of the tongue, or a gap in it."""
        nodes = np.array(sorted(self._sights))
        depths, is_late = np.array([self._sights[at][:2] for at in nodes.tolist()]).T
        is_inside, widths = depths >= -self._arcs.noise, np.diff(nodes)
        is_alike = is_inside[1:] == is_inside[:-1]
        sizes = abs(depths)
        rises = np.where(is_alike, np.diff(sizes), np.nan)
        # At an end of the path, the nearest node may be beside a peak too.
        left, right = np.append(0, -rises), np.append(rises, 0)
        shares = np.maximum(np.append(0, widths), np.append(widths, 0)) / np.ptp(nodes)
        reach = np.minimum(2 * np.maximum(left, right), _STEEPEST * np.sqrt(shares))
        is_peak = (left >= 0) & (right >= 0) & (sizes < reach) & (sizes > self._arcs.noise)
        is_passed = is_alike & ~is_inside[1:] & (np.diff(is_late) != 0) & ~np.isnan(rises)
        is_passed &= widths > _LEAST_PASSAGE * np.ptp(nodes)
        cells = np.flatnonzero(
            (is_peak[1:] | is_peak[:-1] | is_passed) & (widths > self._tolerance)
        )
        return list((nodes[cells] + widths[cells] / 2).tolist())

    def _crossing(self, first: float, second: float) -> Task[Crossing]:
        is_entry = self.is_inside(second)
        for known in self._solved:
            if first <= known.at <= second and known.is_entry == is_entry:
                return known
        inner, outer = (second, first) if is_entry else (first, second)
        sign, seen = (1 if is_entry else -1), {at: self._sights[at] for at in (first, second)}
        if math.isnan(seen[outer].depth):
            return Crossing(inner, is_entry, [])

        def depth(way: float) -> Task[Peak]:
            if (at := sign * way) not in seen:
                seen[at] = yield from self._sight(at)
            return Peak(seen[at].depth, math.nan, 0)

        slope = (seen[inner].depth - seen[outer].depth) / (second - first)
        slope = slope if seen[outer].depth > -LATE else math.nan
        search = Search(sign * outer, sign * outer, sign * inner, slope, self._tolerance)
        found = yield from root(depth, search, self._arcs.noise)
        if found is None:
            return Crossing(inner, is_entry, [])
        crests = [c for c in seen[sign * found.at].crests if abs(c.height) < MOST_MISS]
        return Crossing(sign * found.at, is_entry, crests)
