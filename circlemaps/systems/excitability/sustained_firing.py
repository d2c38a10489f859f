"""Sustained firing under a constant input: the f–I curve."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from circlemaps._version import __version__
from circlemaps.errors import InputError
from circlemaps.model.model import Model
from circlemaps.support.activity import shows_activity
from circlemaps.support.arrays import Floats
from circlemaps.support.hints import GridLike
from circlemaps.support.safe_writes import PathLike
from circlemaps.sweeps.dataset import Variable
from circlemaps.sweeps.executors import AnyExecutor
from circlemaps.sweeps.grid import Grid
from circlemaps.sweeps.sweep import Sweep
from circlemaps.sweeps.tiles import Cells, Tile
from circlemaps.systems.ensemble import InitialLike
from circlemaps.systems.excitability import equilibrium
from circlemaps.systems.excitability.autonomous import (
    MOST_RUN_STEPS,
    at_threshold,
    autonomous,
    one_parameter,
    paces,
    solved,
)
from circlemaps.systems.field import VectorField
from circlemaps.systems.integration import integrate
from circlemaps.systems.model_argument import ModelLike, model_of
from circlemaps.systems.runs import Runs

if TYPE_CHECKING:
    import xarray

_MOST_STEPS, _MOST_ROUNDS, _LONGEST_PATTERN = 200_000, 24, 128
_FIRING = ("periodic", "irregular")
# A fate replaces one of lower rank. That one start comes to rest does not excuse another's failure.
_RANKS = {"undecided": 0, "rest": 1, "subthreshold": 2, "failed": 2, "irregular": 3, "periodic": 3}
_REFUSED = "refused"  # a value at which the model cannot be run at all. It shows as "failed"
_TILE = 64  # values that are run side by side
_VARIABLES = {
    "rate": Variable(float, "sustained firing rate, in spikes per unit of time"),
    "spikes": Variable(np.int64, "spikes in one period, or 0"),
    "status": Variable(str, "what the run settles into"),
    "can_rest": Variable(bool, "whether a stable equilibrium was found"),
    "last state": Variable(float, "where the run ended", ("state variable",), is_working=True),
}
_EIGENVALUE_ROUNDING = 1e-13  # of the largest: a real part must be below minus this to attract
RUN_TOLERANCE = 1e-11  # of the integrator: a thousand times finer than `_PERIODIC`
_ABSOLUTE_TOLERANCE = 1e-13  # of a variable's scale: a few hundred rounding errors
_AT_REST = 1e-7  # of a variable's scale: the distance from an equilibrium, by a Newton step
_PERIODIC = 1e-8  # of a pattern's length: how well its intervals must repeat
_NEARLY_PERIODIC = 1e-6  # accepted instead when no longer run will follow
_SAME_INTERVAL = 1e-5  # relative, and looser than both, to find the shortest pattern
_STEADY_SWING = 1e-3  # relative: an amplitude that changes less between two half runs is steady
_LEAST_SWING = 1e-6  # of the voltage's scale: far above the integrator's own error


@dataclass(frozen=True)
class Fate:
    """What a run settles into, and a state on that."""

    status: str
    state: Floats
    rate: float = 0.0
    spikes: int = 0  # in one period
    level: float = np.nan  # the middle of a subthreshold oscillation


@shows_activity("sweeping")
def fi_curve(
    model: ModelLike,
    over: GridLike,
    *,
    workers: int | None = None,
    store: PathLike | None = None,
    executor: AnyExecutor | None = None,
    progress: bool | None = None,
) -> "xarray.Dataset":
    """The rate at which an undriven model without noise can keep firing, along one parameter.

    Each value is run until it comes to rest, or its intervals repeat: to 1e-8, or to 1e-6 if a long
    run does no better. Where it does not fire, it is tried again after a kick to the voltage, and
    from its neighbours' firing states, as in a slow ramp. So `rate` is the firing branch of a
    hysteresis loop, and the neuron is bistable where `can_rest` holds too. Of several firing
    patterns, only one is found. Nothing is proved.

    Args:
        over: One parameter and its values, such as `{"I": np.linspace(30, 60, 61)}`.
        workers, store, executor, progress: As for `atlas`.

    Returns:
        `rate`, in spikes per unit of time; `spikes` in one period, else 0; `can_rest`, whether a
        stable equilibrium was found; and `status`. That is `"periodic"`; `"irregular"`, with a mean
        over a finite run as the rate; `"rest"` or `"subthreshold"` (an oscillation without spikes),
        with the rate 0; or `"undecided"` or `"failed"`, with NaN.

    >>> data = fi_curve(Model("dV/dt = I - V", params={"I": 0}), {"I": [0.5, 2]})
    >>> data.rate.values.round(6), data.status.values.tolist()  # 1/log(2)
    (array([0.      , 1.442695]), ['rest', 'periodic'])
    """
    given = model_of(model, "fi_curve")
    name, values = one_parameter(given, over)
    if values.ndim != 1 or not values.size:
        raise InputError(f"The values of {name} must be a flat list, and not empty.")
    model = autonomous(given, "fi_curve", name)
    field = VectorField(given.at(**{name: values}))
    if field._values((field._system.noise,), (), field.initial(), 0).any():
        raise InputError(
            "fi_curve is for a model without noise. For noisy rates, divide the counts of "
            "cm.integrate by the duration."
        )
    refused = Fate(_REFUSED, np.zeros(len(model.variables)), np.nan)
    return Sweep(
        "f-I curve", Grid(given, over), partial(_tile, model, name), _VARIABLES,
        {"circlemaps": __version__}, dims={"state variable": len(model.variables)},
        tile_cells=_TILE, threading="within", blank=_as_cells([refused], np.zeros(1, bool)),
        revise=partial(_with_hysteresis, model, name, values, workers),
    ).run(store, executor, workers, progress)  # fmt: skip


def _tile(model: Model, name: str, tile: Tile) -> Cells:
    values, back = np.unique(tile.axes[name].astype(float), return_inverse=True)
    found = _as_cells(_unaided(model, name, values, tile.threads), _can_rest(model, name, values))
    return {key: column[back] for key, column in found.items()}


def _with_hysteresis(
    model: Model, name: str, given: Floats, workers: int | None, cells: Cells
) -> Cells:
    values, first, back = np.unique(given, return_index=True, return_inverse=True)
    columns = (cells[key][first] for key in ("status", "last state", "rate", "spikes"))
    found = [Fate(*row) for row in zip(*columns, strict=True)]
    _try_neighbours(model, name, values, found, workers)
    revised = _as_cells(found, cells["can_rest"][first])
    revised["status"] = np.where(revised["status"] == _REFUSED, "failed", revised["status"])
    revised["can_rest"] |= revised["status"] == "rest"
    return {key: column[back] for key, column in revised.items()}


def _as_cells(found: list[Fate], can_rest: Any) -> Cells:
    cells = {
        k: np.array([getattr(fate, k) for fate in found]) for k in ("rate", "spikes", "status")
    }
    return cells | {"can_rest": can_rest, "last state": np.array([fate.state for fate in found])}


def _can_rest(model: Model, name: str, values: Floats) -> Any:
    field = VectorField(model.at(**{name: values}))
    roots = equilibrium.newton(field, *equilibrium.clamped(field, {}, 32))
    return (equilibrium.is_allowed(field, roots, {}) & _attracts(field.jacobian(roots))).any(axis=0)


def _attracts(jacobians: Floats) -> Any:
    values = np.linalg.eigvals(np.nan_to_num(jacobians, posinf=0, neginf=0))
    return values.real.max(axis=-1) < -_EIGENVALUE_ROUNDING * abs(values).max(axis=-1)


def sustained(model: Model, name: str, values: Floats) -> list[Fate]:
    """For each of the increasing values, the liveliest fate that is found."""
    found = _unaided(model, name, values, None)
    _try_neighbours(model, name, values, found, None)
    return found


def _unaided(model: Model, name: str, values: Floats, workers: int | None) -> list[Fate]:
    """The liveliest fate from the initial state, and from kicks to its voltage."""
    field = VectorField(model.at(**{name: values}))
    starts = field.initial()
    scale = equilibrium.clamped(field, {}, 32)[1]
    found = fates(model, name, values, starts, scale, workers)
    kicks = [at_threshold(field, starts)]
    if not field._system.resets_voltage:
        kicks.append(starts + 3 * (kicks[0] - starts))
    for kicked in kicks:
        silent = [i for i, fate in enumerate(found) if fate.status not in _FIRING]
        again = fates(model, name, values[silent], kicked[silent], scale[silent], workers)
        _keep_livelier(found, silent, again)
    return found


def _try_neighbours(
    model: Model, name: str, values: Floats, found: list[Fate], workers: int | None
) -> None:
    """Run each value that does not fire again, from the state of a neighbour that does."""
    tried: set[tuple[int, int]] = set()
    while pairs := [
        (i, j)
        for i, fate in enumerate(found)
        for j in (i - 1, i + 1)
        if 0 <= j < len(found) and (i, j) not in tried
        if fate.status not in (*_FIRING, _REFUSED) and found[j].status in _FIRING
    ]:
        tried.update(pairs)
        cells, states = [i for i, _ in pairs], np.array([found[j].state for _, j in pairs])
        scale = equilibrium.clamped(VectorField(model.at(**{name: values[cells]})), {}, 32)[1]
        _keep_livelier(found, cells, fates(model, name, values[cells], states, scale, workers))


def _keep_livelier(found: list[Fate], cells: list[int], again: list[Fate]) -> None:
    for cell, fate in zip(cells, again, strict=True):
        if fate.status != "failed" and _RANKS[fate.status] > _RANKS[found[cell].status]:
            found[cell] = fate


def fates(
    model: Model,
    name: str,
    values: Floats,
    starts: Floats,
    scale: Floats,
    workers: int | None = None,
) -> list[Fate]:
    """Run ever longer, until each run shows what it does."""
    found = [Fate("undecided", state, np.nan) for state in starts]
    if not len(values):
        return found
    field, live = VectorField(model.at(**{name: values})), np.arange(len(values))
    pace = np.maximum(paces(field, starts), np.nan_to_num(abs(field(starts) / scale)).max(axis=-1))
    previous: InitialLike
    duration, previous = 30 / (pace.max() or 1), starts
    # Without a floor, a variable that rests near zero would be held to less than its rounding.
    options: dict[str, Any] = {
        "tol": RUN_TOLERANCE,
        "atol": _ABSOLUTE_TOLERANCE * scale.min(axis=0),
        "errors": "status",
    }
    options |= {"workers": workers, "max_steps": MOST_RUN_STEPS}
    for _ in range(_MOST_ROUNDS):
        point = model.at(**{name: values[live]})
        runs = integrate(point, duration, initial=previous, start=0, **options)
        field, ends = VectorField(point), runs.final
        jacobians = field.jacobian(ends)
        step = solved(jacobians, field(ends))
        is_resting = (abs(step) <= _AT_REST * scale[live]).all(axis=-1) & _attracts(jacobians)
        is_resting &= equilibrium.is_allowed(field, ends - 2 * step, {})
        is_still = (field(ends) == 0).all(axis=-1) & (runs.counts == 0)
        going, status, steps = [], runs.status, runs.steps
        for k, (cell, train) in enumerate(zip(live, runs.spikes, strict=True)):
            is_long = steps[k] > _MOST_STEPS
            is_drifting = is_long and _drifts(np.diff(train))
            is_last = steps[k] > _MOST_STEPS * (20 if is_drifting else 1)
            if status[k] != "ok":
                verdict = "undecided" if status[k] == "budget" else "failed"
                fate: Fate | None = Fate(verdict, ends[k], np.nan)
            elif len(train):
                fate = _firing(train, runs.stop, ends[k], is_long and not is_drifting)
            elif is_resting[k]:
                fate = Fate("rest", ends[k])
            elif steps[k] > _MOST_STEPS / 8:
                fate = _humming(model.at(**{name: values[cell]}), runs[k], scale[cell], options)
            else:
                fate = None
            if fate:
                found[cell] = fate
            elif not (is_last or is_still[k]):
                going.append(k)
        if not going:
            break
        live, previous, duration = live[going], runs[going], 3 * duration
    return found


def _firing(train: Floats, stop: float, state: Floats, is_last: bool) -> Fate | None:
    late = train[train > stop / 2]
    gaps = np.diff(late)
    if len(gaps) < 3 or max(stop - late[-1], late[0] - stop / 2) > 1.5 * gaps.max():
        return None
    for k in range(1, min(len(gaps) // 3, _LONGEST_PATTERN) + 1):
        rows = gaps[len(gaps) % k :].reshape(-1, k)
        if (
            np.ptp(rows, axis=0).max()
            <= (_NEARLY_PERIODIC if is_last else _PERIODIC) * rows[-1].sum()
        ):
            # While a pattern is still converging, a multiple of it may repeat first.
            least = next(j for j in range(1, k + 1) if _repeats(rows[-1], j))
            return Fate("periodic", state, k / rows[-1].sum(), least)
    if is_last and len(gaps) >= 20:
        return Fate("irregular", state, 1 / gaps.mean())
    return None


def _drifts(gaps: Floats) -> bool:
    """Whether some pattern's change from one repeat to the next steadily shrinks or grows."""
    for k in range(1, min(len(gaps) // 20, _LONGEST_PATTERN) + 1):
        parts = np.array_split(abs(gaps[k:] - gaps[:-k])[len(gaps) // 3 :], 10)
        if abs(np.sign(np.diff([part.max() for part in parts])).sum()) == len(parts) - 1:
            return True
    return False


def _repeats(gaps: Floats, shift: int) -> bool:
    return bool(np.allclose(gaps, np.roll(gaps, shift), rtol=_SAME_INTERVAL, atol=0))


def _humming(model: Model, run: Runs, scale: Floats, options: dict[str, Any]) -> Fate | None:
    """The fate of a run that oscillates without spikes, and neither grows nor dies away."""
    times = np.sort(np.random.default_rng(0).uniform(0, run.stop, 20_000))
    more = integrate(model, run.stop, initial=run, start=0, record=times, **options)
    first, second = np.split(more.states[:, 0], 2)
    swings, height = np.count_nonzero(np.diff(second > second.mean())), np.ptp(second)
    # About a state of rest, the integrator's own error makes a tiny steady oscillation.
    is_level = (
        abs(np.ptp(first) - height) < _STEADY_SWING * height and height > _LEAST_SWING * scale[0]
    )
    if more.counts or swings <= 10 or not is_level:
        return None
    return Fate("subthreshold", more.final, level=float(second.min() + height / 2))
