"""The monotone envelopes of a map, whose rotation numbers bound those of all its orbits.

For a continuous map every value between them is taken (Ito 1981; Misiurewicz 1982).
"""

from collections.abc import Callable

import numpy as np

from circlemaps.maps.graph.order import images
from circlemaps.maps.interface import MapCore
from circlemaps.maps.sampling import in_chunks
from circlemaps.support.arrays import Floats, Truths
from circlemaps.support.status import Status

_ZOOM = np.linspace(-1, 1, 9)
_PHASE_SPACING = 1e-16  # that of doubles just below 1: a peak cannot be placed more finely
_NARROW_CELL = 1e-13  # in periods: a cell that is tiny, but still holds many doubles
_LEAST_JUMP = 1e-9  # a rise across such a cell that takes a jump, or a slope of over 10,000


def envelope_walks(
    core: MapCore,
    points: Floats,
    side: int,
    samples: int,
    walk: Callable[..., np.ndarray],
    workers: int | None = None,
) -> np.ndarray:
    """`walk` on the upper (`side=1`) or lower (`side=-1`) envelope at each point.

    The turning points are found on a grid of `samples` phases, and refined.
    """

    def chunk(points: Floats) -> np.ndarray:
        grid = np.arange(samples) / samples
        heights = side * images(core, points, grid, workers)[0]
        is_silent, is_broken = np.isinf(heights).any(axis=1), np.isnan(heights).any(axis=1)
        heights[is_silent | is_broken] = side * grid
        around = np.hstack([heights[:, -1:] - side, heights, heights[:, :1] + side])
        is_peak = (heights >= around[:, :-2]) & (heights >= around[:, 2:])
        is_peak &= (heights > around[:, :-2]) | (heights > around[:, 2:])
        # Any point of the graph is a harmless corner, so rows with fewer peaks need no padding.
        count = max(1, is_peak.sum(axis=1).max(initial=0))
        phases, width = grid[np.argsort(~is_peak, axis=1, kind="stable")[:, :count]], 1 / samples
        while width > _PHASE_SPACING:
            near = phases[..., None] + width * _ZOOM
            found = images(core, points, near.reshape(len(points), -1), workers)[0].reshape(
                near.shape
            )
            best = np.argmax(side * found, axis=-1)[..., None]
            phases, tops = (np.take_along_axis(x, best, -1)[..., 0] for x in (near, found))
            width /= 4
        corners = np.nan_to_num(np.stack([phases, tops], axis=-1), posinf=0)
        results = walk(points, side=side, corners=corners)
        results["status"][is_silent] = Status.NEVER
        results["status"][is_broken] = Status.INVALID
        return results

    return in_chunks(chunk, points, samples)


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
