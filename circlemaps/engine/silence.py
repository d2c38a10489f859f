"""Showing that a neuron under an aperiodic drive will never fire."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from circlemaps.engine.ranges import range_of
from circlemaps.model.equation import TIME, VOLTAGE, Equation
from circlemaps.model.functions import JUMPING
from circlemaps.model.signal import Signal
from circlemaps.model.values import Floats


def stays_silent(
    equation: Equation, signals: Sequence[Signal], points: Floats, now: Floats
) -> NDArray[np.bool_]:
    """Where, from `now` on, the flow at the threshold points away from it."""
    threshold = equation.threshold
    boxes = {p: (column, column) for p, column in zip(equation.parameters, points.T, strict=False)}
    boxes[TIME] = now, np.full_like(now, np.inf)
    speed = equation.rate.xreplace({VOLTAGE: threshold}) - threshold.diff(TIME)
    jumps = any(part.has(TIME) for part in threshold.atoms(*JUMPING))
    is_silent = (range_of(speed, boxes, signals)[1] < 0) & (not jumps)
    return np.broadcast_to(is_silent, now.shape)
