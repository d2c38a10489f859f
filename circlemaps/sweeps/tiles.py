"""The blocks of cells in which a grid is computed."""

import math
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Block: TypeAlias = tuple[slice, ...]
"""Where a tile lies in its grid: a slice of each axis."""

Cells: TypeAlias = dict[str, NDArray[Any]]
"""What is found in a tile: for each variable, an array with a row for each cell, in C order."""


@dataclass(frozen=True)
class Tiling:
    """Blocks of at most `most` cells that cover an array. Each is contiguous in C order.

    >>> tiles = Tiling((3, 4), most=8)
    >>> len(tiles), tiles[1]
    (2, (slice(2, 3, None), slice(0, 4, None)))
    """

    shape: tuple[int, ...]
    most: int

    @property
    def block(self) -> tuple[int, ...]:
        """The shape of a whole tile."""
        room = (self.most // math.prod(self.shape[i + 1 :]) for i in range(len(self.shape)))
        return tuple(max(1, min(n, fits)) for n, fits in zip(self.shape, room, strict=True))

    @property
    def _counts(self) -> list[int]:
        return [-(-n // step) for n, step in zip(self.shape, self.block, strict=True)]

    def __len__(self) -> int:
        return math.prod(self._counts)

    def __getitem__(self, index: int) -> Block:
        place = map(int, np.unravel_index(index, self._counts))
        return tuple(
            slice(i * step, min((i + 1) * step, n))
            for i, step, n in zip(place, self.block, self.shape, strict=True)
        )


def shape_of(block: Block) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in block)


@dataclass(frozen=True)
class Tile:
    """One task of a sweep: every combination of the values on its `axes`.

    Attributes:
        axes: The tile's stretch of each axis. Exact values stay exact, as sympy numbers: a common
            period can depend on that.
        part: Which share of the tile's work this task is, in a sweep that has `parts`.
        threads: How many threads the task may use.

    >>> tile = Tile({"a": np.array([1, 2]), "b": np.array([5, 6, 7])})
    >>> tile.size, tile.mesh["a"].shape, tile.columns["a"]
    (6, (2, 1), array([1, 1, 1, 2, 2, 2]))
    """

    axes: dict[str, NDArray[Any]]
    part: int = 0
    threads: int = 1

    @property
    def size(self) -> int:
        """The number of cells."""
        return math.prod(map(len, self.axes.values()))

    @property
    def mesh(self) -> dict[str, NDArray[Any]]:
        """The axes, shaped to broadcast against each other, as for `phi.at(**tile.mesh)`."""
        return dict(zip(self.axes, np.ix_(*self.axes.values()), strict=True))

    @property
    def columns(self) -> dict[str, NDArray[Any]]:
        """Each axis's value in each cell."""
        spread = np.broadcast_arrays(*self.mesh.values())
        return {name: values.ravel() for name, values in zip(self.axes, spread, strict=True)}
