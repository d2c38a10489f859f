"""Running trials at many parameter points, and keeping only sums over their spikes."""

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from ctypes import c_int32
from enum import IntEnum
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from circlemaps._version import __version__
from circlemaps.engine.noisy import TILE
from circlemaps.engine.status import Status
from circlemaps.engine.threads import worker_count
from circlemaps.engine.trial_runs import Spikes
from circlemaps.errors import InputError
from circlemaps.families.executors import checked_executor, completed
from circlemaps.families.grid import Grid
from circlemaps.memory import require_memory
from circlemaps.model.values import Floats
from circlemaps.sweeps.dataset import savable
from circlemaps.trials.noisy.plan import Plan
from circlemaps.trials.trains import Integers

if TYPE_CHECKING:
    import xarray

Summary: TypeAlias = Callable[[Spikes, Integers], NDArray[Any]]
"""Turns the spikes at some points, given their indices, into a row for each. Rows must add up."""
_Task: TypeAlias = tuple[Integers, Floats, range]

_STEPS_IN_A_TASK = 10**8


class TrialStatus(IntEnum):
    """What a sweep of trials found in a cell. The numbers are those of `CellStatus`."""

    FINISHED = 0
    TOO_FEW_SPIKES = 4
    """The trials ran, and their rate is known, but a measure needs more spikes."""
    OUT_OF_BUDGET = 5
    """A trial made no headway."""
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


def all_points(grid: Grid, taken: tuple[str, ...]) -> Floats:
    """The grid's points. `taken` are the names that the result will use for itself."""
    for name in grid.axes.keys() & {*taken, "status"}:
        raise InputError(f"The result has a variable {name!r} of its own: rename the parameter.")
    require_memory(200.0 * grid.size, str(grid))
    return grid.points((slice(None),) * len(grid.shape))


def progress_bar(total: int, progress: bool | None, unit: str = "trial") -> Any:
    from tqdm import tqdm

    delay, is_scaled = 0 if progress else 1, unit == "trial"
    return tqdm(
        total=total, unit=unit, unit_scale=is_scaled, delay=delay, disable=progress is False
    )


def sweep(
    plan: Plan,
    points: Floats,
    summary: Summary,
    totals: NDArray[Any],
    workers: int | None,
    executor: Any,
    bar: Any,
) -> NDArray[np.int8]:
    """Add each point's summaries to its row of `totals`, and return its `TrialStatus`."""
    status, threads = np.zeros(len(points), np.int8), worker_count(workers)
    with ExitStack() as stack:
        stop = None
        if checked_executor(executor) is None:
            plan.prepare()
            executor, stop = stack.enter_context(ThreadPoolExecutor(threads)), c_int32(0)
            stack.callback(setattr, stop, "value", 1)
        job = partial(_run, plan, summary, stop, 1 / threads)
        results = stack.enter_context(closing(completed(job, _tasks(plan, points), executor)))
        for (indices, _, trials), (rows, ending) in results:
            totals[indices] += rows
            status[indices] = np.maximum(status[indices], ending)
            bar.update(len(indices) * len(trials))
    return status


def _tasks(plan: Plan, points: Floats) -> Iterator[_Task]:
    steps = (plan.stop - plan.start) / plan.dt if plan.dt else 1
    runs = int(min(max(_STEPS_IN_A_TASK / steps, 64), TILE))
    size = min(plan.trials, runs)
    count = runs // size // 8 * 8 or 1
    is_noisy = plan.noise(points) > 0
    for indices in (np.flatnonzero(is_noisy), np.flatnonzero(~is_noisy)):
        for first in range(0, len(indices), count):
            some = indices[first : first + count]
            for trial in range(0, plan.trials, size):
                yield some, points[some], range(trial, min(trial + size, plan.trials))


def _run(
    plan: Plan, summary: Summary, stop: c_int32 | None, share: float, task: _Task
) -> tuple[NDArray[Any], NDArray[np.int8]]:
    indices, points, trials = task
    spikes = plan.run(points, trials, c_int32(0) if stop is None else stop, share)
    return summary(spikes, indices), _STATUS[spikes.status]


def as_dataset(
    grid: Grid,
    plan: Plan,
    variables: Mapping[str, tuple[NDArray[Any], str]],
    extra: Mapping[str, Floats],
    **attrs: Any,
) -> "xarray.Dataset":
    """A dataset of described arrays that have a row for each point, and maybe the `extra` axis."""
    import xarray

    dimensions, data = (*grid.axes, *extra), {}
    for name, (values, meaning) in variables.items():
        shaped = values.reshape(grid.shape + values.shape[1:])
        data[name] = dimensions[: shaped.ndim], shaped, {"long_name": meaning}
    attrs |= {"start": plan.start, "stop": plan.stop, "trials": plan.trials, "dt": plan.dt}
    attrs |= {"seed": plan.seed if plan.seed < 2**63 else str(plan.seed), "model": repr(grid.phi)}
    attrs |= {"format_version": 1, "circlemaps_version": __version__}
    coordinates = {**{name: axis.floats for name, axis in grid.axes.items()}, **extra}
    found = savable(xarray.Dataset(data, coordinates, attrs))
    found["status"].attrs |= flag_attributes(TrialStatus)
    return found


def flag_attributes(codes: type[IntEnum]) -> dict[str, Any]:
    """What the codes in a variable mean, by the CF conventions."""
    meanings = " ".join(code.name.lower() for code in codes)
    return {"flag_values": np.array(list(codes), np.int8), "flag_meanings": meanings}
