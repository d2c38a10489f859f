"""The density of spikes over time and parameters."""

import math
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from circlemaps.engine.trial_runs import Spikes
from circlemaps.errors import InputError
from circlemaps.families.grid import Grid
from circlemaps.maps.spike_map import SpikeMap
from circlemaps.memory import require_memory
from circlemaps.model.model import Model
from circlemaps.model.values import positive, time_of
from circlemaps.trials.measures.bins import bin_edges, bin_of
from circlemaps.trials.measures.histograms import mean_spread
from circlemaps.trials.noisy.plan import Plan, map_of
from circlemaps.trials.noisy.sweeping import (
    TrialStatus,
    all_points,
    as_dataset,
    progress_bar,
    sweep,
)
from circlemaps.trials.trains import Integers

if TYPE_CHECKING:
    import xarray


def spike_density(
    model: Model | SpikeMap,
    over: Mapping[str, Any],
    duration: Any,
    trials: int,
    bin: Any,
    dt: Any = None,
    seed: int | None = None,
    initial: Any = None,
    *,
    start: Any = 0,
    transient: Any = 0,
    workers: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
    engine: str | None = None,
) -> "xarray.Dataset":
    """A PSTH at every combination of the values in `over` (Brette and Guigon 2003, Fig. 2).

    A cell holds the histogram of the trains that `simulate` gives with the same seed and step, so
    trial `k` has the same noise in every cell. Spikes are counted batch by batch and not kept.
    The arguments are those of `simulate`; `workers`, `executor` and `progress` those of `atlas`.

    Args:
        bin: The width of a bin.
        transient: The first part of the duration, which `rate` and `precision` leave out. It is
            rounded up to whole bins.

    Returns:
        `density`, in spikes for each trial and unit of time, over the parameters and `time`; the
        mean `rate`; the `precision` of `cm.precision`; and a `TrialStatus`, which explains any NaN.

    >>> model = Model("dV/dt = a", params={"a": 1})
    >>> spike_density(model, {"a": [1, 2]}, 10, trials=8, bin=0.1, initial="random").rate.values
    array([1., 2.])
    """
    phi = map_of(model, "spike_density", engine)
    grid, plan = Grid(phi, over), Plan(phi, duration, trials, seed, initial, start)
    width, points = positive(bin, "bin"), all_points(grid, ("time", "density", "rate", "precision"))
    edges = bin_edges(plan.start, plan.stop, width)
    settling = time_of(transient, "transient")
    skipped = math.ceil(min(settling / width - 1e-9, len(edges))) if settling > 0 else 0
    if settling < 0 or skipped >= len(edges) - 1:
        raise InputError(f"transient must be from 0 to a bin short of duration, not {transient}.")
    require_memory(16.0 * len(points) * len(edges), f"{grid} with {len(edges) - 1:,} bins")
    plan.choose_step(dt, points)
    counts = np.zeros((len(points), len(edges) - 1))
    summary = partial(_histograms, plan.start, width, len(edges) - 1)
    with progress_bar(len(points) * plan.trials, progress) as bar:
        status = sweep(plan, points, summary, counts, workers, executor, bar)

    counts[status != TrialStatus.FINISHED] = np.nan
    totals, precision = counts[:, skipped:].sum(axis=1), np.full(len(points), np.nan)
    status[totals < plan.trials] = TrialStatus.TOO_FEW_SPIKES
    for i in np.flatnonzero(status == TrialStatus.FINISHED):
        precision[i] = width * mean_spread(counts[i, skipped:].astype(np.int64), plan.trials)
    counts /= plan.trials * np.diff(edges)
    variables = {
        "density": (counts, "spikes for each trial and unit of time"),
        "rate": (totals / (plan.trials * (plan.stop - edges[skipped])), "mean firing rate"),
        "precision": (precision, "entropy precision"),
        "status": (status, "how the trials ended"),
    }
    times = {"time": (edges[:-1] + edges[1:]) / 2}
    return as_dataset(grid, plan, variables, times, bin=width, transient=edges[skipped] - edges[0])


def _histograms(start: float, width: float, bins: int, spikes: Spikes, _: Integers) -> Integers:
    places = np.minimum(bin_of(spikes.times, start, width), bins - 1)
    parts = np.split(places, np.cumsum(spikes.counts.sum(axis=1))[:-1])
    return np.array([np.bincount(part, minlength=bins) for part in parts])
