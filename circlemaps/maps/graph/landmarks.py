"""The places that decide the dynamics of maps that are not monotone: turning points and jumps.

This serves many maps at once, and looks less closely than `branches.py` does at one. A core that
knows its turning points is not sampled.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from circlemaps.errors import Error
from circlemaps.maps.graph.branches import graph_of
from circlemaps.maps.graph.order import SAMPLE_SEGMENTS, images
from circlemaps.maps.interface import MapCore
from circlemaps.maps.map import Map
from circlemaps.maps.sampling import in_chunks
from circlemaps.support.arrays import Floats, Indices, Truths
from circlemaps.support.status import Status

_ZOOM = np.linspace(-1, 1, 9)
_PHASE_SPACING = 1e-16  # that of doubles just below 1: a peak cannot be placed more finely
_BESIDE = 1e-9  # in periods: close to a jump, but clear of the flicker that rounding makes there
_LEAST_JUMP = 1e-4  # in periods: a rise across `_BESIDE` that even a square root does not make
_ROUGH = 4  # times the mean roughness: a step of the grid that is looked into for a jump

LANDMARK = np.dtype([("row", np.intp), ("phase", float), ("height", float), ("side", np.int8)])
"""A point of the graph of the map in that row, in periods. Its side is +1 at a peak, -1 in a
trough, and 0 beside a jump."""


class Landmarks(NamedTuple):
    """The `LANDMARK`s of some maps, in the order of their rows, and what they show of each map."""

    places: np.ndarray
    status: np.ndarray  # the worst `Status` of a spike
    is_continuous: Truths  # whether the core knows that it is

    def corners(self, side: int) -> Floats:
        """For each map, the phases and heights at which the plateaus of an envelope begin.

        A map that has fewer than another repeats its first. One that has none gets a plateau
        that is never reached.
        """
        own = self.places[(self.places["side"] == side) & np.isfinite(self.places["height"])]
        counts = np.bincount(own["row"], minlength=len(self.status))
        ranks = np.arange(max(counts.max(initial=0), 1))
        chosen = (np.cumsum(counts) - counts)[:, None] + ranks * (ranks < counts[:, None])
        pairs = np.vstack([np.column_stack([own["phase"], own["height"]]), [0, -side * 1e300]])
        return pairs[np.where(counts[:, None] > 0, chosen, -1)]


def landmarks(
    core: MapCore, points: Floats, samples: int, workers: int | None, coarse: bool = False
) -> Landmarks:
    """Those that a grid of `samples` phases shows, refined.

    With `coarse`, silence is sought with few digits.
    """
    rows, phases, sides = core.turning_points(points, samples)
    status = np.zeros(len(points), np.int8)
    # A map that is silent from the bottom of every trough is silent from everywhere.
    low, heights = sides < 0, np.full(len(rows), np.inf)
    heights[low] = _heights(core, points, rows[low], phases[low], status, workers, coarse)
    fires = np.isin(rows, rows[heights != np.inf])
    heights[fires] = _heights(core, points, rows[fires], phases[fires], status, workers)
    found = [_places(rows, phases, heights, sides)]
    is_known = np.bincount(rows, minlength=len(points)) > 0
    unknown: np.ndarray = np.flatnonzero(~is_known)

    def sampled(some: np.ndarray) -> np.ndarray:
        return _sampled(core, points, some, samples, status, workers)

    if len(unknown):
        found.append(in_chunks(sampled, unknown, samples))
    places = np.concatenate(found)
    return Landmarks(places[np.argsort(places["row"], kind="stable")], status, is_known)


def landmarks_of(phi: Map, samples: int) -> Landmarks:
    """Those of a single map, with any that only its graph resolves, such as a narrow pulse's."""
    places, status, _ = landmarks(phi.core, phi.core.points(), samples, None)
    with suppress(Error):
        ends = [end for b in graph_of(phi).breaks for end in ((b.lo, b.left), (b.hi, b.right))]
        phases, heights = np.reshape(ends, (-1, 2)).T / phi.period
        if np.isinf(heights).any():
            return Landmarks(places, np.maximum(status, Status.NEVER), np.zeros(1, bool))
        rows = np.zeros(len(phases), np.intp)
        places = np.hstack([places, *(_places(rows, phases, heights, side) for side in (1, -1))])
    return Landmarks(places, status, np.zeros(1, bool))


