"""Reliability against the strength and the correlation time of a frozen input."""

import itertools
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from circlemaps._version import __version__
from circlemaps.errors import InputError, suggestion
from circlemaps.model.model import Model
from circlemaps.model.signal import Signal
from circlemaps.model.values import Value, positive, time_of
from circlemaps.reliability.frozen.noises import alpha_filtered_noise, white_noise
from circlemaps.support.activity import shows_activity
from circlemaps.support.arguments import whole_number
from circlemaps.support.arrays import Floats
from circlemaps.support.hints import RealLike, RealsLike
from circlemaps.support.safe_writes import PathLike
from circlemaps.sweeps.dataset import Variable
from circlemaps.sweeps.executors import AnyExecutor
from circlemaps.sweeps.grid import Grid
from circlemaps.sweeps.store import seed_for
from circlemaps.sweeps.sweep import Sweep
from circlemaps.sweeps.tiles import Cells, Tile
from circlemaps.systems.integration import integrate
from circlemaps.systems.model_argument import ModelLike, model_of
from circlemaps.trains.measures.correlation import correlation_reliability

if TYPE_CHECKING:
    import xarray

_VARIABLES = {
    "reliability": Variable(float, "correlation reliability, averaged over the stimuli"),
    "error": Variable(float, "its standard error"),
    "rate": Variable(float, "spikes per unit of time"),
    "status": Variable(str, "how the runs ended"),
    "each": Variable(float, "correlation reliability under one stimulus", ("stimulus",)),
}


@shows_activity("sweeping")
def reliability_curve(
    model: ModelLike,
    duration: RealLike,
    *,
    sd: RealsLike,
    tau: RealsLike,
    sigma: RealLike,
    dt: RealLike,
    into: str = "I",
    trials: int = 45,
    stimuli: int = 5,
    transient: RealLike = 0,
    seed: int | None = None,
    workers: int | None = None,
    store: PathLike | None = None,
    executor: AnyExecutor | None = None,
    progress: bool | None = None,
) -> "xarray.Dataset":
    """`correlation_reliability` under frozen Gaussian inputs (Yu, Li and Kuske 2013, Fig. 3).

    Every cell has the same random numbers, so a curve is smoother than its errors suggest. All
    trials start from the model's initial state; a `transient` discards what that synchronises.

    Args:
        model: With noise of its own, which differs from trial to trial.
        sd, tau: Those of `alpha_filtered_noise`: each a number, or a list, which makes a dimension
            of the result. `tau=0` stands for `white_noise`, with `sd` as its intensity.
        sigma: The width of the filter on the spikes.
        dt: The step of the inputs and of the integration.
        into: The parameter to which the input is added, or the model's input that it replaces.
        stimuli: How many inputs are drawn for each cell. Each is replayed in `trials` trials.
        workers, store, executor, progress: As for `atlas`.

    Returns:
        `reliability`, the mean over the stimuli, and its standard `error`; `each`, by `stimulus`;
        the firing `rate`; and a `status` as in `Runs`. A cell whose runs failed holds NaN.

    >>> model = Model("dV/dt = -V + I", params={"I": 0.9}, noise=0.02)
    >>> data = reliability_curve(model, 100, sd=[0.05, 1], tau=1, sigma=0.1, dt=0.01, seed=1)
    >>> bool(data.reliability[0] < data.reliability[1])
    True
    """
    model, seed = model_of(model, "reliability_curve"), seed_for(seed, store)
    trials, stimuli = whole_number(trials, "trials", 2), whole_number(stimuli, "stimuli", 1)
    axes, width = {"sd": _axis(sd, "sd"), "tau": _axis(tau, "tau")}, positive(sigma, "sigma")
    if model._params.shape:
        raise InputError("reliability_curve takes one model: choose a point with model.at(...).")
    replay = _Replay(*_with_input(model, into), duration, dt, transient, trials, width, seed)
    settings: dict[str, str | float] = {
        "duration": positive(duration, "duration"), "dt": positive(dt, "dt"), "into": into,
        "transient": time_of(transient, "transient"), "trials": trials, "sigma": width,
        "seed": seed, "circlemaps": __version__,
    }  # fmt: skip
    data = Sweep(
        "reliability curve", Grid(model, None, {k: x.ravel() for k, x in axes.items()}), replay,
        _VARIABLES, settings, dims={"stimulus": stimuli}, tile_cells=1, threading="either",
        parts=stimuli, combine=_over_stimuli, blank=_failure("invalid"), unit="stimulus",
    ).run(store, executor, workers, progress)  # fmt: skip
    return data.squeeze([k for k, values in axes.items() if not values.ndim])


