"""Pseudo-arclength continuation of the zeros of a level, in the unit box.

Each step looks for the next zero on a circle around the last. Unlike the usual normal to the
tangent, a circle meets the curve however sharply it turns, so folds and corners need no special
care. Curves run with the level's positive side on their left.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from circlemaps.families.continuation.edge_kinds import NEUTRAL
from circlemaps.families.continuation.level_roots import Search
from circlemaps.families.continuation.levels import LevelFunction, Path, Point, between
from circlemaps.families.continuation.tasks import Task, together
from circlemaps.support.arrays import Floats
from circlemaps.support.bisection import EPSILON

GRID = np.stack(np.meshgrid(*2 * [np.linspace(0, 1, 17)], indexing="ij"), axis=-1)
"""The places at which signs are compared, to find every curve that passes between two of them."""

BEND = 6e-4  # the most that a step may have of its length times its turn, in radians
"""The most that a step's length times its turn may be. A chord strays by an eighth of that."""

# Lengths are in the unit box. A curve that needs a shorter step, or more steps, is lost.
LONGEST_STEP, SHORTEST_STEP, MOST_STEPS = 1 / 30, 1e-6, 2000
_MARK_WIDTH = 1e-8  # to which a change in the kind of an edge is located
_MOST_SWITCHES = 24
_GOLDEN = (5**0.5 - 1) / 2
FIRST_STEP = 2e-3  # short, since the curvature is not yet known; later steps adapt to it
TINY = 1e-300  # keeps a divisor from being zero
_LEAST_BEND = 1e-30  # likewise, on a straight stretch
_LEAST_PROGRESS = 1e-3  # of a step from the border: a shorter chord has not left its start
_PINCH = 1e-4  # a dip of the relief to this share of its neighbours' is taken to reach zero
# Within this share of the first gap from a pinch, the relief is as small a share of what it was, or
# at worst the square root of that. If it is still twice as high, the dip is only a step of it.
_CLOSE_IN, _STILL_HIGH = 1e-2, 0.2
_AT_BORDER = 1e-13  # room for the rounding of a place that is converted to values and back
_DIP = 0.75  # a least relief below this share of its higher neighbour's is searched for a pinch


@dataclass
class Trace:
    points: list[Point]
    marks: list[tuple[str, Point]] = field(default_factory=list)


class Traced(NamedTuple):
    """Curves, and the values near which one was seen but could not be started."""

    branches: list[Trace]
    missed: list[Floats]


