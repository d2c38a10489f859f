"""Keeping a cell that raises an error from ending its sweep."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from circlemaps.errors import Error
from circlemaps.sweeps.grid import Grid, warn
from circlemaps.sweeps.tiles import Cells, Tile

_SAMPLE = 64  # cells that must all fail before the fault is laid on the arguments


def attempted(
    compute: Callable[[Tile], Cells], blank: Cells | None, tile: Tile
) -> tuple[Cells, list[Error]]:
    """The tile's cells, with `blank` for each that raises an error, and those errors."""
    try:
        return compute(tile), []
    except Error as error:
        if blank is None:
            raise
        if tile.size == 1:
            return blank, [error]
    cells = [attempted(compute, blank, _cell(tile, index)) for index in range(tile.size)]
    found = {name: np.concatenate([cell[name] for cell, _ in cells]) for name in blank}
    return found, [error for _, errors in cells for error in errors]


def report(error: Error, compute: Callable[[Tile], Cells], grid: Grid, some_work: bool) -> None:
    """Warn of a cell's error, or raise it if cells all over the grid fail too."""
    if not some_work and not any(_works(compute, _cell(grid.tile(), i)) for i in _sample(grid)):
        raise error
    warn(f"Some cells have no result, only a status that says so. In one of them: {error}")


def _sample(grid: Grid) -> list[int]:
    if grid.size <= _SAMPLE:
        return list(range(grid.size))
    # Steps of the golden ratio do not fall in with the rows of any grid.
    steps = np.arange(_SAMPLE) * (math.sqrt(5) - 1) / 2 % 1
    return [grid.size - 1, *(steps * grid.size).astype(int).tolist()]


def _works(compute: Callable[[Tile], Cells], cell: Tile) -> bool:
    try:
        compute(cell)
    except Error:
        return False
    return True


def _cell(tile: Tile, index: int) -> Tile:
    place = np.unravel_index(index, [len(axis) for axis in tile.axes.values()])
    pairs = zip(tile.axes.items(), place, strict=True)
    return replace(tile, axes={name: axis[i : i + 1] for (name, axis), i in pairs})
