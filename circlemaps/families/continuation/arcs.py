"""Whether an orbit exists, where φ both jumps and reverses order, as with a refractory period.

There `G(x) = φⁿ(x) - x - m` can take both signs and have no zero. Cut the circle into *arcs* whose
orbits pass each jump of φ on the same side. G is continuous on an arc, so an orbit exists if and
only if the *depth*, the greatest `min(sup G, -inf G)` of any arc, is not negative.

An orbit can die only at a *crest*: a smooth extreme of G, or a brink of a jump of φ itself. For an
orbit that meets any other end of an arc has a later spike on such a brink, and may be started from
there. So only the jumps of φ are located, and never the far more crowded ones of φⁿ.
"""

import math
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from circlemaps.families.continuation.edge_kinds import GRAZING, SADDLE_NODE, Classifier
from circlemaps.families.continuation.family import LATE, Family
from circlemaps.families.continuation.jump_finder import CELL, FLICKER, GRID, SIXTEENTHS, breaks
from circlemaps.families.continuation.level_roots import Search, root
from circlemaps.families.continuation.levels import MOST_MISS, Path, Point
from circlemaps.families.continuation.peaks import Peak
from circlemaps.families.continuation.tasks import Task, ask
from circlemaps.support.arrays import Floats

_INWARDS = np.geomspace(FLICKER, 2 * CELL, 30)  # the distances from a brink at which G is sampled
_BEYOND = np.array([1, 2])  # the nodes that are sampled again a turn later, to close the circle
_MOST_CRESTS = 16  # of one sight. Where G is level, rounding makes hundreds.
_MOST_CLIMBS = 14  # rounds, from two cells to a double's rounding
_SECOND_JUMP = 0.25  # in periods: more than φ moves between samples beside a tangent spike
_ELEMENTS = 2**18  # in any one working array
# A spike that only just happens has half a double's digits: beside its brink, G varies as a square
# root. Its error is then sqrt(1e-15 / FLICKER) of what it varies over the distance FLICKER.
_TANGENT_RISE, _TANGENT_BLUR = 1e3 * FLICKER, 1e-3
_ROUGHNESS = 3e-8  # the same error, where G varies too little to show the square root
_LEAST_DEPTH = 1e-7  # of an orbit that is clearly another than the one which is dying
# For one zero of a crest: secants take fewer than the first unless G is rough, and a search that
# takes more than the second is closing in on a jump.
_USUAL_SIGHTS, _MOST_SIGHTS = 8, 36
_FURTHEST_CREST = 0.15  # in periods, of phase and height together, from where one was last seen
_LEAST_BLUR = 1e-16  # the spacing of doubles just below the phase 1
# The answers of `is_cut_up`, which is asked again for each number of spikes.
_CUT_UP: WeakKeyDictionary[Family, dict[bytes, bool]] = WeakKeyDictionary()


class Crest(NamedTuple):
    """A local maximum of `side * G` on an arc. An orbit lies beside it if its height is over 0."""

    height: float
    phase: float
    blur: float  # of the phase; 0 at a brink
    side: int


class Sight(NamedTuple):
    """What G shows at one value of the parameters."""

    depth: float  # NaN where the model is undefined
    is_late: bool  # whether G is positive at most phases
    crests: list[Crest]  # those nearest to zero, the nearest first


