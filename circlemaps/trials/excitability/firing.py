"""Sustained firing under a constant input: the f–I curve."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from circlemaps._version import __version__
from circlemaps.errors import InputError
from circlemaps.model.model import Model
from circlemaps.model.values import Floats
from circlemaps.trials.excitability import equilibrium
from circlemaps.trials.excitability.autonomous import (
    at_threshold,
    autonomous,
    one_parameter,
    paces,
    solved,
)
from circlemaps.trials.noisy.plan import model_of
from circlemaps.trials.systems.field import VectorField
from circlemaps.trials.systems.integration import integrate
from circlemaps.trials.systems.runs import Runs

if TYPE_CHECKING:
    import xarray

_MOST_STEPS, _MOST_ROUNDS, _LONGEST_PATTERN = 200_000, 24, 128
_FIRING = ("periodic", "irregular")
# A fate replaces one of lower rank. That one start comes to rest does not excuse another's failure.
_RANKS = {"undecided": 0, "rest": 1, "subthreshold": 2, "failed": 2, "irregular": 3, "periodic": 3}


@dataclass(frozen=True)
class Fate:
    """What a run settles into, and a state on that."""

    status: str
    state: Floats
    rate: float = 0.0
    spikes: int = 0  # in one period
    level: float = np.nan  # the middle of a subthreshold oscillation


def fi_curve(model: Model, over: Any) -> "xarray.Dataset":
    """The rate at which an undriven model without noise can keep firing, along one parameter.

    Each value is run until it comes to rest, or its intervals repeat: to 1e-8, or to 1e-6 if a long
    run does no better. Where it does not fire, it is tried again after a kick to the voltage, and
    from its neighbours' firing states, as in a slow ramp. So `rate` is the firing branch of a
    hysteresis loop, and the neuron is bistable where `can_rest` holds too. Of several firing
    patterns, only one is found. Nothing is proved.

    Args:
        over: One parameter and its values, such as `{"I": np.linspace(30, 60, 61)}`.

    Returns:
        `rate`, in spikes per unit of time; `spikes` in one period, else 0; `can_rest`, whether a
        stable equilibrium was found; and `status`. That is `"periodic"`; `"irregular"`, with a mean
        over a finite run as the rate; `"rest"` or `"subthreshold"` (an oscillation without spikes),
        with the rate 0; or `"undecided"` or `"failed"`, with NaN.

    >>> data = fi_curve(Model("dV/dt = I - V", params={"I": 0}), {"I": [0.5, 2]})
    >>> data.rate.values.round(6), data.status.values.tolist()  # 1/log(2)
    (array([0.      , 1.442695]), ['rest', 'periodic'])
    """
    import xarray

    given = model_of(model, "fi_curve")
    name, values = one_parameter(given, over)
    if values.ndim != 1 or not values.size:
        raise InputError(f"The values of {name} must be a flat list, and not empty.")
    if name in ("rate", "spikes", "can_rest", "status"):
        raise InputError(f"The result has a variable {name!r} of its own: rename the parameter.")
    model = autonomous(given, "fi_curve", name)
    field = VectorField(given.at(**{name: values}))
    if field._values((field._system.noise,), (), field.initial(), 0).any():
        raise InputError(
            "fi_curve is for a model without noise. For noisy rates, divide the counts of "
            "cm.integrate by the duration."
        )
    ordered, back = np.unique(values, return_inverse=True)
    found = sustained(model, name, ordered)
    can_rest = np.concatenate(
        [_can_rest(model, name, x) for x in np.array_split(ordered, 1 + len(ordered) // 256)]
    )
    data = {k: np.array([getattr(fate, k) for fate in found]) for k in ("rate", "spikes", "status")}
    data["can_rest"] = can_rest | (data["status"] == "rest")
    variables = {k: (name, column[back]) for k, column in data.items()}
    return xarray.Dataset(variables, {name: values}, {"circlemaps": __version__})


def _can_rest(model: Model, name: str, values: Floats) -> Any:
    field = VectorField(model.at(**{name: values}))
    roots = equilibrium.newton(field, *equilibrium.clamped(field, {}, 32))
    return (equilibrium.is_allowed(field, roots, {}) & _attracts(field.jacobian(roots))).any(axis=0)


def _attracts(jacobians: Floats) -> Any:
    values = np.linalg.eigvals(np.nan_to_num(jacobians, posinf=0, neginf=0))
    return values.real.max(axis=-1) < -1e-13 * abs(values).max(axis=-1)


def sustained(model: Model, name: str, values: Floats) -> list[Fate]:
    """For each of the increasing values, the liveliest fate that is found."""
    field = VectorField(model.at(**{name: values}))
    starts = field.initial()
    scale = equilibrium.clamped(field, {}, 32)[1]
    found = fates(model, name, values, starts, scale)

    def retry(cells: list[int], states: Floats) -> None:
        again = fates(model, name, values[cells], states, scale[cells])
        for cell, fate in zip(cells, again, strict=True):
            if fate.status != "failed" and _RANKS[fate.status] > _RANKS[found[cell].status]:
                found[cell] = fate

    kicks = [at_threshold(field, starts)]
    if not field._system.resets_voltage:
        kicks.append(starts + 3 * (kicks[0] - starts))
    for kicked in kicks:
        silent = [i for i, fate in enumerate(found) if fate.status not in _FIRING]
        retry(silent, kicked[silent])
    tried: set[tuple[int, int]] = set()
    while pairs := [
        (i, j)
        for i, fate in enumerate(found)
        for j in (i - 1, i + 1)
        if 0 <= j < len(found) and (i, j) not in tried
        if fate.status not in _FIRING and found[j].status in _FIRING
    ]:
        tried.update(pairs)
        retry([i for i, _ in pairs], np.array([found[j].state for _, j in pairs]))
    return found


def fates(model: Model, name: str, values: Floats, starts: Floats, scale: Floats) -> list[Fate]:
    """Run ever longer, until each run shows what it does."""
    found = [Fate("undecided", state, np.nan) for state in starts]
    if not len(values):
        return found
    field, live = VectorField(model.at(**{name: values})), np.arange(len(values))
    pace = np.maximum(paces(field, starts), np.nan_to_num(abs(field(starts) / scale)).max(axis=-1))
    duration, previous = 30 / (pace.max() or 1), starts
    # Without a floor, a variable that rests near zero would be held to less than its rounding.
    options: dict[str, Any] = {"tol": 1e-11, "atol": 1e-13 * scale.min(axis=0), "errors": "status"}
    for _ in range(_MOST_ROUNDS):
        point = model.at(**{name: values[live]})
        runs = integrate(point, duration, initial=previous, start=0, **options)
        field, ends = VectorField(point), runs.final
        jacobians = field.jacobian(ends)
        step = solved(jacobians, field(ends))
        is_resting = (abs(step) <= 1e-7 * scale[live]).all(axis=-1) & _attracts(jacobians)
        is_resting &= equilibrium.is_allowed(field, ends - 2 * step, {})
        is_still = (field(ends) == 0).all(axis=-1) & (runs.counts == 0)
        going, status, steps = [], runs.status, runs.steps
        for k, (cell, train) in enumerate(zip(live, runs.spikes, strict=True)):
            is_long = steps[k] > _MOST_STEPS
            is_drifting = is_long and _drifts(np.diff(train))
            is_last = steps[k] > _MOST_STEPS * (20 if is_drifting else 1)
            if status[k] != "ok":
                fate: Fate | None = Fate("failed", ends[k], np.nan)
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
        if np.ptp(rows, axis=0).max() <= (1e-6 if is_last else 1e-8) * rows[-1].sum():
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
    return bool(np.allclose(gaps, np.roll(gaps, shift), rtol=1e-5, atol=0))


def _humming(model: Model, run: Runs, scale: Floats, options: dict[str, Any]) -> Fate | None:
    """The fate of a run that oscillates without spikes, and neither grows nor dies away."""
    times = np.sort(np.random.default_rng(0).uniform(0, run.stop, 20_000))
    more = integrate(model, run.stop, initial=run, start=0, record=times, **options)
    first, second = np.split(more.states[:, 0], 2)
    swings, height = np.count_nonzero(np.diff(second > second.mean())), np.ptp(second)
    # About a state of rest, the integrator's own error makes a tiny steady oscillation.
    is_level = abs(np.ptp(first) - height) < 1e-3 * height and height > 1e-6 * scale[0]
    if more.counts or swings <= 10 or not is_level:
        return None
    return Fate("subthreshold", more.final, level=float(second.min() + height / 2))
