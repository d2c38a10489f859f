"""The density of spikes over time and parameters."""

import math
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from circlemaps.engine.noise.noisy import TILE
from circlemaps.engine.noise.trial_requests import Spikes
from circlemaps.errors import InputError
from circlemaps.model.values import positive, time_of
from circlemaps.reliability.noisy.plan import Plan, map_of
from circlemaps.reliability.noisy.sweeping import (
    STATUS,
    TrialBatch,
    TrialStatus,
    no_spikes,
    trial_sweep,
)
from circlemaps.support.activity import shows_activity
from circlemaps.support.arrays import Floats
from circlemaps.support.hints import GridLike, RealLike, VoltagesLike
from circlemaps.support.memory import require_memory
from circlemaps.support.safe_writes import PathLike
from circlemaps.sweeps.dataset import Variable
from circlemaps.sweeps.executors import AnyExecutor
from circlemaps.sweeps.grid import Grid
from circlemaps.sweeps.store import seed_for
from circlemaps.sweeps.tiles import Cells
from circlemaps.systems.model_argument import ModelLike
from circlemaps.trains.measures.bins import bin_edges, bin_of
from circlemaps.trains.measures.histograms import mean_spread
from circlemaps.trains.spike_trains import Integers

if TYPE_CHECKING:
    import xarray

_VARIABLES = {
    "density": Variable(float, "spikes for each trial and unit of time", ("time",)),
    "rate": Variable(float, "mean firing rate"),
    "precision": Variable(float, "entropy precision"),
    "status": STATUS,
}
_BIN_ROUNDING = 1e-9  # of a bin: a transient of whole bins, but for rounding, skips no extra one


@shows_activity("sweeping")
def spike_density(
    model: ModelLike,
    over: GridLike,
    duration: RealLike,
    trials: int,
    bin: RealLike,
    dt: RealLike | None = None,
    seed: int | None = None,
    initial: VoltagesLike | None = None,
    *,
    start: RealLike = 0,
    transient: RealLike = 0,
    workers: int | None = None,
    executor: AnyExecutor | None = None,
    progress: bool | None = None,
    engine: str | None = None,
    store: PathLike | None = None,
) -> "xarray.Dataset":
    """A PSTH at every combination of the values in `over` (Brette and Guigon 2003, Fig. 2).

    A cell holds the histogram of the trains that `simulate` gives with the same seed and step, so
    trial `k` has the same noise in every cell. Spikes are counted batch by batch and not kept.
    The arguments are those of `simulate`; `workers`, `executor`, `progress` and `store` those of
    `atlas`. With a store and no seed, the sweep resumes with the seed that it began with.

    Args:
        bin: The width of a bin.
        transient: The first part of the duration, which `rate` and `precision` leave out. It is
            rounded up to whole bins.

    Returns:
        `density`, in spikes for each trial and unit of time, over the parameters and `time`; the
        mean `rate`; the `precision` of `cm.precision`; and a `TrialStatus`, which explains any NaN.

    >>> from circlemaps import Model
    >>> model = Model("dV/dt = a", params={"a": 1})
    >>> spike_density(model, {"a": [1, 2]}, 10, trials=8, bin=0.1, initial="random").rate.values
    array([1., 2.])
    """
    phi = map_of(model, "spike_density", engine)
    grid, plan = Grid(phi, over), Plan(phi, duration, trials, seed_for(seed, store), initial, start)
    width = positive(bin, "bin")
    edges = bin_edges(plan.start, plan.stop, width)
    settling = time_of(transient, "transient")
    skipped = math.ceil(min(settling / width - _BIN_ROUNDING, len(edges))) if settling > 0 else 0
    if settling < 0 or skipped >= len(edges) - 1:
        raise InputError(f"transient must be from 0 to a bin short of duration, not {transient}.")
    bins, in_hand = len(edges) - 1, min(grid.size, max(TILE // plan.trials, 1))
    require_memory(32.0 * bins * in_hand, f"{grid} with {bins:,} bins")
    return trial_sweep(
        "spike density", grid, phi, plan, dt, workers,
        run=partial(
            TrialBatch.sums, summary=partial(_histograms, plan.start, width, bins), length=bins
        ),
        blank=no_spikes(bins), conclude=partial(_densities, plan, edges, width, skipped),
        variables=_VARIABLES, settings={"bin": width, "transient": edges[skipped] - edges[0]},
        dims={"time": (edges[:-1] + edges[1:]) / 2},
    ).run(store, executor, workers, progress)  # fmt: skip


def _densities(
    plan: Plan, edges: Floats, width: float, skipped: int, points: Floats, found: Cells
) -> Cells:
    counts, status = found["sums"], found["status"]
    counts[status != TrialStatus.FINISHED] = np.nan
    totals, precision = counts[:, skipped:].sum(axis=1), np.full(len(points), np.nan)
    status[totals < plan.trials] = TrialStatus.TOO_FEW_SPIKES
    for i in np.flatnonzero(status == TrialStatus.FINISHED):
        precision[i] = width * mean_spread(counts[i, skipped:].astype(np.int64), plan.trials)
    counts /= plan.trials * np.diff(edges)
    rate = totals / (plan.trials * (plan.stop - edges[skipped]))
    return {"density": counts, "rate": rate, "precision": precision, "status": status}


def _histograms(start: float, width: float, bins: int, spikes: Spikes, _: Integers) -> Integers:
    places = np.minimum(bin_of(spikes.times, start, width), bins - 1)
    parts = np.split(places, np.cumsum(spikes.counts.sum(axis=1))[:-1])
    return np.array([np.bincount(part, minlength=bins) for part in parts])
