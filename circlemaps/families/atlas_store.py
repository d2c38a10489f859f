"""A directory in which an atlas is kept, tile by tile, while it is computed.

`manifest.json` says what is being computed. Each file of `tiles/` appears whole or not at all.
Once all are there they become `atlas.nc`, with its `checksum`, and are removed.
"""

import errno
import hashlib
import json
import os
import re
import shutil
import sys
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from circlemaps.errors import Error, InputError
from circlemaps.families.atlas_cells import Cells, bytes_per_cell
from circlemaps.families.atlas_file import digest, write_tiles
from circlemaps.families.grid import Grid, Tiling
from circlemaps.files import PathLike, replacing

if TYPE_CHECKING:
    import xarray

RESULT = "atlas.nc"

_FORMAT, _FORMAT_VERSION = "circlemaps atlas store", 1
_MANIFEST, _LOCK, _SEAL = "manifest.json", "circlemaps.lock", "checksum"
_DRAFT = re.compile(r"\.(manifest|atlas|[0-9]+)\.[0-9a-f]{8}\.(json|nc|npz)")
_TILE = re.compile(r"[0-9]+\.npz")
_SMALL = 2**26  # bytes of a result that is simply read into memory


class Store:
    """The store of one atlas. A directory that holds anything else is refused at once."""

    def __init__(
        self,
        path: PathLike,
        grid: Grid,
        names: Sequence[str],
        attrs: Mapping[str, Any],
        tiles: Tiling,
    ) -> None:
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise InputError(f"store must be the path of a directory, not {path!r}.")
        self._path, self._grid, self._attrs = Path(path).expanduser(), grid, attrs
        self._bytes = grid.size * bytes_per_cell(names)
        self._subject = _subject(grid, names, attrs)
        self._key = hashlib.sha256(json.dumps(self._subject, sort_keys=True).encode()).hexdigest()
        self.tiles = tiles
        with self._explained():
            self._inspect()
            self._require_room()

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(
                f"Cannot use the store {self._path}: {error.strerror or error}."
            ) from error

    @contextmanager
    def opened(self) -> Iterator[None]:
        """Make the store ready to be written, and keep other processes out meanwhile."""
        with self._explained():
            self._path.mkdir(parents=True, exist_ok=True)
            with _locked(self._path):
                if not self._inspect():
                    self._write_manifest()
                (self._path / "tiles").mkdir(exist_ok=True)
                for directory in (self._path, self._path / "tiles"):
                    _remove(directory, _DRAFT)
                yield

    def _inspect(self) -> bool:
        """Whether the store has been begun. Raises unless it is this atlas's, or empty."""
        refusal = "It was left as it is; choose another store."
        if not self._path.exists():
            return False
        if not self._path.is_dir():
            raise InputError(f"{self._path} is a file, and a store is a directory. {refusal}")
        if all(x.name == _LOCK or _DRAFT.fullmatch(x.name) for x in self._path.iterdir()):
            return False
        try:
            manifest = json.loads((self._path / _MANIFEST).read_bytes())
        except (FileNotFoundError, ValueError):
            manifest = None
        if not isinstance(manifest, dict) or manifest.get("format") != _FORMAT:
            raise InputError(f"{self._path} is neither empty nor an atlas's store. {refusal}")
        if (version := manifest.get("format_version")) != _FORMAT_VERSION:
            raise InputError(
                f"The store {self._path} has format version {version!r}, and this circlemaps "
                f"reads version {_FORMAT_VERSION}. {refusal}"
            )
        subject, most = manifest.get("atlas"), manifest.get("tile_cells")
        if not isinstance(subject, dict) or not isinstance(most, int) or most < 1:
            raise InputError(f"The manifest of the store {self._path} is damaged. {refusal}")
        for what in {**self._subject, **subject}:
            if (theirs := subject.get(what)) != (ours := self._subject.get(what)):
                raise InputError(
                    f"The store {self._path} holds another atlas, which differs in its {what}: "
                    f"{theirs} there, and {ours} here. {refusal}"
                )
        self.tiles = Tiling(self._grid.shape, most)
        return True

    def _require_room(self) -> None:
        """Refuse what could never fit. Space that is merely in use may yet be freed."""
        place = self._path.absolute()
        total = shutil.disk_usage(next(x for x in (place, *place.parents) if x.exists())).total
        if 0 < total < self._bytes:
            raise InputError(
                f"{self._grid} is too large for the disk: it needs {self._bytes / 1e9:,.1f} GB, "
                f"and the disk has {total / 1e9:,.1f} GB in all."
            )

    def _write_manifest(self) -> None:
        manifest = {
            "format": _FORMAT, "format_version": _FORMAT_VERSION,
            "atlas": self._subject, "tile_cells": self.tiles.most,
        }  # fmt: skip
        with replacing(self._path / _MANIFEST) as draft:
            draft.write_text(json.dumps(manifest, indent=1) + "\n")

    def _tile_path(self, index: int) -> Path:
        return self._path / "tiles" / f"{index:06}.npz"

    def write(self, index: int, found: Cells) -> None:
        arrays: dict[str, Any] = {"key": f"{self._key} {self.tiles[index]}", **found}
        with replacing(self._tile_path(index)) as draft:
            np.savez(draft, **arrays)

    def read(self, index: int) -> Cells | None:
        """A finished tile, or None if it is missing, fails its checksum, or belongs elsewhere."""
        try:
            with self._tile_path(index).open("rb") as raw, np.lib.npyio.NpzFile(raw) as file:
                if file["key"] != f"{self._key} {self.tiles[index]}":
                    return None
                return {name: file[name] for name in self._subject["variables"]}
        except (OSError, EOFError, KeyError, ValueError, RuntimeError, zipfile.BadZipFile):
            return None

    def is_finished(self) -> bool:
        """Whether the result is there, and is the very file that was written."""
        try:
            with (self._path / RESULT).open("rb") as file:
                return self._seal(file) == (self._path / _SEAL).read_bytes()
        except OSError:
            return False

    def _seal(self, file: Any) -> bytes:
        return f"{self._key} {hashlib.file_digest(file, 'sha256').hexdigest()}\n".encode()

    def finish(self) -> None:
        def tile(index: int) -> Cells:
            if (found := self.read(index)) is None:
                raise Error(f"{self._tile_path(index)} is damaged. The same call will mend it.")
            return found

        axes = {name: axis.floats for name, axis in self._grid.axes.items()}
        if (self._path / RESULT).exists():  # damaged, or edited by someone who may want it
            (self._path / RESULT).replace(self._path / "changed.nc")
        with replacing(self._path / RESULT) as draft:
            write_tiles(draft, axes, self._attrs, self.tiles, tile)
            with draft.open("rb") as file:
                (self._path / _SEAL).write_bytes(self._seal(file))
        _remove(self._path / "tiles", _TILE)
        with suppress(OSError):
            (self._path / "tiles").rmdir()

    def result(self) -> "xarray.Dataset":
        import xarray

        dataset = xarray.open_dataset(self._path / RESULT, engine="h5netcdf")
        if self._bytes <= _SMALL:
            dataset.load().close()
        return dataset


