"""The edges of a tongue in a plane, where the map jumps downwards.

There `G(x) = φⁿ(x) - x - m` can take both signs and have no zero. Cut the circle at the jumps of
G: an orbit exists if and only if G takes both signs on one *arc*, that is, where the greatest
`min(sup G, -inf G)` of any arc is not negative.
"""

import math

import numpy as np

from circlemaps.families.continuation.family import LATE, Family
from circlemaps.families.continuation.kinds import GRAZING, SADDLE_NODE, Classifier
from circlemaps.families.continuation.levels import MOST_MISS, Path, Point
from circlemaps.families.continuation.peaks import Landscape, Peak
from circlemaps.families.continuation.roots import Search, root
from circlemaps.families.continuation.tasks import Task, ask
from circlemaps.model.values import Floats

_SIXTEENTHS = np.linspace(0, 1, 17)
_ROUNDS = 11  # of sixteenths, from a cell of the grid to a double's rounding
_INWARDS = np.append(0, np.geomspace(1e-11, 1, 19))  # from a brink, in cells
_LEAST_JUMP = 1e-5
# This near a jump, rounding may put a phase on either side of it. Later rounds go by G's value.
_FLICKER, _SURE_ROUNDS = 1e-9, 5
_TANGENT_BLUR = 3e-8  # the time of a spike that only just happens has half a double's digits


class Arcs:
    """G for one `n`, arc by arc."""

    def __init__(self, landscape: Landscape) -> None:
        self.family, self.spikes = landscape.family, landscape.spikes
        count = min(512 * self.spikes, 4096)
        self._grid, self._cell = (np.arange(count + 1) + 0.382) / count, 1 / count

    def _misses(self, points: Floats, phases: Floats, cycles: Floats) -> Floats:
        found = self.family.advance(points, phases, self.spikes, cycles)
        return np.nan_to_num(found, nan=2 * LATE)

    def jumps(self, points: Floats, cycles: Floats) -> tuple[Floats, np.ndarray, Floats, Floats]:
        """G on the grid. Then for each jump its row, its two brinks, and G at those."""
        misses = self._misses(points, np.tile(self._grid, (len(points), 1)), cycles)
        steps = abs(np.diff(misses))
        is_steepest = (steps >= np.roll(steps, 1, 1)) & (steps >= np.roll(steps, -1, 1))
        row, cell = np.nonzero((is_steepest & (steps > 4 * self._cell)) | (steps > 0.1))
        more, slits = self._slits(points, cycles, misses)
        row, brinks = np.append(row, more), np.vstack([self._grid[cell[:, None] + (0, 1)], slits])
        beside = np.zeros((len(row), 2))
        for count in range(_ROUNDS * bool(len(row))):
            tried = brinks[:, :1] + np.diff(brinks) * _SIXTEENTHS
            found = self._misses(points[row], tried, cycles[row])
            is_after = abs(found - beside[:, 1:]) < abs(found - beside[:, :1])
            scores = abs(np.diff(found)) if count < _SURE_ROUNDS else is_after[:, 1:]
            pair = scores.argmax(axis=1)[:, None] + (0, 1)
            brinks, beside = (np.take_along_axis(x, pair, 1) for x in (tried, found))
        jumps = np.flatnonzero(abs(beside[:, 1] - beside[:, 0]) > _LEAST_JUMP)
        jumps = jumps[np.lexsort((brinks[jumps, 0] % 1, row[jumps]))]
        jumps = jumps[np.diff(2 * row[jumps] + brinks[jumps, 0] % 1, prepend=-1) > _FLICKER]
        return misses, row[jumps], brinks[jumps], beside[jumps]

    def _slits(self, points: Floats, cycles: Floats, misses: Floats) -> tuple[np.ndarray, Floats]:
        """Rows, and stretches that each hold one end of an arc that is narrower than a cell.

        Such an arc opens where φⁿ turns: from there the voltage comes nearest to a new crossing.
        """
        rises = np.diff(misses + self._grid)
        before = np.roll(rises, 1, axis=1)
        is_gentle = (np.maximum(abs(rises), abs(before)) < 0.1) & (misses[:, :-1] < LATE / 2)
        row, node = np.nonzero((rises * before < 0) & is_gentle & (abs(rises - before) > 1e-12))
        sign, centre = np.sign(before[row, node])[:, None], self._grid[node, None]
        phase, width, drop = centre, self._cell, np.zeros(len(row))
        for _ in range(4 * bool(len(row))):
            tried = phase + width * (2 * _SIXTEENTHS - 1)
            found = self._misses(points[row], tried, cycles[row])
            best = (sign * (found + tried)).argmax(axis=1)[:, None]
            phase, width = np.take_along_axis(tried, best, 1), width / 8
            drop = abs(np.take_along_axis(found, best, 1)[:, 0] - misses[row, node])
        ends = np.hstack([centre - self._cell, phase, phase, centre + self._cell])[drop > 0.1]
        return np.repeat(row[drop > 0.1], 2), ends.reshape(-1, 2)

    def heights(self, values: Floats, cycles: Floats, side: Floats) -> list[Peak]:
        """The level where `sup(side * G)` is the lesser of the two summits, and elsewhere that.

        So each side has one edge of the tongue, and keeps its sign beyond the other. The blur is 0
        at a brink.
        """
        points = self.family.points(values)
        misses, row, brinks, beside = self.jumps(points, cycles)
        away = _INWARDS * self._cell
        near = np.hstack([brinks[:, :1] - away, brinks[:, 1:] + away])
        found = self._misses(points[row], near, cycles[row]) if len(row) else near
        own, other = (np.repeat(x, len(away), axis=1) for x in (beside, beside[:, ::-1]))
        is_astray = (abs(found - other) < abs(found - own)) & np.tile(away < _FLICKER, 2)
        found = np.where(is_astray, own, found)
        peaks, around, signs = np.zeros((len(points), 3)), np.zeros((len(points), 2)), 0.0 * side
        for i in range(len(points)):
            phases = np.append(self._grid[:-1], near[row == i])
            heights = np.append(misses[i, :-1], found[row == i])
            signed = side[i] * heights[heights < 1.5 * LATE]
            if not len(signed):
                peaks[i, 0] = np.nan
            elif signed.max() > -signed.min():
                peaks[i, 0] = signed.max()
            else:
                peaks[i, :2], around[i], signs[i] = self._limit(phases, heights, brinks[row == i])
        if len(inner := np.flatnonzero(signs)):
            peaks[inner] = self._climb(points[inner], cycles[inner], signs[inner], around[inner])
        return list(map(Peak._make, peaks.tolist()))

    def _limit(
        self, phases: Floats, misses: Floats, brinks: Floats
    ) -> tuple[tuple[float, float], Floats, int]:
        """The extreme that limits the best arc: its height and phase, and how to climb to it.

        That is the phases on either side, and the sign of G to climb. At a brink, the sign is 0.
        """
        origin = self._grid[0]
        phases, cuts = (np.where(x < origin, x + 1, x) for x in (phases, brinks[:, 1]))
        phases, cuts = (np.where(x >= origin + 1, x - 1, x) for x in (phases, cuts))
        phases, order = np.unique(phases, return_index=True)
        starts = np.sort(np.searchsorted(phases, cuts))
        first = int(starts[0]) if len(starts) else 0
        phases = np.append(phases[first:], phases[:first] + 1)
        misses = np.roll(misses[order], -first)
        starts = np.unique(np.append(starts - first, 0))
        top, bottom = np.maximum.reduceat(misses, starts), np.minimum.reduceat(misses, starts)
        arc = int(np.minimum(top, -bottom).argmax())
        sign = 1 if top[arc] < -bottom[arc] else -1
        start, stop = np.append(starts, len(phases))[arc : arc + 2]
        best = start + int((sign * misses[start:stop]).argmax())
        height, phase = sign * misses[best], phases[best]
        if not len(cuts):
            return (height, phase), phase + np.array([-1, 1]) * self._cell, sign
        room = np.minimum(phases[start:stop] - phases[start], phases[stop - 1] - phases[start:stop])
        if room[best - start] > 4 * _FLICKER:
            return (height, phase), phases[[best - 1, best + 1]], sign
        near = misses[start:stop][abs(phases[start:stop] - phase) < _FLICKER]
        is_tangent = np.ptp(near) > 1e3 * _FLICKER
        return (0 if is_tangent and abs(height) < _TANGENT_BLUR else height, phase), phases[:2], 0

    def _climb(self, points: Floats, cycles: Floats, sign: Floats, around: Floats) -> Floats:
        rows = np.arange(len(points))
        for _ in range(_ROUNDS + 3):
            tried = around[:, :1] + np.diff(around) * _SIXTEENTHS
            found = sign[:, None] * self._misses(points, tried, cycles)
            best = found.argmax(axis=1)
            around = np.take_along_axis(tried, (best[:, None] + (-1, 1)).clip(0, 16), 1)
            if np.ptp(found, axis=1).max() < 1e-14:
                break
        blur = np.maximum(around[:, 1] - around[:, 0], 1e-16)
        return np.column_stack([found[rows, best], tried[rows, best], blur])