class Tracer:
    def __init__(self, level: LevelFunction) -> None:
        self.level, self.family = level, level.family
        low, high = self.family.low, self.family.high
        self._rounding = EPSILON * float((np.maximum(-low, high) / (high - low)).min() + 1)

    def place(self, point: Point) -> Floats:
        return self.family.places(point.values)

    def branches(self, heights: Floats) -> Task[Traced]:
        """The curves between the nodes of `GRID`, at which the level has these heights."""
        found = Traced([], [])
        lines: list[Floats] = []
        for outer, inner in _crossings(heights):
            ends = GRID[outer], GRID[inner]
            if any(_crosses(line, *ends) for line in lines):
                continue
            rise = heights[inner] - heights[outer]
            outside, inside = map(self.family.values, ends)
            seed = yield from between(self.level, outside, inside, rise)
            if seed is None:
                found.missed.append((outside + inside) / 2)
                continue
            if any(distance(line, self.place(seed)) < 2 * BEND for line in lines):
                continue
            across = ends[1] - ends[0]
            seed = seed._replace(slope=seed.slope / math.hypot(*across))
            branch = yield from self.through(seed, math.atan2(across[1], across[0]) - math.pi / 2)
            if len(branch.points) > 1:
                found.branches.append(branch)
                lines.append(np.array([self.place(point) for point in branch.points]))
            elif not _borders(self.place(seed)):
                found.missed.append(seed.values)
        yield from together(map(self.mark, found.branches))
        return found

    def through(self, seed: Point, heading: float) -> Task[Trace]:
        """The curve through a point, which it leaves within a right angle of this heading."""
        ahead, end = yield from self._follow(seed, heading, 1)
        behind, start = list[Point](), end
        if end != "closed":
            behind, start = yield from self._follow(seed, heading + math.pi, -1)
        points = [*reversed(behind), seed, *ahead]
        ends = (start, points[0]), (end, points[-1])
        return Trace(points, [(why, point) for why, point in ends if why == "lost"])

    def _follow(self, seed: Point, heading: float, hand: int) -> Task[tuple[list[Point], str]]:
        """The points after `seed`, and why they end. `hand` is -1 to go backwards."""
        points, last, step, curvature, length = list[Point](), seed, FIRST_STEP, 0.0, 0.0
        here = origin = self.place(seed)
        has_failed = False
        if _exit(here, _direction(heading).round()) == 0:
            return [], "border"
        for _ in range(MOST_STEPS):
            if step < SHORTEST_STEP:
                break
            limit = min(2 * BEND / step, 3.1) if points else 1.57
            is_inside = not _borders(here)
            path = self._circle(here, step, heading, hand)
            guess = min(max(curvature * step, -limit / 2), limit / 2)
            search = Search(guess, -limit, limit, last.slope * step, self._rounding / step)
            point = yield from self.level.solve(path, search, last.phase)
            chord = np.zeros(2) if point is None else self.place(point) - here
            if point is None or (not is_inside and math.hypot(*chord) < _LEAST_PROGRESS * step):
                has_failed, step = True, step / 3
                continue
            bend = abs(point.at) * step if points else 0
            if bend > BEND:
                step *= 0.7 * (BEND / bend) ** 0.5
                continue
            last, there = point._replace(slope=point.slope / step), here + chord
            curvature = point.at / step if points and abs(point.at) < 0.5 else 0
            points.append(last)
            length += math.hypot(*chord)
            if _borders(there) - _borders(here):
                return points, "border"
            is_back = length > 4 * max(step, BEND) and math.dist(here, origin) < step + BEND
            if is_back and distance(np.array([here, there]), origin) < BEND:
                return [*points[:-1], seed], "closed"
            here, heading = there, math.atan2(chord[1], chord[0])
            # Just after a failure the curve may be about to end, and a longer step would fail too.
            growth, has_failed = 1 if has_failed else 3, False
            step = min(step * min(0.8 * (BEND / (bend + _LEAST_BEND)) ** 0.5, growth), LONGEST_STEP)
        # A model may degenerate at the border, as a pulse does when its width comes to nothing.
        return points, "border" if points and _exit(
            here, _direction(heading)
        ) < BEND / 8 else "lost"

    def _circle(self, centre: Floats, radius: float, heading: float, hand: int) -> Path:
        """The values on a circle, by the turn from a heading. The box cuts the circle short."""
        (x, y), is_inside = centre.tolist(), not _borders(centre)
        is_clear = min(x, y, 1 - x, 1 - y) > radius + 2 * _AT_BORDER

        def path(turn: float) -> Floats:
            angle, reach = heading + hand * turn, radius
            if is_inside and not is_clear:
                reach = min(radius, _exit(centre, _direction(angle)))
            place = [x + math.cos(angle) * reach, y + math.sin(angle) * reach]
            for axis, _ in () if is_clear else _borders(place):
                place[axis] = round(place[axis])
            return self.family.values(np.array(place, float))

        return path

    def _beside(self, first: Point, second: Point, fraction: float) -> Task[Point | None]:
        """The point of the curve that is level with this fraction of a chord."""
        start, chord = self.place(first), self.place(second) - self.place(first)
        middle, length = start + fraction * chord, math.hypot(*chord)
        if not length:
            return first
        normal, reach = np.array([-chord[1], chord[0]]) / length, min(4 * length, 4 * BEND)
        return (
            yield from self.level.solve(
                lambda at: self.family.values((middle + at * normal).clip(0, 1)),
                Search(0, -reach, reach, first.slope, self._rounding),
                (first if fraction < 0.5 else second).phase,
            )
        )

    def mark(self, branch: Trace) -> Task[None]:
        """Find the tips and pinches, and the points at which the kind changes."""
        points = branch.points
        relief = np.array([point.relief for point in points])
        branch.marks += [("tip", end) for end in (points[0], points[-1]) if end.kind == NEUTRAL]
        decided = [i for i, point in enumerate(points) if point.kind != NEUTRAL]
        pinches = []
        for before, after in pairwise(decided):
            if after > before + 1:
                pinches.append(min(points[before:after], key=lambda point: point.relief))
        dips = [
            i
            for i in range(1, len(points) - 1)
            if relief[i - 1] > relief[i] <= relief[i + 1]
            and relief[i] < _DIP * relief[i - 1 : i + 2].max()
            and NEUTRAL not in {point.kind for point in points[i - 1 : i + 2]}
        ]
        found = yield from together(self._pinch(*points[i - 1 : i + 2]) for i in dips)
        for i, (is_after, pinch) in reversed(list(zip(dips, found, strict=True))):
            if pinch is not None:
                points.insert(i + is_after, pinch)
                pinches.append(pinch)
        branch.marks += [("pinch", point) for point in pinches]
        changes = [i for i in range(1, len(points)) if differ(points[i - 1], points[i])]
        changes = changes[:_MOST_SWITCHES]
        pairs = yield from together(self._switch(*points[i - 1 : i + 1]) for i in changes)
        for i, pair in reversed(list(zip(changes, pairs, strict=True))):
            points[i:i] = [p for p in pair if p is not points[i - 1] and p is not points[i]]
            branch.marks.append(("switch", pair[1]))

    def _switch(self, before: Point, after: Point) -> Task[tuple[Point, Point]]:
        for _ in range(30):
            if math.dist(self.place(before), self.place(after)) < _MARK_WIDTH:
                break
            middle = yield from self._beside(before, after, 0.5)
            if middle is None or middle.kind == NEUTRAL:
                break
            before, after = (middle, after) if middle.kind == before.kind else (before, middle)
        return before, after

    def _pinch(self, before: Point, dip: Point, after: Point) -> Task[tuple[bool, Point | None]]:
        """The point near a dip at which all orbits close, if any, by golden sections."""
        first, scale, is_after = dip, max(before.relief, after.relief), None
        first_gap = max(math.dist(self.place(dip), self.place(end)) for end in (before, after))
        for _ in range(45):
            gaps = [math.dist(self.place(dip), self.place(end)) for end in (before, after)]
            if dip.kind == NEUTRAL or max(gaps) < _MARK_WIDTH / 10:
                break
            if dip.relief > 0.9 * max(before.relief, after.relief):  # the floor is not at zero
                break
            if max(gaps) < _CLOSE_IN * first_gap and dip.relief > _STILL_HIGH * scale:
                break
            goes_on = gaps[1] > gaps[0]
            chord = (dip, after, 1 - _GOLDEN) if goes_on else (before, dip, _GOLDEN)
            tried = yield from self._beside(*chord)
            if tried is None:
                break
            if tried.relief < dip.relief:
                is_after = goes_on if dip is first else is_after
                before, dip, after = (dip, tried, after) if goes_on else (before, tried, dip)
            else:
                before, after = (before, tried) if goes_on else (tried, after)
        is_pinch = dip.kind == NEUTRAL or dip.relief < _PINCH * scale
        return bool(is_after), dip._replace(kind=NEUTRAL) if is_pinch else None


