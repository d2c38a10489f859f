"""Responses to a pacemaker over its interval and the model's parameters."""

import math
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from circlemaps.engine.deviates import chosen_seed
from circlemaps.engine.threads import worker_count
from circlemaps.errors import InputError
from circlemaps.families.executors import checked_executor, completed
from circlemaps.memory import require_memory
from circlemaps.model.model import Model
from circlemaps.model.parameters import named
from circlemaps.model.values import Floats, Value, time_of, whole_number
from circlemaps.trials.noisy.sweeping import flag_attributes, progress_bar
from circlemaps.trials.pacemakers.pacemaker import cross_intervals, driven_synapse, pacemaker_train
from circlemaps.trials.pacemakers.response import Behaviour, responses

if TYPE_CHECKING:
    import xarray

FORMAT_VERSION = 1
_TILE = 16
_VARIABLES = {
    "behaviour": (np.int8, "class of the response"),
    "spikes": (np.int64, "spikes in the locked pattern, or 0"),
    "cycles": (np.int64, "presynaptic spikes in the locked pattern, or 0"),
    "rate": (np.float64, "spikes per unit of time"),
    "lyapunov": (np.float64, "largest Lyapunov exponent, per unit of time"),
    "lyapunov_error": (np.float64, "its standard error"),
    "phase": (np.float64, "time since the last presynaptic spike, over the interval"),
}


def pacemaker_atlas(
    model: Model,
    intervals: Any,
    duration: Any,
    transient: Any,
    over: Mapping[str, Any] | None = None,
    *,
    jitter: Any = 0,
    phases: int = 100,
    synapse: str | None = None,
    seed: int | None = None,
    tol: float = 1e-8,
    workers: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> "xarray.Dataset":
    """`pacemaker_response` at each interval, and at each combination of the values in `over`.

    Alone, the intervals give a bifurcation diagram; with a synaptic strength, an Arnold map.

    Args:
        jitter: As for `pacemaker_train`. Jittered runs get phases and rates, but no class.
        phases: How many of each run's last phases to keep, along the dimension `spike`.
        executor: As for `atlas`.

    Returns:
        `behaviour` (a `Behaviour`), the `spikes` and `cycles` of a locking, `rate`, `lyapunov`,
        `lyapunov_error` and `phase`, over the dimension `interval` and those of `over`.
    """
    import xarray

    name, _ = driven_synapse(model, synapse, "pacemaker_atlas")
    axes = _axes(model, intervals, over)
    pacemaker_train(axes["interval"].min(), duration, jitter)  # refuses bad input at once
    shape, kept = tuple(map(len, axes.values())), whole_number(phases, "phases", 0)
    size, seed = math.prod(shape), chosen_seed(seed)
    require_memory(8.0 * size * (kept + 10), "This grid")
    threads = worker_count(workers) if checked_executor(executor) is None else 1
    options = {
        "duration": duration, "transient": transient, "tol": tol, "errors": "status",
        "workers": threads,
    }  # fmt: skip
    spread = time_of(jitter, "jitter")
    work = partial(_tile, model, name, axes, spread, seed, kept, options)
    tiles = [range(size)[i : i + _TILE * threads] for i in range(0, size, _TILE * threads)]
    found = {key: np.zeros(size, dtype) for key, (dtype, _) in _VARIABLES.items()}
    found["phase"] = np.zeros((size, kept))
    with progress_bar(size, progress, "run") as bar:
        for tile, values in completed(work, tiles, executor):
            for key, column in zip(found, zip(*values, strict=True), strict=True):
                found[key][tile] = column
            bar.update(len(tile))

    variables = {
        key: (
            (*axes, "spike")[: len(shape) + values.ndim - 1],
            values.reshape(shape + values.shape[1:]),
        )
        for key, values in found.items()
    }
    about = {"format": "circlemaps pacemaker atlas", "format_version": FORMAT_VERSION}
    about |= {"model": repr(model), "jitter": spread, "seed": str(seed), "tol": time_of(tol, "tol")}
    about |= {key: time_of(options[key], key) for key in ("duration", "transient")}
    dataset = xarray.Dataset(variables, axes, about)
    for key, (_, meaning) in _VARIABLES.items():
        dataset[key].attrs["long_name"] = meaning
    dataset["behaviour"].attrs |= flag_attributes(Behaviour)
    return dataset


def _axes(model: Model, intervals: Any, over: Mapping[str, Any] | None) -> dict[str, Floats]:
    given = {str(key): values for key, values in named(over, "over").items()}
    model._params.require(given)
    for key in given.keys() & {"interval", "spike", *_VARIABLES}:
        raise InputError(f"The result has a {key!r} of its own: rename the parameter.")
    if any(np.ndim(value) for key, value in model.params.items() if key not in given):
        raise InputError("The parameters that are not in over= must be single numbers.")
    axes = {key: Value.of(x, key).floats for key, x in {**given, "interval": intervals}.items()}
    for key, values in axes.items():
        if values.ndim != 1 or not len(values):
            raise InputError(f"The values of {key} must be a flat list of at least one.")
    return axes


def _tile(
    model: Model,
    synapse: str,
    axes: dict[str, Floats],
    jitter: float,
    seed: int,
    kept: int,
    options: dict[str, Any],
    tile: range,
) -> list[tuple[Any, ...]]:
    """A row of `_VARIABLES` for each cell."""
    indices = np.unravel_index(tile, tuple(map(len, axes.values())))
    point = {key: axes[key][index] for key, index in zip(axes, indices, strict=True)}
    intervals = point.pop("interval").tolist()
    length = time_of(options["duration"], "duration") - time_of(options["transient"], "transient")
    rows = []
    for found in responses(model.at(**point), synapse, intervals, jitter, seed, options):
        train = pacemaker_train(found.interval, options["duration"], jitter, seed=seed)
        phases = cross_intervals(found.spikes, train)[::-1][:kept][::-1] / found.interval
        pattern = (found.locking.spikes, found.locking.cycles) if found.locking else (0, 0)
        rate = np.nan if found.behaviour == Behaviour.FAILED else len(found.spikes) / length
        padded = np.pad(phases, (0, kept - len(phases)), constant_values=np.nan)
        rows.append((found.behaviour, *pattern, rate, found.lyapunov, found.lyapunov_error, padded))
    return rows
