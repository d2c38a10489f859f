"""Orbits and walks of a map of which only a Python function for one step is known."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Self, TypeAlias

import numpy as np

from circlemaps.engine.crossing.breaks import margin
from circlemaps.engine.crossing.doubles import Engine
from circlemaps.engine.crossing.interpreted import Interpreted
from circlemaps.engine.crossing.kernels import Foreign
from circlemaps.engine.crossing.requests import Orbits, Walks
from circlemaps.engine.crossing.stepper import Spike
from circlemaps.engine.expressions.arithmetic import Lanes, Number
from circlemaps.support.arrays import Floats
from circlemaps.support.status import Status

OfPoints: TypeAlias = Callable[[Floats, Floats], Floats]
"""A function of rows of parameter points, and of one time for each."""

DIFFERENCE_ERROR = 1e-9
"""The error of `differences` for a map whose third derivative is some hundreds at most."""

# Steps, in periods, that balance truncation against rounding at second and at fourth order.
_SHORT_STEP, _LONG_STEP = 2.0**-19, 2.0**-13
_OFFSETS = np.array([*np.arange(-2, 3) * _SHORT_STEP, *np.array([-2, -1, 1, 2]) * _LONG_STEP])

_STEP_ERROR = 4 * 2.0**-52  # relative: the function is taken to round a few times


def differences(images: OfPoints, points: Floats, t: Floats) -> Floats:
    """The slope of `images` at each time.

    A short difference, on the side that bends less, stays clear of a nearby jump or corner. A long
    central one is a hundred times as accurate, and is taken where the short one confirms it.
    """
    period = points[:, -1]
    times = (t % period)[:, None] + period[:, None] * _OFFSETS
    y = images(points.repeat(len(_OFFSETS), axis=0), times.ravel()).reshape(times.shape).T
    with np.errstate(invalid="ignore"):
        far_left, left, right, far_right = np.diff(y[:5], axis=0) / (period * _SHORT_STEP)
        left_bend, right_bend = left - far_left, far_right - right
        is_left_smoother = (abs(left_bend) < abs(right_bend)) | np.isnan(right_bend)
        short = np.where(is_left_smoother, left + left_bend / 2, right - right_bend / 2)
        central = (8 * (y[7] - y[6]) - (y[8] - y[5])) / (12 * period * _LONG_STEP)
        return np.asarray(np.where(abs(central - short) < DIFFERENCE_ERROR / 2, central, short))


class _FunctionStepper:
    """Stands in for a `Stepper`."""

    is_flow = False

    def __init__(self, images: OfPoints, slopes: OfPoints | None, bias: int) -> None:
        self._images, self._slopes, self._bias = images, slopes, bias

    def scalar(self) -> Self:
        return self

    def prepare(self, parameters: Sequence[Number], period: Number) -> Lanes:
        points = np.column_stack([*parameters, period])
        return {"points": points, "period": period, "frequency": 1 / period}

    def next(self, lanes: Lanes, cycles: Number, t: Number, voltage: None = None) -> Spike:
        whole = np.floor(t * lanes["frequency"])
        t = t - whole * lanes["period"]
        points, times = np.atleast_2d(lanes["points"]), np.atleast_1d(t)
        which = slice(None) if np.ndim(t) else 0
        image = self._images(points, times)[which]
        slope: Number = np.nan if self._slopes is None else self._slopes(points, times)[which]
        # Products, since `np.where` on one number would take longer than most maps do.
        is_silent, is_finite = image == np.inf, np.isfinite(image)
        status = int(Status.NEVER) * is_silent + int(Status.INVALID) * ~(is_silent | is_finite)
        error = _STEP_ERROR * (abs(image) + abs(t))
        if self._bias:
            image = image + self._bias * margin(error * lanes["frequency"]) * lanes["period"]
        return Spike(cycles + whole, image, status, slope, np.log(abs(slope)), error)

    def is_close_call(self, lanes: Lanes, spike: Spike) -> Any:
        """The breaks of a function are not known. `Engine.walks` allows for that."""
        return np.zeros(np.shape(spike.t), bool)


class _FunctionBackend(Interpreted):
    def __init__(self, images: OfPoints, slopes: OfPoints) -> None:
        self._images, self._slopes = images, slopes

    def stepper(self, request: Orbits | Walks) -> Any:
        records = (request.slopes, request.log_slopes) if isinstance(request, Orbits) else ()
        wants_slopes = any(record is not None for record in records)
        return _FunctionStepper(self._images, self._slopes if wants_slopes else None, request.bias)


class FunctionEngine(Engine):
    """The numpy engine, with these functions in place of a kernel."""

    def __init__(self, images: OfPoints, slopes: OfPoints) -> None:
        super().__init__(Foreign(), "numpy")
        self._images, self._slopes = images, slopes

    @cached_property
    def best(self) -> Interpreted:
        return _FunctionBackend(self._images, self._slopes)
