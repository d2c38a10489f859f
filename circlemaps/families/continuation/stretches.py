"""The stretches of one parameter over which a locking holds."""

from typing import NamedTuple

import numpy as np

from circlemaps.families.continuation.arcs import Arcs, is_cut_up
from circlemaps.families.continuation.edge_kinds import NEUTRAL, Classifier
from circlemaps.families.continuation.family import Family
from circlemaps.families.continuation.levels import Point, Summit, between, signs
from circlemaps.families.continuation.peaks import Landscape
from circlemaps.families.continuation.tasks import Task, together
from circlemaps.families.continuation.transects import Crossing, Transect
from circlemaps.support.arrays import Floats
from circlemaps.support.bisection import EPSILON

CUT, UNDECIDED = "cut", "undecided"
_NODES = 65
_BESIDE = np.outer(
    [-1, 1], 4.0 ** -np.arange(1, 6)
).ravel()  # an edge, in cells: pieces crowd there


class End(NamedTuple):
    value: float
    kind: str
    side: int = 0
    point: Point | None = None  # whose slope is by the parameter


Span = tuple[End, End]


class StretchFinder:
    """A first look at all the lockings of `spikes` spikes, on a grid of values."""

    def __init__(self, family: Family, spikes: int, values: Floats) -> None:
        self.landscape = Landscape(family, spikes)
        self.values, self.classifier = values, Classifier(self.landscape)
        rows, self.arcs = values.reshape(-1, values.shape[-1]), None
        if self.landscape.has_gaps and not family.is_monotone:
            # A continuous G has a zero wherever it takes both signs, on the range or off it.
            self.landscape.has_gaps = is_cut_up(family, rows)
            self.arcs = Arcs(self.classifier) if self.landscape.has_gaps else None
        found = self.landscape.outline(rows)
        self.least, self.most = (x.reshape(values.shape[:-1]) for x in found)

    def level(self, cycles: int, side: int) -> Summit:
        return Summit(self.landscape, cycles, side, self.classifier)

    def signs(self, cycles: int, side: int) -> Task[Floats]:
        rough = self.most - cycles if side > 0 else cycles - self.least
        return signs(self.level(cycles, side), self.values, rough)

    def cycles(self, limit: int) -> range:
        """The numbers of cycles, up to `limit` in size, that may lock somewhere on the grid."""
        least, most = np.fmin.reduce(self.least, None), np.fmax.reduce(self.most, None)
        if np.isnan(least):
            return range(0)
        if self.arcs is not None:  # an unstable orbit may lie on an arc that the outline missed
            least, most = least - 1, most + 1
        return range(int(max(np.floor(least), -limit)), int(min(np.ceil(most), limit)) + 1)


def nodes(family: Family) -> Floats:
    """Even values over the range, with more wherever the model ceases to be defined."""
    places, landscape = np.linspace(0, 1, _NODES), Landscape(family, 1)
    for _ in range(4):
        is_defined = ~np.isnan(landscape.outline(family.values(places[:, None]))[0])
        cells = np.flatnonzero(is_defined[1:] != is_defined[:-1])[:8]
        if not len(cells):
            break
        places = np.union1d(places, np.linspace(places[cells], places[cells + 1], 9))
    return family.values(places[:, None])


def spans(scan: StretchFinder, cycles: int) -> Task[list[Span]]:
    """Where an orbit of the locking exists, in increasing order."""
    found = yield from _between_levels(scan, cycles)
    if scan.arcs is None:
        return found
    return (yield from _with_orbits(scan, scan.arcs, cycles, found))


