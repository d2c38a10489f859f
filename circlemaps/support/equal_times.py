"""When two times are equal but for rounding."""

import math
from typing import Any

import numpy as np

_ROUND_DOWN = 1 - 1e-15  # so that a whole number of steps, rounded up in doubles, gains none


def rounding(*times: Any) -> Any:
    """How far apart two doubles of the size of these times can be, and yet mean one time.

    Each is up to half a unit in the last place from the decimal that it means. A time that was
    computed, as `start + k*step` is, has up to one more.
    """
    size = np.abs(times[0])
    for other in times[1:]:
        size = np.maximum(size, np.abs(other))
    return 2 * np.spacing(size)


def whole_steps(steps: float) -> int:
    """The fewest whole steps that cover `steps`, a length over a step as computed in doubles."""
    return math.ceil(steps * _ROUND_DOWN)
