"""From a user's file to its text, or to the arrays in it."""

import codecs
import io
import os
import re
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from typing import BinaryIO

from circlemaps.errors import InputError
from circlemaps.support.memory import require_memory
from circlemaps.support.safe_writes import PathLike
from circlemaps.trains.files import archives

_MARKS = {  # UTF-32's begins like UTF-16's, so it goes first
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16",
}  # fmt: skip
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old Excel workbook",
    b"\x1f\x8b": "compressed",
    b"\x89HDF": "an HDF5 file",
    b"ABF": "an Axon binary file",
}
_FULL_WIDTH = re.compile("[\uff01-\uff5e]")  # ASCII, as East Asian keyboards type it
_BLOCK = 2**17  # bytes; one odd line slows only its own block, and no file is held whole


class Text:
    """A text that can be gone through more than once."""

    def __init__(self, file: BinaryIO, encoding: str | None) -> None:
        self._file, self._encoding = file, encoding

    def blocks(self) -> Iterator[str]:
        """Runs of whole lines, each ended by a line feed, except perhaps the very last."""
        self._file.seek(0)
        while data := self._file.read(_BLOCK) + self._file.readline():
            text = _decoded(data, self._encoding)
            if not text.endswith("\n"):
                text = text.rstrip("\x1a\0")
            if not text.isascii():
                text = _FULL_WIDTH.sub(lambda wide: chr(ord(wide[0]) - 0xFEE0), text)
                text = re.sub("[\u2028\u2029]", "\n", text).replace("\u3000", " ")
                text = text.replace("\ufeff", "")
            if any(chr(code) in text for code in range(9)):
                raise InputError("It is neither text nor a file of arrays.")
            if "\r" in text:
                text = text.replace("\r\n", "\n")
                text = re.sub("\r{1,2}\n|\r", "\n", text) if "\r" in text else text
            if text:
                yield text


@contextmanager
def contents(path: PathLike, encoding: str | None) -> Iterator[Text | dict[str, archives.Variable]]:
    """The file's text, or its arrays by name. Errors do not name the file."""
    try:
        facts = os.stat(path)
        if stat.S_ISCHR(facts.st_mode) and facts.st_size == 0 and not _is_terminal(path):
            raise InputError("It is a device, not a file.")
        require_memory(4.0 * facts.st_size, "The file")
        with open(path, "rb") as file:
            yield _opened(
                file if stat.S_ISREG(facts.st_mode) else io.BytesIO(file.read()), encoding
            )
    except OSError as error:
        raise InputError(f"{error.strerror or error}.") from None


def _opened(file: BinaryIO, encoding: str | None) -> Text | dict[str, archives.Variable]:
    head, size = file.read(4096), file.seek(0, os.SEEK_END)
    file.seek(0)
    if archives.is_binary(head, size):
        return archives.variables(file.read())
    for mark, kind in _OTHER_FORMATS.items():
        if head.startswith(mark) and (mark != b"ABF" or 0 in head):
            raise InputError(f"It is {kind}. Save it as text, CSV or .npy.")
    if encoding is None:
        encoding = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-be" if head[0::2].count(0) > head[1::2].count(0) else "utf-16-le"
    if encoding in (None, "utf-8"):
        return Text(file, encoding)
    # In other encodings a line need not end at the byte for a line feed.
    return Text(io.BytesIO(_decoded(file.read(), encoding).encode(errors="replace")), "utf-8")


def _is_terminal(path: PathLike) -> bool:
    with open(path, "rb") as file:
        return file.isatty()


def _decoded(data: bytes, encoding: str | None) -> str:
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
