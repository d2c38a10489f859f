"""Where φ jumps, for many values of the parameters at once."""

from typing import NamedTuple

import numpy as np

from circlemaps.families.continuation.family import LATE, Family
from circlemaps.support.arrays import Floats

CELL = 1 / 512
GRID = (np.arange(513) + 0.382) * CELL
"""The phases at which φ is sampled: one turn, both ends included, off all round numbers."""

SIXTEENTHS = np.linspace(0, 1, 17)
FLICKER = 1e-9
"""This near a jump, rounding may put a phase on either side of it."""

_ROUNDS = 11  # of sixteenths, from a cell of the grid to a double's rounding
_SURE_ROUNDS = 5  # these stay wider than FLICKER; later ones go by the value of φ
_LEAST_JUMP = 1e-5  # a jump is born as a cube root, which rises nearly this much within rounding
_WIDE_JUMP = 0.1  # in periods: a cell in which φ moves this far is always searched
_AT_JUMP = 1e-4  # a curve of orbits is followed to 1e-6 of the box, and phases move faster
_LEAST_TURN = 1e-12  # in periods: a smaller second difference is the rounding of a flat stretch


class Breaks(NamedTuple):
    """`φ(x) - x`, in periods, on `GRID` and beside each jump. NaN pads the rows."""

    advances: Floats  # [point, node]
    brinks: Floats  # [point, jump, 2]: the last phase before the jump, and the first after it
    beside: Floats  # the advances at those


def breaks(family: Family, points: Floats) -> Breaks:
    """The jumps of φ at each of the engine's `points`. Falling silent counts as a jump."""
    advances = _advances(family, points, np.tile(GRID, (len(points), 1)))
    row, cell = np.nonzero(_may_hold_a_jump(np.diff(advances)))
    more, slits = _slits(family, points, advances)
    row, brinks = np.append(row, more), np.vstack([GRID[cell[:, None] + (0, 1)], slits])
    beside = np.zeros((len(row), 2))
    for count in range(_ROUNDS):
        if not len(row):
            break
        tried = brinks[:, :1] + np.diff(brinks) * SIXTEENTHS
        found = _advances(family, points[row], tried)
        if count < _SURE_ROUNDS:
            rises = np.diff(found)
            scores = abs(rises - np.sort(rises, axis=1)[:, 8:9])
        else:
            is_past = abs(found - beside[:, 1:]) < abs(found - beside[:, :1])
            scores = is_past[:, 1:].astype(np.float64)
        each, pair = np.arange(len(row))[:, None], scores.argmax(axis=1)[:, None] + (0, 1)
        brinks, beside = tried[each, pair], found[each, pair]
        is_jump = abs(beside[:, 1] - beside[:, 0]) > _LEAST_JUMP
        row, brinks, beside = row[is_jump], brinks[is_jump], beside[is_jump]
    order = np.lexsort((brinks[:, 0] % 1, row))
    order = order[np.diff(2 * row[order] + brinks[order, 0] % 1, prepend=-1) > FLICKER]
    row = row[order]
    rank = np.arange(len(row)) - np.searchsorted(row, row)
    padded = np.full((2, len(points), rank.max(initial=-1) + 1, 2), np.nan)
    padded[:, row, rank] = brinks[order], beside[order]
    return Breaks(advances, *padded)


def meets_a_jump(family: Family, values: Floats, phase: float, spikes: int) -> bool:
    """Whether one of these many spikes from a phase is at a jump of φ."""
    points = family.points(values[None])
    with np.errstate(all="ignore"):
        times = family.orbits(points, np.array([[phase]]), spikes)[0].ravel()
        gaps = np.subtract.outer(times, breaks(family, points).brinks.ravel())
        return bool((abs(gaps - gaps.round()) < _AT_JUMP).any())


def _advances(family: Family, points: Floats, phases: Floats) -> Floats:
    found = family.advance(points, phases, 1, 0)
    return np.where(np.isnan(found), 2 * LATE, found)


def _may_hold_a_jump(rises: Floats) -> np.ndarray:
    """The cells in which φ is steepest, or rises out of line with its rise in the cells nearby."""

    def nearby(values: Floats, cells: int) -> Floats:
        return np.maximum(np.roll(values, cells, 1), np.roll(values, -cells, 1))

    size = abs(rises)
    odd = abs(rises - (np.roll(rises, 1, 1) + np.roll(rises, -1, 1)) / 2)
    # A lone jump makes `odd` twice as large in its own cell as in the next, and leaves it unchanged
    # two cells away. The factors leave room for the curvature of φ.
    is_odd = (odd > _LEAST_JUMP) & (odd > 1.5 * nearby(odd, 1)) & (odd > 4 * nearby(odd, 2))
    return np.asarray(
        is_odd | ((size >= nearby(size, 1)) & (size > 4 * CELL)) | (size > _WIDE_JUMP)
    )


def _slits(family: Family, points: Floats, advances: Floats) -> tuple[np.ndarray, Floats]:
    """Rows, and stretches that each hold one of two jumps which are less than a cell apart.

    Such a pair is born where φ turns: from there the voltage comes nearest to a new crossing.
    """
    rises = np.diff(advances + GRID)
    before = np.roll(rises, 1, axis=1)
    is_gentle = (np.maximum(abs(rises), abs(before)) < _WIDE_JUMP) & (advances[:, :-1] < LATE / 2)
    row, node = np.nonzero((rises * before < 0) & is_gentle & (abs(rises - before) > _LEAST_TURN))
    sign, centre = np.sign(before[row, node])[:, None], GRID[node, None]
    phase, width, drop = centre, CELL, np.zeros(len(row))
    for _ in range(3 * bool(len(row))):
        tried = phase + width * np.linspace(-1, 1, 33)
        found = _advances(family, points[row], tried)
        best = np.arange(len(row)), (sign * (found + tried)).argmax(axis=1)
        phase, width, drop = tried[best][:, None], width / 16, found[best] - advances[row, node]
    is_slit = abs(drop) > _WIDE_JUMP
    ends = np.hstack([centre - CELL, phase, phase, centre + CELL])[is_slit]
    return np.repeat(row[is_slit], 2), ends.reshape(-1, 2)
