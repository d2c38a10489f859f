"""Arrays in binary files: NumPy's, MATLAB's and NEURON's. Nothing in them is unpickled."""

import io
import re
import struct
import sys
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from circlemaps.errors import Error, InputError, suggestion
from circlemaps.support.arrays import Floats
from circlemaps.support.memory import require_memory
from circlemaps.trains.files.tables import Ambiguity, Table

Variable: TypeAlias = NDArray[Any] | list[NDArray[Any]] | InputError
"""An array, the arrays in a cell array, or why it cannot be loaded."""

_VWRITE_TYPES = {3: "f4", 4: "f8", 5: "i4"}  # NEURON's codes; 1 and 2 are scaled, and lose digits


def is_binary(head: bytes, size: int) -> bool:
    """Whether a file that begins so is of a kind that `variables` reads."""
    marks = b"\x93NUMPY", b"PK\x03\x04", b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT"
    return head.startswith(marks) or _vwrite_type(head, size) is not None


def variables(data: bytes) -> dict[str, Variable]:
    """What the file holds, by name. A lone array has the name ""."""
    if data.startswith(b"\x93NUMPY"):
        return {"": _npy(data)}
    if kind := _vwrite_type(data, len(data)):
        return {"": np.frombuffer(data, kind, offset=8)}
    load = _npz if data.startswith(b"PK") else _mat if data[7:8] == b"5" else _hdf5_mat
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return dict(load(io.BytesIO(data)))
    except Error:
        raise
    except Exception as error:  # damage can raise nearly anything
        raise InputError(
            f"It is a damaged {'zip' if load is _npz else 'MATLAB'} file: {error}"
        ) from None


def chosen(found: Mapping[str, Variable], name: str | None) -> NDArray[Any] | Table:
    """The variable with this name; else the only one, or a table with a column for each."""
    if name is not None and name not in found:
        listed = ", ".join(found) or "one array with no name"
        raise InputError(f"It has no variable {name!r}, but {listed}.{suggestion(name, found)}")
    names = [name] if name is not None else list(found)
    if len(names) > 1:  # A step or a label is no data, but train2 = 0.5 beside train1 is.
        stems = {_stem(key) for key, value in found.items() if not _is_note(value)}
        names = [key for key in names if _stem(key) in stems]
    if not names:
        raise InputError("It holds no array.")
    values = [found[key] for key in names]
    if len(values) == 1:
        if isinstance(values[0], InputError):
            raise values[0]
        return _of_cells(values[0]) if isinstance(values[0], list) else values[0]
    vectors = [x for x in values if isinstance(x, np.ndarray) and x.dtype.kind in "biuf"]
    if len(vectors) < len(values) or any(x.ndim != 1 for x in vectors):
        raise Ambiguity(f"It holds several arrays. {choices(names)}")
    longest = max(map(len, vectors))
    require_memory(16.0 * longest * len(vectors), "A table of its arrays")
    matrix = np.full((longest, len(vectors)), np.nan)
    for column, vector in zip(matrix.T, vectors, strict=True):
        column[: len(vector)] = real_array(vector)
    return Table.of(matrix, names, "variables")


def choices(names: list[str]) -> str:
    return f"To read just one, give {' or '.join(f'variable={name!r}' for name in names[:8])}."


def as_table(array: NDArray[Any]) -> Table:
    """A row for each row or record of the array. A flat array is a column."""
    if not (array.dtype.names and array.ndim == 1):
        values = real_array(array)
        return Table.of(values[:, None] if values.ndim == 1 else values)
    names, words = array.dtype.names, {}
    matrix = np.full((len(array), len(names)), np.nan)
    for column, name in enumerate(names):
        if array[name].ndim == 1 and array[name].dtype.kind in "iuf":
            matrix[:, column] = real_array(array[name])
            continue
        for row, text in enumerate(map(str, array[name].tolist())):
            if re.fullmatch(r"-?[0-9]{1,18}(\.[0-9]*)?", text):
                matrix[row, column] = float(text)
            else:
                words[row * len(names) + column] = text
    table = Table.of(matrix, names)
    return Table(table.values, table.widths, table.lines, words, header=table.header)


def real_array(array: NDArray[Any]) -> Floats:
    if array.dtype.kind not in "biuf" or array.ndim not in (1, 2):
        raise InputError(
            f"It holds an array of {array.dtype} with shape {array.shape}, and not real numbers "
            "in one or two dimensions."
        )
    with np.errstate(over="ignore", invalid="ignore"):  # the caller reports what is not finite
        return array.astype(np.float64)


def _stem(name: str) -> str:
    return re.sub(r"\d+", "", name)


def _is_note(value: Variable) -> bool:
    return isinstance(value, np.ndarray) and (value.dtype.kind in "US" or value.size == 1)


