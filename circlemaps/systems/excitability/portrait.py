"""The phase plane of a model in two variables: nullclines, and the threshold between fates."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from circlemaps.errors import BudgetError, InputError, UndecidedError
from circlemaps.support.activity import shows_activity
from circlemaps.support.arrays import Floats
from circlemaps.support.hints import RangesLike
from circlemaps.support.pictures import picture
from circlemaps.support.results import ReadOnly
from circlemaps.systems.excitability import equilibrium
from circlemaps.systems.excitability.autonomous import (
    MOST_RUN_STEPS,
    at_threshold,
    autonomous,
    paces,
    ranges,
    threshold,
)
from circlemaps.systems.excitability.equilibrium import Equilibrium
from circlemaps.systems.field import VectorField
from circlemaps.systems.integration import integrate
from circlemaps.systems.model_argument import ModelLike
from circlemaps.systems.runs import Runs

_REFINEMENTS = 30  # Newton's steps, of which only a multiple root needs more than a few
_RESIDUAL = 1e-6  # of a rate's size a cell away: more is left only at a jump or a pole
_SAME_EQUILIBRIUM = 1e-4  # of a variable's size: too near to tell apart in a picture
_ABSOLUTE_TOLERANCE = 1e-13  # of a variable's scale: a few hundred rounding errors
_STILL = 1e-6  # of its scale: a variable that moves less has no range of its own for the window
_LAST_STEP = 1e-12  # in cells: Newton's method has then put a point on the nullcline
_OFF_SADDLE = 1e-6  # of the window: the manifold strays from its tangent by the square of this
_ROOT_TOLERANCE = 1e-14  # of the window: some fifty rounding errors
_PATH_RTOL = 1e-9  # for the threshold's curve: far finer than a picture shows
_PATH_ATOL = 1e-11  # likewise, as a share of the window
_SPACING = 2e-3  # of the window, between the points of that curve, so that it looks smooth


@dataclass(frozen=True, eq=False, repr=False)
class ThresholdManifold(ReadOnly):
    """A trajectory that parts the states which fire at once from those which do not.

    Attributes:
        kind: `"saddle"`, for the stable manifold of a saddle that fires on just one side. Without
            such a saddle, `"grazing"`, for the trajectory that just touches the voltage at which
            a spike counts: the pseudo-slow manifold of Yu, Li and Kuske (2013, §2.2.4).
        states: Points along it, with the variables on the last axis.
        anchor: The saddle, or the point of touching.
    """

    kind: str
    states: Floats
    anchor: Floats

    def __repr__(self) -> str:
        return f"ThresholdManifold({self.kind} at ({self.anchor[0]:.6g}, {self.anchor[1]:.6g}))"


@dataclass(frozen=True, eq=False, repr=False)
class PhasePlane(ReadOnly):
    """The geometry of a model in two variables.

    Attributes:
        variables, window: The two names, and a row with the range of each.
        nullclines: For each variable, the curves on which its rate vanishes, as arrays of states.
        equilibria: Those in the window.
        threshold: The threshold manifold, or None if none was found.
    """

    variables: tuple[str, ...]
    window: Floats
    nullclines: tuple[tuple[Floats, ...], ...]
    equilibria: tuple[Equilibrium, ...]
    threshold: ThresholdManifold | None

    plot = picture("phase_plane")

    def __post_init__(self) -> None:
        super().__post_init__()
        for curve in (*self.nullclines[0], *self.nullclines[1]):
            curve.flags.writeable = False

    def __repr__(self) -> str:
        lines = [*self.equilibria, self.threshold or "no threshold manifold"]
        return "\n  ".join([f"PhasePlane in {' and '.join(self.variables)}:", *map(str, lines)])


@shows_activity("finding a phase plane")
def phase_plane(model: ModelLike, window: RangesLike | None = None) -> PhasePlane:
    """The nullclines, equilibria and threshold manifold of an undriven model in two variables.

    The noise is left out. For a snapshot under a stimulus, add its value to the bias with
    `model.at`. Nullclines are found on a grid of 400 by 400, and their points then refined.

    Args:
        window: Ranges of the variables, not of time, such as `{"v": (-80, 40), "w": (0, 0.6)}`.
            By default they hold the equilibria and a spike.

    >>> from circlemaps import Model
    >>> phase_plane(Model("dv/dt = v^2 - 1 - w; dw/dt = -w", threshold=5, reset=-3))
    PhasePlane in v and w:
      Equilibrium(stable node at v = -1, w = 0)
      Equilibrium(saddle at v = 1, w = 0)
      ThresholdManifold(saddle at (1, 0))
    """
    field, box, found = _prepared(model, window, "phase_plane")
    nullclines = tuple(_nullcline(field, box, index) for index in (0, 1))
    inside = tuple(x for x in found if ((box[:, 0] <= x.state) & (x.state <= box[:, 1])).all())
    return PhasePlane(field.model.variables, box, nullclines, inside, _manifold(field, box, found))


@shows_activity("finding a threshold manifold")
def threshold_manifold(model: ModelLike, window: RangesLike | None = None) -> ThresholdManifold:
    """The `threshold` of `phase_plane`, followed backwards in time until it is well outside.

    Args:
        window: Ranges of the variables, not of time, as for `phase_plane`.

    Raises:
        UndecidedError: No saddle and no grazing trajectory was found that makes a threshold.

    >>> from circlemaps import Model
    >>> threshold_manifold(Model("dv/dt = v - w; dw/dt = -w", 5, None, initial=[-1, 1])).kind
    'saddle'
    """
    found = _manifold(*_prepared(model, window, "threshold_manifold"))
    if found is None:
        raise UndecidedError(
            "No threshold manifold was found: no saddle fires on just one side, and no trajectory "
            "near the window grazes the voltage at which a spike counts."
        )
    return found


def _prepared(
    given: Any, window: Any, what: str
) -> tuple[VectorField, Floats, tuple[Equilibrium, ...]]:
    field = VectorField(model := autonomous(given, what))
    if len(model.variables) != 2:
        raise InputError(f"{what} needs two variables, not {', '.join(model.variables)}.")
    chosen = ranges(model, window, "window")
    try:  # a saddle outside the window may still make the threshold
        found, scale = equilibrium.search(field, {})
    except UndecidedError:
        found, scale = equilibrium.search(field, chosen)
    box = np.zeros((2, 2)) if len(chosen) == 2 else _default_window(field, found, scale)
    for index, ends in chosen.items():
        box[index] = ends
    if chosen:
        more = equilibrium.search(field, dict(enumerate(map(tuple, box))))[0]
        found += tuple(
            x
            for x in more
            if all(abs((x.state - y.state) / scale).max() > _SAME_EQUILIBRIUM for y in found)
        )
    return field, box, tuple(sorted(found, key=lambda x: tuple(x.state)))


def _runs(field: VectorField, duration: float, starts: Any, scale: Floats, **options: Any) -> Runs:
    # Without a floor, a variable that rests at zero would be held to less than its rounding.
    options |= {
        "atol": _ABSOLUTE_TOLERANCE * scale,
        "errors": "status",
        "max_steps": MOST_RUN_STEPS,
    }
    return integrate(field.model, duration, initial=starts, **options)


def _default_window(field: VectorField, found: tuple[Equilibrium, ...], scale: Floats) -> Floats:
    rests = np.array([field.initial(), *(x.state for x in found)])
    starts = np.concatenate([rests, at_threshold(field, rests)])
    duration = 100 / (paces(field, rests).max() or 1)
    runs = _runs(field, duration, starts, scale, record=duration / 2000)
    states = runs.states[runs.status == "ok"]
    # A run that grows without bound would shrink all the rest to a point.
    is_bounded = (abs(states) < 1e3 * np.maximum(scale, abs(starts).max(axis=0))).all(axis=(1, 2))
    states = np.concatenate([starts, states[is_bounded].reshape(-1, 2)])
    low, high = states.min(axis=0), states.max(axis=0)
    margin = np.where(high - low > _STILL * scale, 0.15 * (high - low), scale)
    return np.column_stack([low - margin, high + margin])


def _nullcline(field: VectorField, box: Floats, index: int) -> tuple[Floats, ...]:
    from contourpy import contour_generator

    x, y = np.linspace(box[:, 0], box[:, 1], 400).T
    rates = field(np.stack(np.meshgrid(x, y), axis=-1))[..., index]  # contourpy masks NaN
    cell, curves = np.array([x[1] - x[0], y[1] - y[0]]), []
    lines: Any = contour_generator(x, y, rates, line_type="Separate").lines(0)
    for line in lines:
        states = line
        with np.errstate(all="ignore"):
            for _ in range(_REFINEMENTS):
                slope = field.jacobian(states)[:, index] * cell
                step = slope * (field(states)[:, index] / (slope**2).sum(axis=-1))[:, None]
                states = states - np.nan_to_num(step) * cell
                if not (abs(step) > _LAST_STEP).any():
                    break
        # A rate also changes sign across a pole or a jump.
        around = states + cell * np.array([[[1, 0]], [[-1, 0]], [[0, 1]], [[0, -1]]])
        nearby = np.fmax.reduce(abs(field(around)[..., index]))
        is_root = (abs(states - line) < 2 * cell).all(axis=-1)
        is_root &= abs(field(states)[:, index]) <= _RESIDUAL * nearby
        for part in np.split(np.arange(len(line)), np.flatnonzero(np.diff(is_root)) + 1):
            curves += [states[part]] if is_root[part[0]] and len(part) > 1 else []
    return tuple(curves)


def _manifold(
    field: VectorField, box: Floats, found: tuple[Equilibrium, ...]
) -> ThresholdManifold | None:
    size = box[:, 1] - box[:, 0]
    for saddle in (x for x in found if x.kind == "saddle"):
        values, vectors = np.linalg.eig(field.jacobian(saddle.state) * size / size[:, None])
        inward, outward = _OFF_SADDLE * size * vectors.T[np.argsort(values)]
        sides = [saddle.state - 100 * outward, saddle.state + 100 * outward]
        runs = _runs(field, 60 / values.max(), sides, size)
        if ((runs.status == "budget") & (runs.counts == 0)).any():
            raise BudgetError(
                f"The model is too stiff to tell whether it fires on leaving the {saddle}."
            )
        if np.count_nonzero(runs.counts) == 1:
            first, second = (_past(field, saddle.state + k * inward, box, found) for k in (-1, 1))
            states = np.vstack([first[::-1], saddle.state, second])
            return ThresholdManifold("saddle", states, saddle.state)
    if (touch := _grazing(field, box)) is None:
        return None
    return ThresholdManifold("grazing", _past(field, touch, box, found)[::-1], touch)


def _grazing(field: VectorField, box: Floats) -> Floats | None:
    """The state nearest to the window at which the voltage peaks just where a spike counts."""
    from scipy.optimize import brentq

    system = field._system
    level = system.threshold if system.peak is None else system.peak

    def on_level(w: Any) -> Floats:
        states = np.stack(np.broadcast_arrays(0.0, w), axis=-1)
        is_plain = system.peak is None
        states[..., 0] = threshold(field, states) if is_plain else peak
        return states

    def climb(states: Floats) -> Any:
        rates, tilt = field(states), field._values((level,), system.states[1:], states, 0)
        with np.errstate(all="ignore"):
            return rates[..., 0] - tilt[..., 0] * rates[..., 1]

    peak = field._values((level,), (), box[:, 0], 0)[0]
    middle = box[1].mean()
    grid = middle + np.ptp(box[1]) * np.sinh(np.linspace(-6, 6, 2001))
    signs = np.sign(climb(on_level(grid)))
    changes = np.flatnonzero((signs[:-1] * signs[1:] <= 0) & (signs[:-1] != 0))
    for i in sorted(changes, key=lambda i: abs(grid[i] - middle)):
        tolerance = _ROOT_TOLERANCE * np.ptp(box[1])
        ends = grid[i : i + 2]
        try:
            state = on_level(
                brentq(lambda w: climb(on_level(w)), *ends, xtol=tolerance, disp=False)
            )
        except ValueError:  # there is no value at some point between
            continue
        # The sign also changes across a pole or a jump.
        is_level = abs(climb(state)) <= _RESIDUAL * abs(climb(on_level(ends))).max()
        if is_level and field(state)[1] * signs[i] > 0:  # the flow goes from climbing to falling
            return state
    return None


def _past(field: VectorField, start: Floats, box: Floats, found: tuple[Equilibrium, ...]) -> Floats:
    """The trajectory that leads to `start`, backwards, in steps of its length in the window."""
    from scipy.integrate import LSODA

    low, size = box[:, 0], box[:, 1] - box[:, 0]
    first = (start - low) / size
    sources = np.reshape([(x.state - low) / size for x in found if x.kind != "saddle"], (-1, 2))

    def heading(_: float, y: Floats) -> Floats:
        rates = field(low + size * y) / size
        return np.asarray(-rates / (np.hypot(*rates) or 1))

    bounds = np.minimum(first, 0) - 0.5, np.maximum(first, 1) + 0.5
    length = 8 + 2 * abs(first).sum()
    solver, points = LSODA(heading, 0, first, length, rtol=_PATH_RTOL, atol=_PATH_ATOL), [first]
    for _ in range(5000):
        solver.step()
        if solver.status == "failed" or not np.isfinite(solver.y).all():
            break
        times = np.linspace(solver.t_old, solver.t, 2 + int(solver.step_size / _SPACING))[1:]
        points += list(solver.dense_output()(times).T)
        is_out = (solver.y < bounds[0]).any() or (solver.y > bounds[1]).any()
        if (
            is_out
            or solver.status != "running"
            or (abs(sources - solver.y).max(1) < _SAME_EQUILIBRIUM).any()
        ):
            break
    return np.asarray(low + size * np.array(points))
