"""The stretches of one parameter over which a locking holds."""

from typing import NamedTuple

import numpy as np

from circlemaps.families.continuation.closing import Closing, Last
from circlemaps.families.continuation.family import Family
from circlemaps.families.continuation.kinds import GRAZING, NEUTRAL, SADDLE_NODE, Classifier
from circlemaps.families.continuation.levels import Point, Summit, between, signs
from circlemaps.families.continuation.peaks import Landscape
from circlemaps.families.continuation.tasks import Task, together
from circlemaps.maps.bisection import EPSILON
from circlemaps.model.values import Floats

CUT, UNDECIDED = "cut", "undecided"
_NODES = 65


class End(NamedTuple):
    value: float
    kind: str
    side: int = 0
    point: Point | None = None  # whose slope is by the parameter


Span = tuple[End, End]


class Scan:
    """A first look at all the lockings of `spikes` spikes, on a grid of values."""

    def __init__(self, family: Family, spikes: int, values: Floats) -> None:
        self.landscape = Landscape(family, spikes)
        self.values, self.classifier = values, Classifier(self.landscape)
        found = self.landscape.outline(values.reshape(-1, values.shape[-1]))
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


def spans(scan: Scan, cycles: int) -> Task[list[Span]]:
    """Where both of the tongue's levels are positive, in increasing order."""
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
                found += _with_orbits(scan, cycles, low, high)
    joined: list[Span] = []
    for low, high in sorted(found, key=lambda span: span[0].value):
        if joined and low.value <= joined[-1][1].value:  # an orbit led from one to the other
            low, earlier = joined.pop()
            high = max(high, earlier, key=lambda end: end.value)
        joined.append((low, high))
    return joined


def _with_orbits(scan: Scan, cycles: int, low: End, high: End) -> list[Span]:
    """The parts of a span in which orbits close: all of it, unless the map jumps downwards."""
    family, spikes = scan.landscape.family, scan.landscape.spikes
    if not scan.landscape.has_gaps or family.is_monotone or low.value == high.value:
        return [(low, high)]
    closing, width = Closing(family, spikes, cycles), high.value - low.value
    margin = max(1e-7 * width, 1e3 * _rounding(scan, low, high))
    inside = np.linspace(low.value, high.value, 35)[1:-1]
    is_smooth = {low.kind, high.kind} <= {SADDLE_NODE, CUT}
    if width < margin or (is_smooth and np.isfinite(closing.phases(inside)).all()):
        return [(low, high)]

    def end(last: Last, bound: End) -> End:
        if bound.kind != UNDECIDED and abs(last.value - bound.value) <= margin:
            return bound
        if last.value in (family.low[0], family.high[0]):
            return End(last.value, CUT)
        values, phase = np.array([[last.value]]), np.array([last.phase])
        with np.errstate(all="ignore"):
            ((kind, _),) = scan.classifier.natures(
                values, np.array([cycles]), 0 * phase, phase, 0 * phase
            )
            multiplier = family.orbits(family.points(values), phase[:, None], spikes)[1].prod()
        around = values + margin * np.array([[-1], [1]])
        if np.isnan(scan.landscape.outline(around)[0]).any():  # the model ends, not the orbit
            kind = UNDECIDED
        elif kind == SADDLE_NODE and abs(multiplier - 1) > 0.01:
            kind = GRAZING
        return End(last.value, kind)

    found = [(end(a, low), end(b, high)) for a, b in closing.stretches(low.value, high.value)]
    for bound in (low, high):  # an orbit closes at a level's zero, if perhaps nowhere beside it
        is_met = any(a.value - margin <= bound.value <= b.value + margin for a, b in found)
        if bound.point is not None and not is_met:
            found.append((bound, bound))
    return found or [(End((low.value + high.value) / 2, UNDECIDED), high)]


def _rounding(scan: Scan, *ends: End) -> float:
    """How far rounding may have moved these edges."""
    slopes = [abs(end.point.slope) for end in ends if end.point]
    shift = scan.landscape.noise / min(slopes or [np.inf])
    return 64 * float(EPSILON * abs(ends[0].value) + shift)


def _positive(scan: Scan, cycles: int, side: int) -> Task[list[Span]]:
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
