"""Narrowing many brackets at once, in doubles."""

from collections.abc import Callable
from typing import Any

import numpy as np

from circlemaps.support.arrays import Floats

EPSILON = 2.0**-52
_MOST_STEPS = 56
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


def cut(lo: Floats, hi: Floats) -> Floats:
    """Times that cut each of these cells into equal parts."""
    return np.ravel(lo[:, None] + (hi - lo)[:, None] * _CUTS)
