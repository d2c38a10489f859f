"""Repeated trials of a model, with or without noise."""

from typing import Any

from circlemaps.errors import InputError
from circlemaps.maps.spike_map import SpikeMap
from circlemaps.model.model import Model
from circlemaps.trials.noisy.plan import Plan, is_random, map_of, model_of
from circlemaps.trials.trains import SpikeTrains


def simulate(
    model: Model | SpikeMap,
    duration: Any,
    trials: int = 1,
    dt: Any = None,
    seed: int | None = None,
    initial: Any = None,
    *,
    start: Any = 0,
    workers: int | None = None,
    engine: str | None = None,
    **options: Any,
) -> SpikeTrains:
    """The spike trains of `trials` runs of `model`, each with its own noise.

    Without noise, the spikes of a model in one variable are those of its spike map, to rounding,
    whatever `dt` is. With noise, steps are of length `dt` and also end wherever the drive switches.
    A crossing between two steps is found by a Brownian-bridge test, and its time is drawn from the
    bridge's law of first passage, so spike times lie off the grid and have no error of order √dt.

    Args:
        dt: The step. By default it is chosen from the model's time scales; the result reports it.
        seed: Fixes the trains, on any number of threads. A trial does not depend on how many
            others there are. By default it is fresh, and the result reports it.
        initial: One voltage; one for each trial; `"random"`, for uniform between the reset and the
            threshold; or a distribution from `scipy.stats`. By default the model's own `initial`,
            or else the state just after a spike at `start`, as in `phi.orbit(start, n)`.
        start: The time at which the trials begin. They end at `start + duration`.
        workers: The number of threads; by default, all processors.
        engine: `"compiled"`, or `"numpy"`, which draws the same noise and needs no compiler.
        options: Keywords of `integrate`, such as `record=`. With any of them, and for a model that
            has no spike map, the trials are run by `integrate`, whose noise and method are its own.

    >>> import circlemaps as cm
    >>> simulate(cm.Model("dV/dt = 2"), 1.7)[0].round(12)
    array([0.5, 1. , 1.5])
    >>> trains = simulate(cm.Model("dV/dt = -V + 1.5", noise=0.2), 100, trials=100, seed=1)
    >>> print(f"{trains.intervals.mean():.1f}")
    1.1
    """
    options = {name: value for name, value in options.items() if value is not None}
    if model_of(model, "simulate")._is_system or options:
        options |= {"start": start, "workers": workers, "engine": engine}
        return _by_general_engine(model, duration, trials, dt, seed, initial, options)
    phi = map_of(model, "simulate", engine)
    if phi.shape:
        raise InputError(
            f"simulate takes one model, but the parameters have the shape {phi.shape}. Choose a "
            "point with model.at(...), or sweep with cm.spike_density."
        )
    plan, point = Plan(phi, duration, trials, seed, initial, start), phi._points()
    plan.choose_step(dt, point)
    return plan.trains(point, workers)


def _by_general_engine(
    given: Model | SpikeMap,
    duration: Any,
    trials: int,
    dt: Any,
    seed: int | None,
    initial: Any,
    options: dict[str, Any],
) -> SpikeTrains:
    from circlemaps.trials.systems.integration import simulate_system

    model = model_of(given, "simulate")
    if is_random(initial) and model._is_system:
        raise InputError(
            f"A random initial voltage needs a model with a spike map, but {model._why_no_map()}. "
            "Give initial= one value for each trial."
        )
    if is_random(initial) and not model._params.shape:
        phi = SpikeMap(model)
        plan = Plan(phi, duration, trials, seed, initial, options["start"])
        seed = plan.seed
        initial = {model.variable: plan.starts(phi._points(), range(plan.trials))[0][0]}
    return simulate_system(model, duration, trials, dt, seed, initial, **options)