@dataclass(frozen=True)
class _Replay:
    """Replays the stimulus numbered by a tile's part, as the input `name` of its one cell."""

    model: Model
    name: str
    duration: Any
    dt: Any
    transient: Any
    trials: int
    width: float
    seed: int

    def __call__(self, tile: Tile) -> Cells:
        (size,), (time,) = tile.axes["sd"], tile.axes["tau"]
        seeds = np.random.SeedSequence([self.seed, tile.part]).generate_state(2, np.uint64)
        outer, inner = map(int, seeds)
        unit = (
            alpha_filtered_noise(self.duration, time, self.dt, outer)
            if time
            else white_noise(self.duration, self.dt, outer)
        )
        kind: Any = unit.interpolation
        runs = integrate(
            self.model, self.duration, self.trials, self.dt, inner, transient=self.transient,
            inputs={self.name: Signal(size * unit.values, self.dt, interpolation=kind)},
            errors="status", workers=tile.threads,
        )  # fmt: skip
        if runs.seed is None:
            raise InputError("The model has no noise, so its trials are all alike: add noise=.")
        if len(failures := runs.status[runs.status != "ok"]):
            return _failure(failures[0])
        reliability = correlation_reliability(runs.spikes, self.width)
        found = {"each": reliability, "rate": runs.spikes.rate, "status": "ok"}
        return {name: np.array([value]) for name, value in found.items()}


def _failure(status: str) -> Cells:
    return {"each": np.array([np.nan]), "rate": np.array([np.nan]), "status": np.array([status])}


def _over_stimuli(_: Tile, parts: list[Cells]) -> Cells:
    each, rates, status = (np.stack([x[k] for x in parts], -1) for k in ("each", "rate", "status"))
    error = each.std(axis=-1, ddof=1) / len(parts) ** 0.5 if parts[1:] else np.array([np.nan])
    return {
        "reliability": each.mean(-1), "error": error, "rate": rates.mean(-1), "each": each,
        "status": np.append("ok", status[status != "ok"])[-1:],
    }  # fmt: skip


def _axis(given: Any, what: str) -> Floats:
    values = Value.of(given, what).floats
    if values.ndim > 1 or not values.size or np.any(values < 0):
        raise InputError(f"{what} must be a number or a flat list of them, and not negative.")
    return values


def _with_input(model: Model, into: str) -> tuple[Model, str]:
    """A model with an input that acts as `into` says, and that input's name."""
    known = [*model.params, *model.inputs]
    if not isinstance(into, str) or into not in known:
        raise InputError(
            f"into={into!r} must name the parameter or input that takes the stimulus, among: "
            f"{', '.join(known) or 'none'}.{suggestion(str(into), known)}"
        )
    if into in model.inputs:
        return model, into
    texts, params = model._texts(), dict(model.params)
    name = next(f"frozen{n}" for n in itertools.count() if f"frozen{n}" not in repr(model))
    params[f"{name}_mean"] = params.pop(into)
    texts["equations"] += f"\n{into} = {name}_mean + {name}(t)"
    return Model(**texts, params=params, inputs={**model.inputs, name: Signal([0], dt=1)}), name