def _between_levels(scan: StretchFinder, cycles: int) -> Task[list[Span]]:
    """Where both of the tongue's levels are positive."""
    above, below = yield from together(_positive(scan, cycles, side) for side in (1, -1))
    found = []
    for one in above:
        for other in below:
            low = max(one[0], other[0], key=lambda end: (end.value, end.kind != CUT))
            high = min(one[1], other[1], key=lambda end: (end.value, end.kind == CUT))
            width, rounding = high.value - low.value, _rounding(scan, low, high)
            is_neutral = low.kind == high.kind == NEUTRAL
            if -rounding <= width < (1e3 * rounding if is_neutral else 0):
                middle = (low.value + high.value) / 2
                low, high = low._replace(value=middle), high._replace(value=middle)
            if low.value <= high.value:
                found.append((low, high))
    joined: list[Span] = []
    for low, high in sorted(found, key=lambda span: span[0].value):
        if joined and low.value <= joined[-1][1].value:  # an orbit led from one to the other
            low, earlier = joined.pop()
            high = max(high, earlier, key=lambda end: end.value)
        joined.append((low, high))
    return joined


def _with_orbits(
    scan: StretchFinder, arcs: Arcs, cycles: int, guesses: list[Span]
) -> Task[list[Span]]:
    """The spans where φ jumps and reverses order, so that the levels only say where to look.

    An edge that is also a zero of a level is taken from there, as it can then be given more digits.
    """
    values = scan.values[:, 0]
    first, last = float(values[0]), float(values[-1])
    tolerance = EPSILON * max(abs(first), abs(last))
    transect = Transect(arcs, cycles, lambda at: np.array([at]), tolerance)
    inner = [np.linspace(low.value, high.value, 9)[1::2] for low, high in guesses]
    yield from transect.explore(np.concatenate([values, *inner]).tolist())
    edges = [crossing.at for crossing in (yield from transect.crossings())]
    beside = np.add.outer(edges, _BESIDE * (last - first) / (_NODES - 1))
    yield from transect.explore(beside.clip(first, last).ravel().tolist())
    zeros = [end for span in guesses for end in span if end.point is not None]

    def end(crossing: Crossing) -> Task[End]:
        if not crossing.crests:
            return End(crossing.at, UNDECIDED)
        crest = crossing.crests[0]
        for zero in zeros:
            assert zero.point is not None
            is_entry = zero.point.slope > 0
            margin = 16 * _rounding(scan, zero)
            if is_entry == crossing.is_entry and abs(zero.value - crossing.at) <= margin:
                return zero
        point = yield from arcs.point(np.array([crossing.at]), cycles, crest)
        return End(crossing.at, point.kind)

    ends = yield from together(map(end, (yield from transect.crossings())))
    ends = [End(first, CUT)] * transect.is_inside(first) + ends
    ends += [End(last, CUT)] * transect.is_inside(last)
    return [
        (low, high if high.value >= low.value else high._replace(value=low.value))
        for low, high in zip(ends[::2], ends[1::2], strict=True)
    ]


def _rounding(scan: StretchFinder, *ends: End) -> float:
    """How far rounding may have moved these edges."""
    slopes = [abs(end.point.slope) for end in ends if end.point]
    shift = scan.landscape.noise / min(slopes or [np.inf])
    return 64 * float(EPSILON * abs(ends[0].value) + shift)


def _positive(scan: StretchFinder, cycles: int, side: int) -> Task[list[Span]]:
    heights = yield from scan.signs(cycles, side)
    level, values = scan.level(cycles, side), scan.values

    def end(inner: int, outer: int) -> Task[End]:
        if not 0 <= outer < len(values):
            return End(float(values[inner, 0]), CUT)
        if np.isnan(heights[outer]):
            return End(float(values[inner, 0]), UNDECIDED)
        rise = heights[inner] - heights[outer]
        point = yield from between(level, values[outer], values[inner], rise)
        if point is None:
            return End(float(values[outer, 0]), UNDECIDED)
        slope = (point.slope if point.slope > 0 else rise) / (values[inner, 0] - values[outer, 0])
        return End(float(point.values[0]), point.kind, side, point._replace(slope=float(slope)))

    changes = np.flatnonzero(np.diff(np.pad(heights >= 0, 1))).tolist()
    ends = yield from together(
        end(i - 1, i) if rank % 2 else end(i, i - 1) for rank, i in enumerate(changes)
    )
    return list(zip(ends[::2], ends[1::2], strict=True))