def jumps_down(family: Family, values: Floats) -> bool:
    """Whether φ is out of order in this family, and jumps downwards at any of these values."""
    landscape = Landscape(family, 1)
    if not landscape.has_gaps or family.is_monotone:
        return False
    with np.errstate(all="ignore"):
        beside = Arcs(landscape).jumps(family.points(values), np.zeros(len(values)))[3]
    return bool(((beside[:, 1] < beside[:, 0]) & (beside[:, 0] < LATE / 2)).any())


class Brink:
    """The level whose zeros are one edge of a tongue."""

    def __init__(self, arcs: Arcs, cycles: int, side: int, classifier: Classifier) -> None:
        self._arcs, self._cycles, self._side, self._classifier = arcs, cycles, side, classifier
        self.family, self.noise = arcs.family, classifier.noise

    def survey(self, values: Floats) -> Task[Peak]:
        return ask(self._arcs.heights, values, self._cycles, self._side)

    def solve(self, path: Path, search: Search, phase: float = math.nan) -> Task[Point | None]:
        found = yield from root(lambda at: self.survey(path(at)), search, self.noise)
        if found is None or abs(found.peak.height) > MOST_MISS:
            return None
        values, (_, phase, blur) = path(found.at), found.peak
        kind, relief = yield from ask(
            self._classifier.natures, values, self._cycles, 0, phase, blur
        )
        kind = GRAZING if kind == SADDLE_NODE and not blur else kind
        return Point(values, found.at, found.slope, phase, kind, relief, blur)