def _of_cells(cells: list[NDArray[Any]]) -> Table:
    if any(cell.ndim != 1 for cell in cells):
        raise InputError("Each cell of its cell array must be a vector.")
    values = np.concatenate([np.empty(0), *map(real_array, cells)])
    widths = np.array([len(cell) for cell in cells], np.int64)
    return Table(values, widths, np.arange(len(cells)), source="cells")


def _vwrite_type(head: bytes, size: int) -> str | None:
    """The type of the numbers, if they follow a count and a code, as in NEURON's `vwrite`."""
    for order in "<>" if len(head) >= 8 else "":
        count, code = struct.unpack_from(f"{order}ii", head)
        if code in _VWRITE_TYPES and size == 8 + count * int(_VWRITE_TYPES[code][1]):
            return order + _VWRITE_TYPES[code]
    return None


def _npy(data: bytes) -> NDArray[Any] | InputError:
    try:
        array: NDArray[Any] = np.lib.format.read_array(io.BytesIO(data), allow_pickle=False)
    except Exception as error:  # a damaged header can raise nearly anything
        if "allow_pickle" in str(error):
            return InputError(
                "It holds pickled Python objects, and loading those can run code. If you trust "
                "it, give cm.SpikeTrains the array from np.load(path, allow_pickle=True)."
            )
        raise InputError(f"It is a damaged .npy file: {error}") from None
    if not _has_sound_text(array):
        raise InputError("It is a damaged .npy file: its text is not Unicode.")
    return array


def _has_sound_text(array: NDArray[Any]) -> bool:
    """NumPy would make a corrupt `str` of a code beyond Unicode's last."""
    if array.dtype.names:
        return all(_has_sound_text(array[name]) for name in array.dtype.names)
    if array.dtype.kind != "U":
        return True
    codes = np.frombuffer(array.tobytes(), f"{array.dtype.byteorder}u4")
    return bool(codes.max(initial=0) <= sys.maxunicode)


def _npz(file: io.BytesIO) -> Iterator[tuple[str, Variable]]:
    with zipfile.ZipFile(file) as archive:
        members = archive.infolist()
        if not all(member.filename.endswith(".npy") for member in members):
            raise InputError("It is a workbook or another zip archive. Save it as text or CSV.")
        require_memory(3.0 * sum(member.file_size for member in members), "Unpacked, the file")
        for member in members:
            yield member.filename.removesuffix(".npy"), _npy(archive.read(member))


def _mat(file: io.BytesIO) -> Iterator[tuple[str, Variable]]:
    from scipy.io import loadmat

    def walk(name: str, value: Any) -> Iterator[tuple[str, Variable]]:
        if hasattr(value, "toarray"):
            require_memory(24.0 * value.shape[0] * value.shape[1], f"The sparse matrix {name}")
            value = value.toarray()
        if value.dtype.names and value.size == 1:
            for key in value.dtype.names:
                yield from walk(f"{name}.{key}", value[key].item())
        elif value.dtype.names:  # an array of structures, each field of which is like a cell array
            for key in value.dtype.names:
                yield from walk(f"{name}.{key}", value[key])
        elif value.dtype.kind == "O":
            yield name, _cell_array(value.shape, [_flat(np.asarray(cell)) for cell in value.flat])
        else:
            yield name, _flat(value)

    for name, value in loadmat(file).items():
        if not name.startswith("__"):
            yield from walk(name, value)


def _hdf5_mat(file: io.BytesIO) -> Iterator[tuple[str, Variable]]:
    import h5py

    def array(item: Any) -> NDArray[Any]:
        if item.attrs.get("MATLAB_class") == b"char":
            return np.array("text")
        require_memory(24.0 * item.size, f"The array {item.name}")
        return np.empty(0) if item.attrs.get("MATLAB_empty") else _flat(item[()].T)

    def walk(name: str, item: Any) -> Iterator[tuple[str, Variable]]:
        if "MATLAB_sparse" in item.attrs:
            yield name, InputError(f"{name} is sparse. Save it with -v7, or as full({name}).")
        elif isinstance(item, h5py.Group):
            for key in item:
                yield from walk(f"{name}.{key}", item[key])
        elif h5py.check_ref_dtype(item.dtype):
            yield name, _cell_array(item.shape, [array(root[ref]) for ref in item[()].flat])
        else:
            yield name, array(item)

    with h5py.File(file, "r") as root:
        for name in root:
            if not name.startswith("#"):
                yield from walk(name, root[name])


def _flat(array: NDArray[Any]) -> NDArray[Any]:
    """MATLAB has no flat arrays, but only matrices of one row or column."""
    return array.ravel() if array.ndim == 2 and min(array.shape) <= 1 else array


def _cell_array(shape: tuple[int, ...], cells: list[NDArray[Any]]) -> Variable:
    if len(cells) > max(shape):
        return InputError(f"Its cell array has the shape {shape}. Save one row or column of it.")
    return cells