def _places(rows: Indices, phases: Floats, heights: Floats, sides: np.ndarray | int) -> np.ndarray:
    places = np.empty(len(rows), LANDMARK)
    places["row"], places["phase"], places["height"], places["side"] = rows, phases, heights, sides
    return places


def _heights(
    core: MapCore,
    points: Floats,
    rows: Indices,
    phases: Floats,
    status: np.ndarray,
    workers: int | None,
    coarse: bool = False,
) -> Floats:
    """φ, in periods, at a phase for each of the rows. What goes wrong is noted in `status`."""
    if not len(rows):
        return np.empty(0)
    own = points[rows]
    run = core.orbits(
        own, phases * own[:, -1], 1, coarse=coarse, budget=SAMPLE_SEGMENTS, workers=workers
    )
    has_ended = run.status != Status.OK
    np.maximum.at(status, rows[has_ended], run.status[has_ended])
    return run.records[0][:, 0] / own[:, -1]


def _sampled(
    core: MapCore,
    points: Floats,
    rows: Indices,
    samples: int,
    status: np.ndarray,
    workers: int | None,
) -> np.ndarray:
    grid = np.arange(samples) / samples
    everywhere = np.repeat(rows, samples), np.tile(grid, len(rows))
    heights = _heights(core, points, *everywhere, status, workers).reshape(len(rows), samples)
    around = np.hstack([heights[:, -1:] - 1, heights, heights[:, :1] + 1])
    with np.errstate(invalid="ignore"):
        rises = np.diff(around)
        roughness = abs(2 * rises[:, 1:] - rises[:, :-1] - np.roll(rises[:, 1:], -1, axis=1))
    roughness = np.nan_to_num(roughness, posinf=0)
    found = []
    for side in (1, -1):
        before, after = side * rises[:, :-1], side * rises[:, 1:]
        i, k = np.nonzero((before >= 0) & (after <= 0) & (before != after) & np.isfinite(heights))
        peaks = _peaks(core, points[rows[i]], grid[k], 1 / samples, side, workers)
        found.append(_places(rows[i], *peaks, side))
    is_rough = roughness > np.maximum(_ROUGH * roughness.mean(axis=1)[:, None], _LEAST_JUMP)
    is_rough &= (roughness >= np.roll(roughness, 1, 1)) & (roughness >= np.roll(roughness, -1, 1))
    i, k = np.nonzero(is_rough)
    if len(i):
        phases, limits = _steepest(core, points[rows[i]], grid[k], 1 / samples, workers)
        is_jump = abs(limits[:, 1] - limits[:, 0]) > _LEAST_JUMP
        both = np.repeat(rows[i][is_jump], 2)
        found.append(_places(both, phases[is_jump].ravel(), limits[is_jump].ravel(), 0))
    return np.concatenate(found)


def _peaks(
    core: MapCore, points: Floats, phases: Floats, width: float, side: int, workers: int | None
) -> tuple[Floats, Floats]:
    """The phase and height of the extreme within `width` of each phase, which may be at a jump."""
    tops, rows = phases, np.arange(len(points))
    while width > _PHASE_SPACING and len(points):
        near = phases[:, None] + width * _ZOOM
        found = images(core, points, near, workers)[0]
        best = np.argmax(np.where(np.isfinite(found), side * found, -np.inf), axis=1)
        phases, tops = near[rows, best], found[rows, best]
        width /= 4
    return phases, tops


def _steepest(
    core: MapCore, points: Floats, left: Floats, width: float, workers: int | None
) -> tuple[Floats, Floats]:
    """Two phases on either side of the steepest place within `width` after `left`, and φ there."""
    rows = np.arange(len(points))
    with np.errstate(invalid="ignore"):
        while width > _BESIDE:
            near = left[:, None] + width * (_ZOOM + 1) / 2
            steps = np.diff(images(core, points, near, workers)[0])
            unusual = abs(steps - np.median(steps, axis=1)[:, None])
            left, width = near[rows, unusual.argmax(axis=1)], width / (len(_ZOOM) - 1)
    phases = left[:, None] + [-_BESIDE, width + _BESIDE]
    return phases, np.nan_to_num(
        images(core, points, phases, workers)[0], nan=np.nan, posinf=np.nan
    )
