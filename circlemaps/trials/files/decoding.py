"""From a user's file to its lines, or to the array in it."""

import codecs
import io
import os
import re
import stat
import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

from circlemaps.errors import InputError
from circlemaps.files import PathLike
from circlemaps.memory import require_memory

_MARKS = {  # UTF-32's begins like UTF-16's, so it goes first
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16",
}  # fmt: skip
_OTHER_FORMATS = {
    b"PK\x03\x04": "a workbook, an .npz or another zip archive",
    b"\xd0\xcf\x11\xe0": "an old Excel workbook",
    b"\x1f\x8b": "compressed",
    b"\x89HDF": "an HDF5 file",
    b"MATLAB 5": "a MATLAB file",
    b"MATLAB 7": "a MATLAB file",
}
_FULL_WIDTH = re.compile("[\uff01-\uff5e]")  # ASCII, as East Asian keyboards type it


def contents(path: PathLike, encoding: str | None) -> list[str] | NDArray[Any]:
    """The file's lines, or its array if it is in NumPy's format. Errors do not name the file."""
    try:
        facts = os.stat(path)
        if stat.S_ISCHR(facts.st_mode) and facts.st_size == 0 and not _is_terminal(path):
            raise InputError("It is a device, not a file.")
        require_memory(3.0 * facts.st_size, "The file")
        with open(path, "rb") as file:
            data = file.read()
    except OSError as error:
        raise InputError(f"{error.strerror or error}.") from None
    if data.startswith(b"\x93NUMPY"):
        return _array(data)
    for mark, kind in _OTHER_FORMATS.items():
        if data.startswith(mark):
            raise InputError(f"It is {kind}. Save it as text, CSV or .npy.")
    require_memory(40.0 * len(data), "As text, the file")
    text = _decoded(data, encoding).replace("\ufeff", "").rstrip("\x1a\0")
    if re.search("[\0-\x08]", text):
        raise InputError("It is neither text nor a .npy file.")
    text = _FULL_WIDTH.sub(lambda wide: chr(ord(wide[0]) - 0xFEE0), text).replace("\u3000", " ")
    lines = re.split("\r{0,3}\n|[\r\u2028\u2029]", text)
    return lines if lines[-1] else lines[:-1]


def _is_terminal(path: PathLike) -> bool:
    with open(path, "rb") as file:
        return file.isatty()


def _array(data: bytes) -> NDArray[Any]:
    try:
        array: NDArray[Any] = np.load(io.BytesIO(data), allow_pickle=False)
    except Exception as error:  # a damaged header can raise nearly anything
        if "allow_pickle" in str(error):
            raise InputError(
                "It holds pickled Python objects, and loading those can run code. If you trust "
                "it, use cm.SpikeTrains(np.load(path, allow_pickle=True))."
            ) from None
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


def _decoded(data: bytes, encoding: str | None) -> str:
    if encoding is None:
        encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and data[:4096].count(0) > len(data[:4096]) / 4:
        encoding = "utf-16-be" if data[0::2].count(0) > data[1::2].count(0) else "utf-16-le"
    if encoding is None:
        try:
            return data.decode("utf-8")
        except UnicodeDecodeError:
            # Every legacy code page writes numbers in ASCII, so a wrong guess changes only words.
            return data.decode("cp1252", errors="backslashreplace")
    try:
        return data.decode(encoding)
    except (LookupError, TypeError):
        raise InputError(f"There is no text encoding called {encoding!r}.") from None
    except UnicodeError as error:
        raise InputError(f"It is not {encoding} text ({error}). Give its encoding=.") from None
