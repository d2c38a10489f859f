"""Rotation numbers over a grid of parameters."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from circlemaps.dynamics.arguments import checked_tolerance
from circlemaps.engine.compiled import Compiled
from circlemaps.engine.engine import Engine
from circlemaps.engine.threads import worker_count
from circlemaps.errors import InputError
from circlemaps.families.atlas_cells import VARIABLES, Cells, bytes_per_cell, cells, variable_names
from circlemaps.families.atlas_cells import CellStatus as CellStatus
from circlemaps.families.atlas_file import as_dataset, description
from circlemaps.families.atlas_store import Store
from circlemaps.families.executors import checked_executor, completed, own_threads
from circlemaps.families.grid import Grid, Tiling
from circlemaps.files import PathLike
from circlemaps.maps.circle_map import CircleMap, require_map
from circlemaps.memory import require_memory
from circlemaps.model.values import Floats

if TYPE_CHECKING:
    import xarray

_LARGEST_TILE = 2**15


def atlas(
    phi: CircleMap,
    over: Mapping[str, Any],
    tol: float = 1e-4,
    lyapunov: bool = False,
    workers: int | None = None,
    store: PathLike | None = None,
    executor: Any = None,
    *,
    progress: bool | None = None,
) -> "xarray.Dataset":
    """The rotation number of `phi` at every combination of the values in `over`.

    Where φ keeps its spikes in order, as under Brette's (2004) H1 or H2, all orbits share it.
    Each cell is found as by `rotation_number`, but gets a `CellStatus` where that would raise.

    Args:
        over: The values of one or more parameters. Their names become the dimensions.
        tol: The greatest distance between the bounds on a rotation number.
        lyapunov: Whether to add one orbit's exponent, as `lyapunov` (per spike),
            `lyapunov_per_time` and `lyapunov_error`.
        workers: The number of threads: by default all processors, or one for each task of an
            `executor`.
        store: A directory in which each tile is saved as it is finished, so that memory is
            bounded and the same call resumes after any interruption. A directory that holds
            anything else is refused. A large result is read from it on demand.
        executor: A `concurrent.futures.Executor` or a Dask `Client`, to compute the tiles.
        progress: Whether to show a bar. By default one appears if the work takes over a second.

    Returns:
        `rotation` (NaN where there is none), its bounds `lower` and `upper`, the `spikes` and
        `cycles` of the locking (0 unless locked), and `status`.

    >>> import circlemaps as cm
    >>> phi = cm.spike_map("dV/dt = -V + a + 2*sin(2*pi*t)", params={"a": 2})
    >>> atlas(phi, over={"a": [0.5, 1.5, 2.5]}).rotation.values
    array([nan, 1. , 0.5])
    """
    grid, tolerance = Grid(require_map(phi, "atlas"), over), checked_tolerance(tol)
    names = variable_names(lyapunov)
    for name in grid.axes.keys() & set(names):
        raise InputError(f"An atlas has a variable {name!r} of its own: rename the parameter.")
    is_local = checked_executor(executor) is None
    threads = worker_count(workers) if is_local or workers is not None else 1
    # Small tiles spread the work evenly, and little is lost with one. Large ones cost less.
    most = grid.size // 64
    if store is None and is_local:
        is_shared = threads > 1 and phi._engine.name == "compiled"
        most = max(grid.size // (16 * threads), 4096) if is_shared else grid.size
    tiles = Tiling(grid.shape, min(max(most, 256), _LARGEST_TILE))
    attrs = description(grid, tolerance)
    fill = partial(
        _fill, grid, _Job(phi._engine, tolerance, bool(lyapunov), threads), executor, progress
    )

    if store is None:
        try:
            require_memory(1.2 * bytes_per_cell(names) * grid.size, str(grid))
        except InputError as error:
            raise InputError(f"{error} Use fewer values, or a store on disk.") from None
        _require_a_period(grid, tiles)
        found = {name: np.empty(grid.shape, VARIABLES[name][0]) for name in names}

        def keep(index: int, tile: Cells) -> None:
            for name, values in tile.items():
                found[name][tiles[index]] = values

        fill(tiles, range(len(tiles)), keep)
        return as_dataset(grid, found, attrs)

    disk = Store(store, grid, names, attrs, tiles)
    if not disk.is_finished():
        _require_a_period(grid, tiles)
        with disk.opened():
            missing = [i for i in range(len(disk.tiles)) if disk.read(i) is None]
            fill(disk.tiles, missing, disk.write)
            disk.finish()
    return disk.result()


def _require_a_period(grid: Grid, tiles: Tiling) -> None:
    if not any(grid.family(tiles[i])._periods.any() for i in range(len(tiles))):
        raise InputError(
            "An atlas needs a periodic drive, and no period was found in this one. If it has a "
            "period, state it with period=."
        )


@dataclass(frozen=True)
class _Job:
    """What a worker needs to turn a tile's points into its cells."""

    engine: Engine
    tolerance: float
    lyapunov: bool
    threads: int

    def __call__(self, task: tuple[int, Floats]) -> Cells:
        return cells(self.engine, task[1], self.tolerance, self.lyapunov, self.threads)


def _fill(
    grid: Grid,
    job: _Job,
    executor: Any,
    progress: bool | None,
    tiles: Tiling,
    missing: Sequence[int],
    keep: Callable[[int, Cells], None],
) -> None:
    from tqdm import tqdm  # tqdm.auto warns in a notebook that has no widgets

    tasks = ((index, grid.points(tiles[index])) for index in missing)
    known = grid.size - sum(math.prod(tiles.shape_of(index)) for index in missing)
    bar = tqdm(
        total=grid.size, initial=known, unit="cell", unit_scale=True,
        delay=0 if progress else 1, disable=progress is False,
    )  # fmt: skip
    with bar, ExitStack() as stack:
        # With a tile to each thread, the array work around the compiled loops is parallel too.
        abreast = min(job.threads, len(missing) // 4)
        if executor is None and abreast > 1 and isinstance(job.engine.best, Compiled):
            executor = stack.enter_context(own_threads(abreast))
            job = replace(job, threads=-(-job.threads // abreast))
        results = stack.enter_context(closing(completed(job, tasks, executor)))
        for (index, points), found in results:
            keep(index, {name: x.reshape(tiles.shape_of(index)) for name, x in found.items()})
            bar.update(len(points))
