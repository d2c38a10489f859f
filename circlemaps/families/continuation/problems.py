"""Sentences that say where a search for an edge failed, and what the model does there."""

import itertools
from collections.abc import Iterable

import numpy as np

from circlemaps.errors import EvaluationError
from circlemaps.families.continuation.family import SEGMENTS, Family
from circlemaps.families.continuation.jump_finder import breaks
from circlemaps.families.curves import Curve
from circlemaps.support.arrays import Floats
from circlemaps.support.locking import Locking
from circlemaps.support.status import Status

_PHASES = (np.arange(32) + 0.382) / 32
_NEAR, _CELL = 1e-3, 1 / 32  # of the box: around a lost end; around the middle of a grid's cell
_UNSTABLE = 1e8  # a slope that leaves half a double's digits


def end_problem(family: Family, locking: Locking, value: float) -> str:
    """For an end of a locking interval that is no edge."""
    values = np.array([value])
    return (
        f"The orbit of the locking {locking} is lost near {family.said(values)}, but not at an "
        f"edge: {_cause(family, values, _CELL / 2, locking.spikes)}."
    )


def curve_problems(
    family: Family, name: str, curves: Iterable[Curve], missed: list[Floats]
) -> tuple[str, ...]:
    """For each lost end of the curves, and for the values near which a `name` was not found."""
    found = []
    for curve in curves:
        title = curve.role if curve.locking is None else f"{curve.locking} {curve.role}"
        spikes = 1 if curve.locking is None else curve.locking.spikes
        for values in (np.array(mark.values) for mark in curve.marks if mark.kind == "lost"):
            why = _cause(family, values, _NEAR, spikes)
            found.append(f"The {title} curve is lost at {family.said(values)}: {why}.")
    if missed:
        more = f", and near {len(missed) - 1} more points" if len(missed) > 1 else ""
        found.append(
            f"The {name} was seen but not found near {family.said(missed[0])}{more}: "
            f"{_cause(family, missed[0], _CELL, 1)}."
        )
    return tuple(found)


def require_defined(family: Family, what: str, values: Floats) -> None:
    """Refuse a range in which no spike could be computed, at any of these rows of values."""
    with np.errstate(all="ignore"):
        phases = np.tile(_PHASES[::4], (len(values), 1))
        if not np.isnan(family.advance(family.points(values), phases, 1, 0)).all():
            return
    raise EvaluationError(
        f"{what} could compute no spike anywhere in its range: "
        f"{_cause(family, values[len(values) // 2], 0, 1)}."
    )


def _cause(family: Family, values: Floats, reach: float, spikes: int) -> str:
    """What is seen to go wrong within `reach` of these values, as a share of the box."""
    ways = np.array(list(itertools.product((0, -1, 1), repeat=len(values))))
    nearby = family.values((family.places(values) + reach * ways).clip(0, 1))
    points = family.points(nearby)
    if np.isnan(points[:, -1]).any():
        return f"the drive has no period at {family.said(nearby[np.isnan(points[:, -1])][0])}"
    rows = points.repeat(len(_PHASES), axis=0)
    with np.errstate(all="ignore"):
        starts = np.tile(_PHASES, len(points)) * rows[:, -1]
        run = family.core.orbits(rows, starts, spikes, times=False, budget=SEGMENTS, workers=1)
        slopes = family.orbits(points[:1], _PHASES[None], spikes)[1].prod(axis=-1)
        has_jumps = bool(breaks(family, points).brinks.size)
    for is_seen, what in (
        (run.status == Status.RESET, "the reset or the refractory period is not allowed"),
        (run.status == Status.BUDGET, "the search for a spike ran out of its budget"),
        (run.status > Status.NEVER, "the model is undefined"),
        (run.status == Status.NEVER, "the neuron falls silent"),
    ):
        if is_seen.any():
            return f"{what} at {family.said(nearby[is_seen.argmax() // len(_PHASES)])}"
    if (abs(slopes) > _UNSTABLE).any():
        return "orbits there are too unstable for doubles"
    if has_jumps:
        return "the map jumps there, and no orbit was found that closes to within rounding"
    return (
        "the model may change abruptly with the parameters, as no zero was found where one is due"
    )
