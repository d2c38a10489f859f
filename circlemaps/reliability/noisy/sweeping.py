"""Running trials at many parameter points, and keeping only sums over their spikes."""

from collections.abc import Callable, Mapping
from ctypes import c_int32
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from circlemaps._pickles import PickledEnum
from circlemaps.engine.native.threads import spread, worker_count
from circlemaps.engine.noise.noisy import TILE
from circlemaps.engine.noise.trial_requests import Spikes
from circlemaps.errors import InputError
from circlemaps.families.atlas import points_of
from circlemaps.maps.kinds.spike_map import SpikeMap
from circlemaps.reliability.noisy.plan import Plan
from circlemaps.support.arrays import Floats
from circlemaps.support.memory import require_memory
from circlemaps.support.status import Status
from circlemaps.sweeps.dataset import Attributes, Variable, digest
from circlemaps.sweeps.grid import Grid
from circlemaps.sweeps.sweep import Sweep
from circlemaps.sweeps.tiles import Cells, Tile
from circlemaps.trains.spike_trains import Integers

Summary: TypeAlias = Callable[[Spikes, Integers], NDArray[Any]]
"""Turns the spikes at some points, given their indices, into a row for each. Rows must add up."""

_STEPS_IN_A_TASK = 10**8  # about a second's work


class TrialStatus(PickledEnum):
    """What a sweep of trials found in a cell. The numbers are those of `CellStatus`."""

    FINISHED = 0
    TOO_FEW_SPIKES = 4
    """The trials ran, and their rate is known, but a measure needs more spikes."""
    OUT_OF_BUDGET = 5
    """A trial made no headway."""
    REFUSED = 6
    """`simulate` would refuse these values, as it does a negative noise. A warning says why."""
    NOT_FINITE = 7
    """The model has no finite value somewhere in a trial."""
    BAD_RESET = 8
    """The reset is not below the threshold, or the refractory period is negative."""


_STATUS = np.zeros(len(Status), np.int8)
_STATUS[[Status.BUDGET, Status.INVALID, Status.DEGENERATE, Status.RESET]] = (
    TrialStatus.OUT_OF_BUDGET,
    TrialStatus.NOT_FINITE,
    TrialStatus.NOT_FINITE,
    TrialStatus.BAD_RESET,
)


STATUS = Variable(np.int8, "how the trials ended", codes=TrialStatus)


@dataclass(frozen=True)
class TrialBatch:
    """The trials that one task runs at each of its `points`, which are rows as in a `Plan`."""

    plan: Plan
    points: Floats
    trials: range
    share: float  # of the memory, which their spikes may fill

    def sums(self, summary: Summary, length: int) -> Cells:
        """For each point, a row of `length` `sums` over its spikes, and a `status`."""
        sums, status = np.zeros((len(self.points), length)), np.zeros(len(self.points), np.int8)
        noise = self.plan.noise(self.points)
        if not (is_proper := _is_proper(noise)).all():
            bad = noise[~is_proper][0]
            raise InputError(f"noise must be finite and not negative, but is {bad:g}.")

        def run(_: slice, stop: c_int32) -> None:
            for rows in (np.flatnonzero(noise > 0), np.flatnonzero(noise == 0)):
                if len(rows):
                    spikes = self.plan.run(self.points[rows], self.trials, stop, self.share)
                    sums[rows], status[rows] = summary(spikes, rows), _STATUS[spikes.status]

        spread(run, 1, 1)  # for its flag, by which Ctrl-C stops the compiled loop
        return {"sums": sums, "status": status}


def trial_sweep(
    kind: str,
    grid: Grid,
    phi: SpikeMap,
    plan: Plan,
    dt: Any,
    workers: int | None,
    *,
    run: Callable[[TrialBatch], Cells],
    blank: Cells,
    conclude: Callable[[Floats, Cells], Cells],
    variables: Mapping[str, Variable],
    settings: Attributes,
    dims: Mapping[str, Floats],
) -> Sweep:
    """A sweep that has a part for each batch of trials. It sets the plan's step.

    Args:
        run: Gives a batch's `sums` and `status`, and anything that is the same in all batches.
        blank: What `run` gives at one point with no spikes.
        conclude: Makes the variables of some points from those of `run`, totalled over all trials.
    """
    require_memory(200.0 * grid.size, str(grid))
    points = points_of(phi, grid.tile())
    is_proper = _is_proper(plan.noise(points))
    plan.choose_step(dt, points[is_proper] if is_proper.any() else points)
    steps = (plan.stop - plan.start) / plan.dt if plan.dt else 1
    runs = int(min(max(_STEPS_IN_A_TASK / steps, 64), TILE))
    size = min(plan.trials, runs)
    about = {"start": plan.start, "stop": plan.stop, "trials": plan.trials, "dt": plan.dt}
    return Sweep(
        kind, grid, partial(_batch, phi, plan, size, 1 / worker_count(workers), run), variables,
        {**settings, **about, "seed": plan.seed, **_described_start(plan)}, dims=dims,
        tile_cells=runs // size // 8 * 8 or 1, parts=-(-plan.trials // size),
        combine=partial(_totalled, phi, conclude), prepare=plan.prepare,
        blank=blank | {"status": np.full_like(blank["status"], TrialStatus.REFUSED)},
        unit="cell" if size == plan.trials else "batch",
    )  # fmt: skip


def no_spikes(*shape: int) -> Cells:
    """The result of `TrialBatch.sums` at one point that has none, where its row has this shape."""
    return {"sums": np.zeros((1, *shape)), "status": np.zeros((1, *shape[:-1]), np.int8)}


def _is_proper(noise: Floats) -> NDArray[np.bool_]:
    return np.asarray(np.isfinite(noise) & (noise >= 0))


def _described_start(plan: Plan) -> dict[str, str]:
    """The attribute `initial`, where the call overrides the model's."""
    given = plan._initial
    if given is None:
        return {}
    if isinstance(given, str):
        return {"initial": "random"}
    if not isinstance(given, np.ndarray):
        percentiles = np.asarray(given.ppf(np.arange(1, 100) / 100))
        return {"initial": f"a distribution, whose percentiles have SHA-256 {digest(percentiles)}"}
    return {
        "initial": f"{given.size} voltages, SHA-256 {digest(given)}" if given.ndim else str(given)
    }


def _batch(
    phi: SpikeMap,
    plan: Plan,
    size: int,
    share: float,
    run: Callable[[TrialBatch], Cells],
    tile: Tile,
) -> Cells:
    trials = range(plan.trials)[tile.part * size : (tile.part + 1) * size]
    return run(TrialBatch(plan, points_of(phi, tile), trials, share))


def _totalled(
    phi: SpikeMap, conclude: Callable[[Floats, Cells], Cells], tile: Tile, parts: list[Cells]
) -> Cells:
    sums = sum(part["sums"] for part in parts)
    status = np.max([part["status"] for part in parts], axis=0)
    return conclude(points_of(phi, tile), parts[0] | {"sums": np.asarray(sums), "status": status})