def differ(one: Point, other: Point) -> bool:
    """Whether an edge changes kind between two points."""
    return one.kind != other.kind and NEUTRAL not in (one.kind, other.kind)


def _direction(angle: float) -> Floats:
    return np.array([math.cos(angle), math.sin(angle)])


def _borders(place: Iterable[float]) -> set[tuple[int, int]]:
    """The sides of the box that a place is at or beyond: each an axis, and 0 or 1."""
    return {
        (axis, int(x > 0.5)) for axis, x in enumerate(place) if x < _AT_BORDER or x > 1 - _AT_BORDER
    }


def _exit(place: Floats, direction: Floats) -> float:
    """How far a ray goes within the box."""
    return float(min(((d > 0) - x) / d for x, d in zip(place, direction, strict=True) if d))


def _crossings(heights: Floats) -> list[tuple[tuple[int, ...], tuple[int, ...]]]:
    """The neighbouring nodes of opposite signs, the negative one first. Borders come first."""
    found, rims = [], (0, len(heights) - 1)
    inside = set(map(tuple, np.argwhere(heights >= 0).tolist()))
    for i, j in np.argwhere(heights < 0).tolist():
        for inner in inside & {(i + 1, j), (i - 1, j), (i, j + 1), (i, j - 1)}:
            is_border = (i if i == inner[0] else j) in rims
            found.append((not is_border, j, (i, j), inner))
    return [pair[2:] for pair in sorted(found)]


def crossings(line: Floats, axis: int, value: float) -> Floats:
    """The other coordinate, wherever a broken line has this value on this axis."""
    before, after = line[:-1, axis] - value, line[1:, axis] - value
    i = np.flatnonzero((before * after <= 0) & (before != after))
    fraction = before[i] / (before[i] - after[i])
    return np.asarray(line[i, 1 - axis] * (1 - fraction) + line[i + 1, 1 - axis] * fraction)


def _crosses(line: Floats, one: Floats, other: Floats) -> bool:
    axis = int(one[1] == other[1])
    low, high = sorted((one[1 - axis], other[1 - axis]))
    found = crossings(line, axis, one[axis])
    return bool(((found >= low) & (found <= high)).any())


def distance(line: Floats, place: Floats) -> float:
    """From a place to a broken line."""
    chords, offsets = np.diff(line, axis=0), place - line[:-1]
    along = ((offsets * chords).sum(axis=1) / ((chords**2).sum(axis=1) + TINY)).clip(0, 1)
    return float(np.linalg.norm(offsets - along[:, None] * chords, axis=1).min())
