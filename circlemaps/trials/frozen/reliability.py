"""Reliability against the strength and the correlation time of a frozen input."""

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np

from circlemaps._version import __version__
from circlemaps.engine.deviates import chosen_seed
from circlemaps.errors import InputError, suggestion
from circlemaps.memory import require_memory
from circlemaps.model.model import Model
from circlemaps.model.signal import Signal
from circlemaps.model.values import Floats, Value, positive, whole_number
from circlemaps.trials.frozen.noises import alpha_filtered_noise, white_noise
from circlemaps.trials.measures.correlation import correlation_reliability
from circlemaps.trials.noisy.plan import model_of
from circlemaps.trials.systems.integration import integrate

if TYPE_CHECKING:
    import xarray


def reliability_curve(
    model: Model,
    duration: Any,
    *,
    sd: Any,
    tau: Any,
    sigma: Any,
    dt: Any,
    into: str = "I",
    trials: int = 45,
    stimuli: int = 5,
    transient: Any = 0,
    seed: int | None = None,
    workers: int | None = None,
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

    Returns:
        `reliability`, the mean over the stimuli, and its standard `error`; `each`, by `stimulus`;
        the firing `rate`; and a `status` as in `Runs`. A cell whose runs failed holds NaN.

    >>> model = Model("dV/dt = -V + I", params={"I": 0.9}, noise=0.02)
    >>> data = reliability_curve(model, 100, sd=[0.05, 1], tau=1, sigma=0.1, dt=0.01, seed=1)
    >>> bool(data.reliability[0] < data.reliability[1])
    True
    """
    import xarray

    model, seed = model_of(model, "reliability_curve"), chosen_seed(seed)
    trials, stimuli = whole_number(trials, "trials", 2), whole_number(stimuli, "stimuli", 1)
    axes, width = {"sd": _axis(sd, "sd"), "tau": _axis(tau, "tau")}, positive(sigma, "sigma")
    if model._params.shape:
        raise InputError("reliability_curve takes one model: choose a point with model.at(...).")
    driven, name = _with_input(model, into)
    require_memory(32.0 * axes["sd"].size * axes["tau"].size * stimuli, "This sweep")
    each = np.full((axes["sd"].size, axes["tau"].size, stimuli), np.nan)
    rates, status = each.copy(), np.full(each.shape[:2], "ok", dtype="U7")
    for k, (j, time) in itertools.product(range(stimuli), enumerate(axes["tau"].flat)):
        outer, inner = map(int, np.random.SeedSequence([seed, k]).generate_state(2, np.uint64))
        unit = (
            alpha_filtered_noise(duration, time, dt, outer)
            if time
            else white_noise(duration, dt, outer)
        )
        for i, size in enumerate(axes["sd"].flat):
            kind: Any = unit.interpolation
            runs = integrate(
                driven, duration, trials, dt, inner, transient=transient, errors="status",
                inputs={name: Signal(size * unit.values, dt, interpolation=kind)}, workers=workers,
            )  # fmt: skip
            if runs.seed is None:
                raise InputError("The model has no noise, so its trials are all alike: add noise=.")
            if len(failures := runs.status[runs.status != "ok"]):
                status[i, j] = failures[0]
            else:
                each[i, j, k] = correlation_reliability(runs.spikes, width)
                rates[i, j, k] = runs.spikes.rate
    error = each.std(axis=-1, ddof=1) / stimuli**0.5 if stimuli > 1 else each[..., 0] * np.nan
    found = {"reliability": each.mean(-1), "error": error, "rate": rates.mean(-1), "status": status}
    data = xarray.Dataset(
        {k: (tuple(axes), v) for k, v in found.items()} | {"each": ((*axes, "stimulus"), each)},
        {k: values.flatten() for k, values in axes.items()},
        {"seed": str(seed), "trials": trials, "sigma": width, "circlemaps": __version__},
    )
    return data.squeeze([k for k, values in axes.items() if not values.ndim])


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