def _subject(grid: Grid, names: Sequence[str], attrs: Mapping[str, Any]) -> dict[str, Any]:
    """All that decides the cells' values. The engine, the threads and the machine do not."""
    skipped = ("format", "circlemaps_version")
    subject = {k: re.sub(" +", "", str(v)) for k, v in attrs.items() if k not in skipped}
    subject["params"] = str({k: str(v.exact()) for k, v in _fixed(grid).items()})
    axes = []
    for name, axis in grid.axes.items():
        values, mark = axis.floats, digest(axis.floats)
        if axis.shown().dtype == object:
            mark = hashlib.sha256(str(axis.shown().tolist()).encode()).hexdigest()
        axes.append(f"{name}={values[0]:g}:{values[-1]:g}:{len(values)} ({mark[:16]})")
    return {**subject, "grid": " ".join(axes), "variables": list(names)}


def _remove(directory: Path, pattern: re.Pattern[str]) -> None:
    for file in directory.iterdir():
        if pattern.fullmatch(file.name):
            file.unlink()


def _fixed(grid: Grid) -> dict[str, Any]:
    return {k: value for k, value in grid.phi._params._values.items() if k not in grid.axes}


@contextmanager
def _locked(directory: Path) -> Iterator[None]:
    # Unlike filelock's, a POSIX record lock is not inherited by forked workers, who would go on
    # holding it after their parent was killed.
    with (directory / _LOCK).open("ab") as file:
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:  # any other error is from a file system without locks
                if error.errno in (errno.EACCES, errno.EAGAIN):
                    raise Error(f"Another process is writing the store {directory}.") from None
        yield
