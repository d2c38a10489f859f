"""The monotone envelopes of a map, whose rotation numbers bound those of all its orbits.

For a continuous map every value between them is taken (Ito 1981; Misiurewicz 1982).
"""

from typing import Unpack

import numpy as np

from circlemaps.engine.crossing.walk import BRACKET
from circlemaps.maps.graph.landmarks import Landmarks
from circlemaps.maps.graph.order import images
from circlemaps.maps.interface import MapCore, WalkOptions
from circlemaps.support.arrays import Floats, Indices, Truths
from circlemaps.support.status import Status

_ZOOM = np.linspace(-1, 1, 9)
_CLEAR = 1e-7  # in periods: far more than the error of a cycle, or of a corner at a grazing
_NARROW_CELL = 1e-13  # in periods: a cell that is tiny, but still holds many doubles
_LEAST_JUMP = 1e-9  # a rise across such a cell that takes a jump, or a slope of over 10,000


def envelope_walks(
    core: MapCore,
    points: Floats,
    marks: Landmarks,
    rows: Indices,
    side: int,
    /,
    tolerance: float,
    most_spikes: int,
    **options: Unpack[WalkOptions],
) -> np.ndarray:
    """The `BRACKET` of the upper (`side=1`) or lower (`side=-1`) envelope at some of the points.

    A map that does not fire from every phase has none, and gets the status that says why.
    """
    found = np.zeros(len(rows), BRACKET)
    found["status"] = marks.status[rows]
    is_whole = found["status"] == Status.OK
    if is_whole.any():
        options |= {"side": side, "corners": marks.corners(side)[rows[is_whole]]}
        found[is_whole] = core.walks(points[rows[is_whole]], tolerance, most_spikes, **options)
    return found


def is_on_envelope(times: Floats, corners: Floats, side: int) -> Truths:
    """Whether each column of `times`, an orbit of φ in periods, keeps clear of all the plateaus."""
    is_clear = np.ones(len(corners), bool)
    for phases, heights in corners.transpose(1, 2, 0):
        plateaus = heights + side * np.floor(side * (times[:-1] - phases) + _CLEAR)
        is_clear &= (side * (times[1:] - plateaus) > _CLEAR).all(axis=0)
    return is_clear


def looks_continuous(core: MapCore, points: Floats, samples: int) -> Truths:
    """Whether the steepest steps of the sampled graph all shrink when they are looked into."""
    grid = np.arange(samples + 1) / samples
    steps = abs(np.diff(images(core, points, grid, None)[0]))
    roughness = abs(2 * steps - np.roll(steps, 1, axis=1) - np.roll(steps, -1, axis=1))
    left, width = grid[np.argsort(-roughness, axis=1)[:, :16]], 1 / samples
    while width > _NARROW_CELL:
        near = left[..., None] + width * (_ZOOM + 1) / 2
        found = images(core, points, near.reshape(len(points), -1), None)[0].reshape(near.shape)
        steps = abs(np.diff(found))
        left, width = np.take_along_axis(near, steps.argmax(-1)[..., None], -1)[..., 0], width / 8
    return np.asarray(steps.max(axis=(1, 2)) < _LEAST_JUMP)
