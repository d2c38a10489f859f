"""An atlas as a dataset, and as a NetCDF file that says what it is an atlas of."""

import hashlib
import io
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from circlemaps._version import __version__
from circlemaps.families.atlas_cells import VARIABLES, Cells, status_flags
from circlemaps.families.grid import Grid, Tiling
from circlemaps.model.values import Floats

if TYPE_CHECKING:
    import xarray

FORMAT_VERSION = 1


def description(grid: Grid, tolerance: float) -> dict[str, Any]:
    """The atlas's attributes."""
    phi, texts = grid.phi, grid.phi._texts()
    fixed = {name: str(value) for name, value in phi.params.items() if name not in grid.axes}
    inputs = {
        name: f"{signal!r}, SHA-256 {digest(signal.values, signal._knots)}"
        for name, signal in getattr(getattr(phi, "model", None), "inputs", {}).items()
    }
    return {
        "format": "circlemaps atlas",
        "format_version": FORMAT_VERSION,
        "circlemaps_version": __version__,
        "model": texts.pop("equations", None) or texts.pop("lift"),
        **texts,
        "params": json.dumps(fixed),
        **({"inputs": json.dumps(inputs)} if inputs else {}),
        "tol": tolerance,
    }


def digest(*arrays: Floats) -> str:
    return hashlib.sha256(b"".join(x.astype("<f8").tobytes() for x in arrays)).hexdigest()


def as_dataset(grid: Grid, found: Cells, attrs: Mapping[str, Any]) -> "xarray.Dataset":
    import xarray

    variables = {name: (tuple(grid.axes), found[name], _attributes(name)) for name in found}
    return xarray.Dataset(variables, _coordinates(grid), attrs)


def _coordinates(grid: Grid) -> dict[str, Floats]:
    return {name: axis.floats.copy() for name, axis in grid.axes.items()}


def _attributes(name: str) -> dict[str, Any]:
    return {"long_name": VARIABLES[name][1], **(status_flags() if name == "status" else {})}


def write_dataset(path: Path, atlas: "xarray.Dataset") -> None:
    """Write an atlas that is in memory."""
    axes = {str(name): atlas[name].values for name in atlas["status"].dims}
    arrays = {str(name): variable.values for name, variable in atlas.items()}
    tiles = Tiling(atlas["status"].shape, 2**15)
    write_tiles(path, axes, atlas.attrs, tiles, lambda i: {k: arrays[k][tiles[i]] for k in arrays})


def write_tiles(
    path: Path,
    axes: Mapping[str, Floats],
    attrs: Mapping[str, Any],
    tiles: Tiling,
    read: Callable[[int], Cells],
) -> None:
    """Write a compressed atlas, with one tile in memory at a time."""
    import h5netcdf

    with _DeferringFile(path, "w+") as raw:
        with h5netcdf.File(raw, "w") as file:
            file.dimensions = {name: len(values) for name, values in axes.items()}
            file.attrs.update(attrs)
            for name, values in axes.items():
                file.create_variable(name, (name,), data=values)
            for name, values in read(0).items():
                file.create_variable(
                    name, tuple(axes), values.dtype, chunks=tiles.block,
                    compression="gzip", compression_opts=1, shuffle=values.dtype.kind == "i",
                ).attrs.update(_attributes(name))  # fmt: skip
            for index in range(len(tiles)):
                for name, values in read(index).items():
                    file[name][tiles[index]] = values
                raw.check()
        raw.check()


class _DeferringFile(io.FileIO):
    """Holds a failed write's error until `check`, since HDF5 cannot close a file after one."""

    _failure: OSError | None = None

    def write(self, data: Any, /) -> int:
        left = whole = memoryview(data).cast("B")
        try:
            while left and self._failure is None:
                left = left[super().write(left) :]
        except OSError as error:
            self._failure = error
        return len(whole)

    def truncate(self, size: int | None = None, /) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._failure = self._failure or error
            return size or 0

    def check(self) -> None:
        if self._failure is not None:
            raise self._failure
