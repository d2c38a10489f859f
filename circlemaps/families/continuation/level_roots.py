"""A root of a rising function of one number, which may have corners, jumps and infinite parts."""

import math
from collections.abc import Callable
from typing import NamedTuple

from circlemaps.families.continuation.family import LATE
from circlemaps.families.continuation.peaks import Peak
from circlemaps.families.continuation.tasks import Task

_MOST_STEPS = 200
_LEAST_RETREAT = 1e-3  # of the range: the search gives up this near to where the function is NaN
_NEAR_ZERO = 1e-9  # a short secant step shows convergence only if the height is this small
_WAS_NEAR_ZERO = 1e-5  # and the last was this small: across a jump the step is short as well


class Search(NamedTuple):
    """Where to look: from `start`, between `least` and `most`."""

    start: float
    least: float
    most: float
    slope: float  # a guess, or NaN
    tolerance: float


class Zero(NamedTuple):
    at: float
    peak: Peak
    slope: float


def root(
    function: Callable[[float], Task[Peak]], search: Search, noise: float
) -> Task[Zero | None]:
    """Secant steps to a change of sign, then Brent's safeguards within it. None if there is none.

    What is found may be a jump: the caller judges by the height that remains.
    """
    at, slope, (least, most) = search.start, search.slope, search[1:3]
    ends: dict[bool, tuple[float, Peak]] = {}
    previous, steps = None, [math.inf, math.inf]
    for _ in range(_MOST_STEPS):
        peak = yield from function(at)
        height = peak.height
        if math.isnan(height):
            if (
                previous is None
                or len(ends) == 2
                or abs(at - previous[0]) < _LEAST_RETREAT * (most - least)
            ):
                return None
            least, most = (least, at) if at > previous[0] else (at, most)
            at = (at + previous[0]) / 2
            continue
        ends[height >= 0], secant = (at, peak), math.nan
        if previous is not None and max(abs(height), abs(previous[1])) < LATE:
            secant = (height - previous[1]) / (at - previous[0])
            if secant > 0 and abs(height - previous[1]) > 1e3 * noise:
                slope = secant
        step = -height / secant if secant > 0 else math.nan
        is_local = (
            previous is not None and abs(height) < _NEAR_ZERO and abs(previous[1]) < _WAS_NEAR_ZERO
        )
        if abs(height) <= noise or (is_local and abs(step) <= search.tolerance):
            return Zero(at, peak, slope)
        if len(ends) == 2:
            low, high = sorted((ends[False][0], ends[True][0]))
            if high - low <= search.tolerance or not low < (low + high) / 2 < high:
                return Zero(*min(ends.values(), key=lambda end: abs(end[1].height)), slope)
            if not (low < at + step < high and abs(step) < steps[-2] / 2):
                step = (low + high) / 2 - at
            steps.append(abs(step))
        else:
            if at == (least if height > 0 else most):
                return None
            if previous is None:
                is_guessed = slope > 0 and abs(height) < LATE
                size = abs(height) / slope if is_guessed else (most - least) / 16
            else:
                last = abs(at - previous[0])
                size = min(abs(step), 64 * last) if secant > 0 else 4 * last
                # Slow progress from one side means a curved function: overshoot it.
                size *= 2 if abs(height) > abs(previous[1]) / 4 else 1
            step = -math.copysign(max(size, search.tolerance, 2 * math.ulp(at)), height)
        previous, at = (at, height), min(max(at + step, least), most)
    return None
