"""Checking that a function is the lift of a map of the circle."""

import numpy as np

from circlemaps.errors import InputError
from circlemaps.maps.interface import MapCore
from circlemaps.maps.sampling import PHASES, some_points
from circlemaps.support.arrays import Floats

_ROUNDING = 1e-11  # relative: what a long formula may lose, with much to spare


def require_lift(now: Floats, later: Floats, period: Floats, x: str = "x") -> None:
    """Raise unless the images one period `later` are one period beyond those `now`."""
    with np.errstate(invalid="ignore"):
        degree = np.atleast_1d((later - now) / period)
        wrong = degree[abs(degree - 1) > _ROUNDING * (1 + abs(now / period))]
    if len(wrong):
        step = f"{period.flat[0]:g}" if np.ptp(period) == 0 else "period"
        hint = f" If its period is not {step}, state it with period=."
        if np.all(abs(wrong) < 100 * _ROUNDING):
            hint = f" It looks like a map given modulo {step}: leave the modulo out."
        raise InputError(
            "A circle map must be a lift of degree one, with "
            f"f({x} + {step}) = f({x}) + {step}.{hint}"
        )


def require_lift_at_samples(core: MapCore) -> None:
    """`require_lift`, for a core with a fixed period, at some phases and parameter points."""
    period = core.periods
    if not period > 0:
        raise InputError(f"period must be positive, not {period:g}.")
    *columns, t = np.broadcast_arrays(*some_points(core.params).values(), period, PHASES * period)
    points = np.column_stack([column.ravel() for column in columns])
    now, later = (core.images(points, t.ravel() + k * period) for k in (0, 1))
    require_lift(now, later, period)
