"""Slopes of a map of which only values are known, with estimates of their errors."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from circlemaps.support.arrays import Floats

OfPoints: TypeAlias = Callable[[Floats, Floats], Floats]
"""A function of rows of parameter points, and of one time for each."""

DIFFERENCE_ERROR = 1e-9
"""The usual error of a slope: that of a map whose third derivative is some hundreds at most."""

# Steps, in periods, that balance truncation against rounding at second and at fourth order.
_SHORT_STEP, _LONG_STEP = 2.0**-19, 2.0**-13
_OFFSETS = np.array([*np.arange(-3, 4) * _SHORT_STEP, *np.array([-2, -1, 1, 2]) * _LONG_STEP])
_CHUNK = 2**11  # times, whose working arrays then fit in the processor's cache


class Differences(NamedTuple):
    slopes: Floats
    errors: Floats


def differences(images: OfPoints, points: Floats, t: Floats) -> Differences:
    """The slope of `images` at each time.

    A short difference, on the smoother side, stays clear of a nearby jump or corner. A long central
    one is a hundred times as accurate, and is taken where the short one confirms it.
    """
    found = np.empty((2, len(t)))
    with np.errstate(invalid="ignore"):
        for first in range(0, len(t), _CHUNK):
            rows = slice(first, first + _CHUNK)
            found[:, rows] = _differences(images, points[rows], t[rows])
    return Differences(*found)


def _differences(images: OfPoints, points: Floats, t: Floats) -> Differences:
    period = points[:, -1]
    times = (t % period)[:, None] + period[:, None] * _OFFSETS
    y = images(points.repeat(len(_OFFSETS), axis=0), times.ravel()).reshape(times.shape).T
    step = period * _SHORT_STEP
    chords = np.diff(y[:7], axis=0) / step
    left, right = _one_sided(*chords[2::-1]), _one_sided(*chords[3:])
    short, truncation = np.where((left.errors < right.errors) | np.isnan(right.errors), left, right)
    # The formula's weights add up to 4 in size, and each value is off by half a rounding or so.
    error = truncation + 2 * np.spacing(abs(y[3]) + period) / step
    central = (8 * (y[9] - y[8]) - (y[10] - y[7])) / (12 * period * _LONG_STEP)
    return Differences(np.where(abs(central - short) < error, central, short), 2 * error)


def _one_sided(near: Floats, middle: Floats, far: Floats) -> Differences:
    """From three successive chords: the slope to second order, and the size of the next term."""
    return Differences(near - (middle - near) / 2, abs(far - 2 * middle + near) / 3)
