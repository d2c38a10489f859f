"""The options that `integrate` and `simulate` share, checked."""

import math
from typing import Any

import numpy as np

from circlemaps.errors import InputError
from circlemaps.model.values import Value, exact, positive
from circlemaps.support.arrays import Floats
from circlemaps.support.memory import require_memory

_AT_END = 1e-12  # of the window: a time that is outside it only by rounding is still recorded
_TIGHTEST = 1e-14  # the least `tol`: some fifty rounding errors
_LOOSEST = 1e-2  # the greatest: estimates of a step's error hold only for short steps


def window(start: Any, transient: Any, duration: Any) -> tuple[float, float, float]:
    """When a run begins, from when it is kept, and when it ends."""
    origin, skipped = exact(start, "start"), exact(transient, "transient")
    positive(duration, "duration")
    first, kept, last = (float(origin + x) for x in (0, skipped, exact(duration, "duration")))
    if not first <= kept < last < math.inf:
        raise InputError(
            f"The transient must be at least 0 and shorter than the duration, and the duration "
            f"must not be lost in rounding: the run would begin at {first:g}, be kept from "
            f"{kept:g}, and end at {last:g}."
        )
    return first, kept, last


def record_times(record: Any, start: float, stop: float) -> Floats:
    """The times that `record=` asks for, in the window that is kept."""
    if record is None or record is False:
        return np.empty(0)
    if record is True:
        raise InputError("record must be an interval of time, or a list of times.")
    times = Value.of(record, "record").floats
    if not times.ndim:
        count = (stop - start) / positive(float(times), "record") * (1 + _AT_END)
        require_memory(16 * count, "This record")
        return np.minimum(start + np.arange(int(count) + 1) * float(times), stop)
    slack = _AT_END * (stop - start)
    if times.ndim > 1 or np.any(
        np.diff([start - slack, *times[:1], *times[-1:], stop + slack]) < 0
    ):
        raise InputError(f"The times to record must be a flat list within [{start:g}, {stop:g}].")
    if np.any(np.diff(times) < 0):
        raise InputError("The times to record must be in increasing order.")
    return np.clip(times, start, stop)


def tolerances(tol: Any, atol: Any, variables: int) -> tuple[float, Floats]:
    """The relative tolerance, and the least size that each variable is taken to have."""
    tolerance, floors = positive(tol, "tol"), Value.of(atol, "atol").floats
    if not _TIGHTEST <= tolerance <= _LOOSEST:
        raise InputError(f"tol must be between 1e-14 and 0.01, not {tol}.")
    if floors.shape not in ((), (variables,)) or np.any(floors < 0):
        raise InputError(f"atol must be one number or {variables}, and not negative.")
    return tolerance, np.broadcast_to(floors, variables) / tolerance
