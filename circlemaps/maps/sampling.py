"""Places at which to spot-check a claim about a map."""

import math

import numpy as np

from circlemaps.model.functions import Expr
from circlemaps.model.parameters import Parameters
from circlemaps.support.arrays import Floats

PHASES = (np.arange(1, 65) * (math.sqrt(5) - 1) / 2 + 1 / math.pi) % 1
"""Phases spread over the circle, none of which a drive is likely to jump at."""

GENERIC_PHASE = 0.3819660112501051
"""A phase that is special in no model."""

_MOST_POINTS = 101


def some_points(params: Parameters) -> dict[Expr, Floats]:
    """Each symbol's values at a few of the parameter points, as a column."""
    size = math.prod(params.shape)
    chosen = np.linspace(0, size - 1, min(size, _MOST_POINTS)).astype(int)
    return {
        symbol: np.broadcast_to(values, params.shape).flat[chosen][:, None]
        for symbol, values in zip(params.symbols().values(), params.floats(), strict=True)
    }
