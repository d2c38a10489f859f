"""Bisection: of many brackets at once in doubles, or of one in any kind of number.

It needs only a predicate, so it serves where a function jumps or is flat, as maps here often do.
For one root of a continuous function in doubles, use `scipy.optimize.brentq`.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from circlemaps.support.arrays import Floats

EPSILON = 2.0**-52
_Number = TypeVar("_Number", bound=Any)
_MOST_STEPS = 56  # the bits of a double, and a few more
PARTS = 8  # into which `cut` divides a cell
_CUTS = np.arange(1, PARTS) / PARTS


def narrowed(
    is_past: Callable[[Floats], Any], lo: Floats, hi: Floats, steps: int = _MOST_STEPS
) -> tuple[Floats, Floats]:
    """Each bracket, halved up to `steps` times about the place where its predicate turns true."""
    finest = EPSILON * np.maximum(abs(lo), abs(hi)) / 4
    for _ in range(steps):
        middle = (lo + hi) / 2
        if np.all((abs(hi - lo) <= finest) | (middle == lo) | (middle == hi)):
            break
        past = is_past(middle)
        lo, hi = np.where(past, lo, middle), np.where(past, middle, hi)
    return lo, hi


def bisect(is_past: Callable[[Floats], Any], lo: Floats, hi: Floats) -> Floats:
    """Where each predicate turns true between `lo` and `hi`, as nearly as doubles can say."""
    return narrowed(is_past, lo, hi)[1]


def halved(
    is_past: Callable[[_Number], object], lo: _Number, hi: _Number, width: _Number
) -> tuple[_Number, _Number]:
    """One bracket, halved about the place where the predicate turns true until it is that narrow.

    It stops sooner if its kind of number has none between the ends.

    >>> halved(lambda x: x * x > 2, 1.0, 2.0, 0.1)
    (1.375, 1.4375)
    """
    while hi - lo > width and lo < (middle := (lo + hi) / 2) < hi:
        lo, hi = (lo, middle) if is_past(middle) else (middle, hi)
    return lo, hi


def cut(lo: Floats, hi: Floats) -> Floats:
    """Times that cut each of these cells into equal parts."""
    return np.ravel(lo[:, None] + (hi - lo)[:, None] * _CUTS)
