"""Whether a map keeps its orbits in order, which is what gives them all one rotation number.

Interval bounds on the equation settle most maps. The rest are sampled, with a closer look where
the slope is least.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from circlemaps.engine.expressions.ranges import range_of, value_of
from circlemaps.maps.graph.branches import may_jump, push
from circlemaps.maps.interface import Capability, MapCore
from circlemaps.model.equation import TIME, VOLTAGE, Equation, Lift
from circlemaps.model.functions import Expr
from circlemaps.support.arrays import Floats

Truths = NDArray[np.bool_]
_ELEMENTS = 2**18  # in any one working array


def in_chunks(function: Callable[[Floats], np.ndarray], points: Floats, width: int) -> np.ndarray:
    """`function` of the points, taken few enough at a time for `width` values each."""
    size = max(1, _ELEMENTS // width)
    return np.concatenate(
        [function(points[i : i + size]) for i in range(0, max(len(points), 1), size)]
    )


def images(
    core: MapCore, points: Floats, phases: Floats, workers: int | None, slopes: bool = False
) -> tuple[Floats, Floats | None]:
    """φ, in periods, and perhaps φ', at a row of phases for each point."""
    phases = np.broadcast_to(phases, (len(points), phases.shape[-1]))
    rows = np.repeat(points, phases.shape[1], axis=0)
    run = core.orbits(
        rows, phases.ravel() * rows[:, -1], 1, slopes=slopes, budget=10_000, workers=workers
    )
    assert run.times is not None
    found = run.times.reshape(phases.shape) / points[:, -1:]
    return found, None if run.slopes is None else run.slopes.reshape(phases.shape)


def increases(core: MapCore, points: Floats, samples: int, workers: int | None = None) -> Truths:
    source = core.formula
    shown, refuted = np.zeros((2, len(points)), bool)
    if isinstance(source, Lift):
        shown, refuted = _sign(core, source.image.diff(TIME), points)
        shown &= not may_jump(source.image)
    elif isinstance(source, Equation):
        for condition in _sufficient(source):
            shown[~shown] = _sign(core, condition, points[~shown])[0]
    open_ = ~shown & ~refuted
    if open_.any():
        shown[open_] = in_chunks(
            lambda p: _sampled(core, p, samples, workers), points[open_], samples
        )
    return np.asarray(shown)


def _sufficient(equation: Equation) -> list[Expr]:
    """Expressions, any of which keeps orbits in order if it is never negative.

    They are Brette's (2004) H1 and H2, with equality allowed. H1 does not survive a refractory
    period, and H2 then concerns the time at which the voltage is released.
    """
    rate, threshold, reset = equation.drives
    if may_jump(reset):
        return []
    conditions = [push(equation)]
    if equation.refractory == 0 and not (may_jump(threshold) or may_jump(rate, VOLTAGE)):
        room = threshold - reset
        conditions.insert(0, room.diff(TIME) / room - rate.diff(VOLTAGE))
    return conditions


def _sign(core: MapCore, expr: Expr, points: Floats) -> tuple[Truths, Truths]:
    """Where `expr` is shown not to be negative below the threshold, and where it is seen to be."""
    source, signals = core.formula, core.signals
    assert source is not None
    shown, refuted = np.zeros((2, len(points)), bool)

    def examine(points: Floats, pieces: int) -> Truths:
        values = {p: points[:, i, None] for i, p in enumerate(source.parameters)}
        is_shared = bool(np.all(points[:, -1] == points[0, -1]))
        edges = np.linspace(0, 1, pieces + 1) * (points[0, -1] if is_shared else points[:, -1:])
        boxes = {p: (v, v) for p, v in values.items()} | {TIME: (edges[..., :-1], edges[..., 1:])}
        seen: Any = np.zeros(1, bool)
        if isinstance(source, Equation) and expr.has(VOLTAGE):
            boxes[VOLTAGE] = -np.inf, range_of(source.threshold, boxes, signals)[1]  # type: ignore[assignment]
        elif pieces > 1:
            seen = np.atleast_1d(value_of(expr, {**values, TIME: edges}, signals) < -1e-13).any(-1)
        holds = np.atleast_1d(range_of(expr, boxes, signals)[0] >= 0).all(-1)
        return np.stack(np.broadcast_arrays(holds, seen & ~holds, points[:, 0])[:2], axis=-1)

    for pieces in (1, 16, 256):
        open_ = np.flatnonzero(~shown & ~refuted)
        if len(open_):
            found = in_chunks(lambda p, n=pieces: examine(p, n), points[open_], pieces)  # type: ignore[misc]
            shown[open_], refuted[open_] = found.T
    return shown, refuted


def _sampled(core: MapCore, points: Floats, samples: int, workers: int | None) -> Truths:
    has_slopes = core.has(Capability.SLOPES)
    is_rising, rows = np.ones(len(points), bool), np.arange(len(points))
    phases, width = (
        np.broadcast_to(np.arange(samples) / samples, (len(points), samples)),
        1 / samples,
    )
    for _ in range(4):
        tried = (
            phases if isinstance(core.formula, Lift) else images(core, points, phases, workers)[0]
        )
        known = np.isfinite(tried)
        tried = np.where(known, tried, 0) % 1
        found, slopes = images(core, points, tried, workers, has_slopes)
        found = np.where(known & np.isfinite(found), found, np.nan)
        ordered = np.take_along_axis(found, np.argsort(tried, axis=1), axis=1)
        ordered = np.hstack([ordered, ordered + 1])
        is_rising &= ~np.any(np.fmax.accumulate(ordered, axis=1) - ordered > 1e-9, axis=1)
        if slopes is None:
            break
        slopes = np.where(np.isnan(found + slopes), np.inf, slopes)
        is_rising &= slopes.min(axis=1) > -1e-9
        phases = phases[rows, slopes.argmin(axis=1), None] + np.linspace(-width, width, 17)
        width /= 8
    return is_rising
