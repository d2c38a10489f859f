"""A sweep's dataset as a compressed NetCDF file, written a tile at a time."""

import io
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from circlemaps.sweeps.tiles import Block, Cells, Tiling, shape_of

if TYPE_CHECKING:
    import xarray

_CHUNK = 2**15  # cells, or ragged rows, that are compressed together


def write_dataset(path: Path, dataset: "xarray.Dataset") -> None:
    """Write a dataset that is in memory, and whose variables all have the same dimensions."""
    (axes,) = {variable.dims for variable in dataset.values()}
    tiles = Tiling(tuple(dataset.sizes[axis] for axis in axes), _CHUNK)
    blocks = (tiles[index] for index in range(len(tiles)))
    found = ((b, {str(name): x.values[b] for name, x in dataset.items()}) for b in blocks)
    write_tiles(path, dataset, dict(zip(map(str, axes), tiles.block, strict=True)), found)


def write_tiles(
    path: Path,
    layout: "xarray.Dataset",
    chunks: dict[str, int],
    found: Iterable[tuple[Block, Cells]],
) -> None:
    """Write the tiles, which come in order, into a file that is shaped like `layout`.

    `chunks` has the length of a tile along each axis of the grid. A variable that does not lie
    over those is ragged, and each tile lengthens it. The values in `layout` are not read.
    """
    import h5netcdf

    with _DeferringFile(path, "w+") as raw:
        with h5netcdf.File(raw, "w") as file:
            file.dimensions = {name: size or None for name, size in layout.sizes.items()}
            file.attrs.update(layout.attrs)
            for name, values in layout.coords.items():
                file.create_variable(name, (name,), data=values.values)
            for name, variable in layout.items():
                _create(file, str(name), variable, chunks)
            for block, cells in found:
                ends = {name: dimension.size for name, dimension in file.dimensions.items()}
                for name, values in cells.items():
                    first = layout[name].dims[0]
                    if first in chunks:
                        place = block
                        values = values.reshape(shape_of(block) + layout[name].shape[len(block) :])
                    else:
                        place = (slice(ends[first], ends[first] + len(values)),)
                        file.resize_dimension(first, place[0].stop)
                    if values.size:
                        file[name][place] = values.astype(_stored(values.dtype), copy=False)
                raw.check()
        raw.check()


def _stored(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """NetCDF has no booleans, and its text is of any length."""
    import h5py

    others: dict[str, np.dtype[Any]] = {"b": np.dtype(np.int8), "U": h5py.string_dtype()}
    return others.get(dtype.kind, dtype)


def _create(file: Any, name: str, variable: "xarray.DataArray", chunks: dict[str, int]) -> None:
    kind = variable.dtype.kind
    shape = [chunks.get(str(dim), size or 1) for dim, size in variable.sizes.items()]
    if variable.dims[0] not in chunks:
        shape[0] = _CHUNK
    packing = {"compression": "gzip", "compression_opts": 1, "shuffle": kind == "i"}
    file.create_variable(
        name, variable.dims, _stored(variable.dtype), chunks=tuple(shape),
        **({} if kind == "U" else packing),
    ).attrs.update(variable.attrs | ({"dtype": "bool"} if kind == "b" else {}))  # fmt: skip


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