class Arcs:
    """G for one `n`, arc by arc."""

    def __init__(self, classifier: Classifier) -> None:
        self.classifier, self.family = classifier, classifier.family
        self.spikes, self.noise = classifier.spikes, 4 * classifier.noise

    def sight(self, values: Floats, cycles: int) -> Task[Sight]:
        return ask(self._sights, values, cycles)

    def point(self, values: Floats, cycles: int, crest: Crest) -> Task[Point]:
        """The point of an edge at which this crest has no height."""
        kind, relief = yield from ask(
            self.classifier.natures, values, cycles, 0, crest.phase, crest.blur
        )
        kind = GRAZING if kind == SADDLE_NODE and not crest.blur else kind
        return Point(values, 0, math.nan, crest.phase, kind, relief, crest.blur)

    def _sights(self, values: Floats, cycles: Floats) -> list[Sight]:
        distinct, which = np.unique(values, axis=0, return_inverse=True)
        found: dict[int, Sight] = {}
        size = _ELEMENTS // (4 * len(GRID))
        for first in range(0, len(distinct), size):
            points = self.family.points(distinct[first : first + size])
            asked = np.flatnonzero(which.ravel() // size == first // size)
            rows = which.ravel()[asked] - first
            samples = (x[rows] for x in self._samples(points))
            sights = self._read(points[rows], cycles[asked], *samples)
            found.update(zip(asked.tolist(), sights, strict=True))
        return [found[i] for i in range(len(values))]

    def _samples(self, points: Floats) -> tuple[Floats, Floats, np.ndarray, np.ndarray]:
        """Rising phases; `φⁿ(x) - x`; which are brinks; which share an arc with the next."""
        advances, brinks, beside = breaks(self.family, points)
        count, cuts = len(points), brinks[:, :, 1].T[:, :, None]
        near = (brinks[..., None] + np.outer([-1, 1], _INWARDS)).reshape(count, -1)
        grid = np.tile(np.append(GRID, GRID[_BEYOND] + 1), (count, 1))
        phases = np.hstack([grid, near, brinks.reshape(count, -1)])
        parts = [advances, advances[:, _BEYOND], near, beside.reshape(count, -1)]
        if near.size:
            parts[2] = self.family.advance(points, near, 1, 0)
        order = np.argsort(phases, axis=1, kind="stable")
        is_brink = order >= grid.shape[1] + near.shape[1]
        phases, step = (np.take_along_axis(x, order, 1) for x in (phases, np.hstack(parts)))
        is_brink &= ~np.isnan(phases)
        total, is_joined = 0 * phases, np.ones((count, phases.shape[1] - 1), bool)
        for spike in range(self.spikes):
            times = phases + total
            if spike:
                step = self.family.advance(points, np.where(total < LATE, times % 1, np.nan), 1, 0)
            ways = times - cuts
            is_joined &= np.diff(np.nansum(np.floor(ways), axis=0)) == 0
            # A cell may hold a second jump beside the one that was found, as near silence.
            row, column = np.nonzero(is_joined & ~(abs(np.diff(step)) < _SECOND_JUMP))
            ways = ways[:, row, column]
            is_joined[row, column] = ~(abs(ways - ways.round()) < CELL).any(axis=0)
            total = np.where(total >= LATE, total, np.where(step >= LATE, step, total + step))
        total[total > 1.5 * LATE] = np.nan
        return phases, total, is_brink, is_joined & (np.maximum(total[:, 1:], total[:, :-1]) < LATE)

    def _read(self, points: Floats, cycles: Floats, *samples: np.ndarray) -> list[Sight]:
        phases, total, is_brink, is_joined = samples
        misses, rows = total - cycles[:, None], np.arange(len(points))
        rises = np.full((len(points), phases.shape[1] + 1), np.nan)
        rises[:, 1:-1] = np.where(is_joined, np.diff(misses), np.nan)
        before, after = rises[:, :-1], rises[:, 1:]
        bend = np.where(is_brink, np.nan_to_num(before), before)
        bend = bend - np.where(is_brink, np.nan_to_num(after), after)  # positive at a maximum
        is_crest = (is_brink | (before * after <= 0)) & (misses < LATE / 2)
        is_tangent = is_brink & (abs(bend) > _TANGENT_RISE)
        misses[is_tangent & (abs(misses) < np.minimum(_TANGENT_BLUR * abs(bend), MOST_MISS))] = 0

        ranked = np.where(is_crest, abs(misses), np.inf)
        columns = np.argsort(ranked, axis=1)[:, :_MOST_CRESTS]
        row, rank = np.nonzero(ranked[rows[:, None], columns] < np.inf)
        column = columns[row, rank]
        side, phase = np.where(bend[row, column] < 0, -1, 1), phases[row, column]
        blur = np.where(is_brink[row, column], 0, CELL)
        # A summit is less above its highest sample than the bend there. Only low ones matter.
        is_low = abs(misses[row, column]) < 16 * abs(bend[row, column])
        if len(low := np.flatnonzero(is_low & (blur > 0))):
            i, j = row[low], column[low]
            around = phases[i[:, None], j[:, None] + (-1, 1)]
            top, phase[low], blur[low] = self._climb(points[i], cycles[i], side[low], around)
            misses[i, j] = np.where(np.isnan(top), misses[i, j], top)
        crests: list[list[Crest]] = [[] for _ in rows]
        fields = (side * misses[row, column], phase, blur, side)
        is_level = abs(bend[row, column]) <= self.noise
        for i, level, *crest in zip(*(x.tolist() for x in (row, is_level, *fields)), strict=True):
            crests[i].append(own := Crest(*crest))
            if level:  # it serves for either side
                crests[i].append(own._replace(height=-own.height, side=-own.side))

        starts = np.flatnonzero(np.hstack([np.ones((len(rows), 1), bool), ~is_joined]))
        top, bottom = (f.reduceat(misses.ravel(), starts) for f in (np.fmax, np.fmin))
        firsts = np.searchsorted(starts, rows * phases.shape[1])
        depths = np.fmax.reduceat(np.minimum(top, -bottom), firsts)
        depths[depths < -LATE / 2] = -LATE
        is_late = (misses > 0).sum(axis=1) > (misses < 0).sum(axis=1)
        return [
            Sight(depth, late, sorted(found, key=lambda crest: abs(crest.height)))
            for depth, late, found in zip(depths.tolist(), is_late.tolist(), crests, strict=True)
        ]

    def _climb(
        self, points: Floats, cycles: Floats, side: Floats, around: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """G at the summit of `side * G` between two phases, with its phase and the blur of that.

        G is NaN where the climb met a jump: two of them may lie between neighbouring samples.
        """
        rows = np.arange(len(points))
        for _ in range(_MOST_CLIMBS):
            tried = around[:, :1] + np.diff(around) * SIXTEENTHS
            found = side[:, None] * self.family.advance(points, tried, self.spikes, cycles)
            best = np.fmax(found, -np.inf).argmax(axis=1)
            around = tried[rows[:, None], (best[:, None] + (-1, 1)).clip(0, 16)]
            spread = np.ptp(found, axis=1)
            if not (spread > 16 * self.noise).any():
                break
        top = np.where(spread < MOST_MISS, side * found[rows, best], np.nan)
        return top, tried[rows, best], np.maximum(around[:, 1] - around[:, 0], _LEAST_BLUR)


def is_cut_up(family: Family, values: Floats) -> bool:
    """Whether φ jumps at any of these values."""
    known, key = _CUT_UP.setdefault(family, {}), values.tobytes()
    if key not in known:
        with np.errstate(all="ignore"):
            known[key] = bool(breaks(family, family.points(values)).brinks.size)
    return known[key]


class Ridge:
    """The height of one crest, followed as the parameters move.

    Its zeros are an edge of the tongue for as long as no other orbit exists. Which side of G that
    takes says nothing of which edge it is, as φ may reverse order along the orbit.
    """

    def __init__(self, arcs: Arcs, cycles: int, crest: Crest) -> None:
        self._arcs, self._cycles, self._crest = arcs, cycles, crest
        self.family, self.noise = arcs.family, arcs.noise

    def _nearest(self, sight: Sight, phase: float) -> Peak:
        """The crest nearest to a phase. Of the two brinks of a jump, that is the lower in size.

        A crest may vanish just beside its edge, as its jump closes up. The depth then stands in.
        """
        gap, crest = min(
            (
                (abs((crest.phase - phase + 0.5) % 1 - 0.5) + abs(crest.height), crest)
                for crest in sight.crests
                if crest.side == self._crest.side
            ),
            default=(math.inf, self._crest),
        )
        is_level = abs(abs(crest.height) - abs(sight.depth)) < 16 * self.noise  # as at a tip
        if gap < _FURTHEST_CREST or (is_level and gap < math.inf):
            return Peak(*crest[:3])
        return Peak(sight.depth, math.nan, 0)

    def survey(self, values: Floats) -> Task[Peak]:
        sight = yield from self._arcs.sight(values, self._cycles)
        return self._nearest(sight, self._crest.phase)

    def solve(self, path: Path, search: Search, phase: float) -> Task[Point | None]:
        depths: dict[float, float] = {}

        def follow(at: float) -> Task[Peak]:
            if len(depths) >= _MOST_SIGHTS:
                return Peak(math.nan, phase, 0)
            sight = yield from self._arcs.sight(path(at), self._cycles)
            depths[at], peak = sight.depth, self._nearest(sight, phase)
            is_rough = len(depths) > _USUAL_SIGHTS and abs(peak.height) < _ROUGHNESS
            return peak._replace(height=0) if is_rough else peak

        found = yield from root(follow, search, self.noise)
        if found is None or math.isnan(found.peak.phase):
            return None
        miss = abs(found.peak.height)
        if miss > MOST_MISS or depths[found.at] > _LEAST_DEPTH + 100 * miss:
            return None
        crest = Crest(*found.peak, self._crest.side)
        point = yield from self._arcs.point(path(found.at), self._cycles, crest)
        return point._replace(at=found.at, slope=found.slope)
