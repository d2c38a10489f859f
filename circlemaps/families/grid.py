"""Grids of parameter values, cut into tiles."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from circlemaps.errors import InputError
from circlemaps.maps.circle_map import CircleMap
from circlemaps.model.parameters import named
from circlemaps.model.values import Floats, Value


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

    def __getitem__(self, index: int) -> tuple[slice, ...]:
        place = map(int, np.unravel_index(index, self._counts))
        return tuple(
            slice(i * step, min((i + 1) * step, n))
            for i, step, n in zip(place, self.block, self.shape, strict=True)
        )

    def shape_of(self, index: int) -> tuple[int, ...]:
        return tuple(part.stop - part.start for part in self[index])


class Grid:
    """A map at every combination of the values in `over`."""

    def __init__(self, phi: CircleMap, over: Mapping[str, Any]) -> None:
        given = {str(name): values for name, values in named(over, "over").items()}
        if not given:
            raise InputError(
                "over= needs at least one parameter, such as {'a': np.linspace(1, 4, 100)}."
            )
        phi._params.require(given)
        self.phi = phi
        self.axes = {name: Value.of(x, f"Parameter {name!r}") for name, x in given.items()}
        for name, axis in self.axes.items():
            if axis.floats.ndim != 1 or not len(axis.floats):
                raise InputError(f"over[{name!r}] must be a flat list of at least one value.")
        if any(np.ndim(phi.params[name]) for name in phi.params.keys() - given.keys()):
            raise InputError("The parameters that are not in over= must be single numbers.")
        self.shape = tuple(len(axis.floats) for axis in self.axes.values())
        self.size = math.prod(self.shape)

    def family(self, tile: tuple[slice, ...]) -> CircleMap:
        """The map over one tile. Exact values stay exact: a common period can depend on that."""
        parts = [axis.shown()[part] for axis, part in zip(self.axes.values(), tile, strict=True)]
        return self.phi.at(**dict(zip(self.axes, np.ix_(*parts), strict=True)))

    def points(self, tile: tuple[slice, ...]) -> Floats:
        return self.family(tile)._points()

    def __str__(self) -> str:
        return f"A grid of {' × '.join(map(str, self.shape))} cells"
