"""Places at which to spot-check a claim about a map."""

import math
from collections.abc import Callable

import numpy as np

from circlemaps.model.functions import Expr
from circlemaps.model.parameters import Parameters
from circlemaps.support.arrays import Floats

PHASES = (np.arange(1, 65) * (math.sqrt(5) - 1) / 2 + 1 / math.pi) % 1
"""Phases spread over the circle, none of which a drive is likely to jump at."""

GENERIC_PHASE = 0.3819660112501051
"""A phase that is special in no model."""

_MOST_POINTS = 101
_ELEMENTS = 2**18  # in any one working array: 2 MB, which stays in the cache


def some_points(params: Parameters) -> dict[Expr, Floats]:
    """Each symbol's values at a few of the parameter points, as a column."""
    size = math.prod(params.shape)
    chosen = np.linspace(0, size - 1, min(size, _MOST_POINTS)).astype(int)
    return {
        symbol: np.broadcast_to(values, params.shape).flat[chosen][:, None]
        for symbol, values in zip(params.symbols().values(), params.floats(), strict=True)
    }


def in_chunks(function: Callable[[Floats], np.ndarray], points: Floats, width: int) -> np.ndarray:
    """`function` of the points, taken few enough at a time for `width` values each."""
    size = max(1, _ELEMENTS // width)
    return np.concatenate(
        [function(points[i : i + size]) for i in range(0, max(len(points), 1), size)]
    )
