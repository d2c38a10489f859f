"""The ways in which a line of text may hold numbers, and which of them a file allows."""

import csv
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from circlemaps.errors import InputError

_PLAIN = re.compile(r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eEdD][+-]?[0-9]+)?")
_SPACES = "\u00a0\u202f\u2009"  # which do not separate cells, but may group digits
_WORD = re.compile(r'"[^"]*"|[^ \t]+')
_GROUPED = r"[+-]?[1-9][0-9]{{0,2}}(?:[{group}][0-9]{{3}})+(?:[{point}][0-9]*)?"
_THOUSANDS = re.compile(_GROUPED.format(group=",", point="."))
_PADDING = re.compile(r"\b(?:nan|NaN|NAN|NA)\b")
SAMPLE = 500  # lines


@dataclass(frozen=True)
class Dialect:
    """`delimiter` is " " for any run of spaces and tabs, and "" if each digit is a cell.

    `grouped` allows 1,234.5 or 1.234,5.
    """

    delimiter: str
    decimal: str
    grouped: bool = False

    def cells(self, line: str) -> list[str]:
        """The cells, without any that are empty at the end."""
        if not self.delimiter:
            cells = list(line.strip())
        elif self.delimiter == " " or (self.delimiter == "\t" and "\t" not in line.strip(" ")):
            cells = _WORD.findall(line.rstrip(",;"))
        elif '"' in line:
            try:
                cells = next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True))
            except csv.Error:
                cells = [line]
        else:
            cells = line.split(self.delimiter)
        cells = [cell.strip().strip("\"'\u200b").strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        return cells

    @cached_property
    def _grouping(self) -> tuple[str, re.Pattern[str]]:
        marks = _SPACES + "'’ " + (",.".replace(self.decimal, "") if self.grouped else "")
        return marks, re.compile(_GROUPED.format(group=marks, point=self.decimal))

    def number(self, cell: str) -> float | None:
        """The finite number in the cell, if there is one."""
        if self.decimal == "," or not _PLAIN.fullmatch(cell):
            marks, grouped = self._grouping
            if grouped.fullmatch(cell := cell.replace("\u2212", "-")):
                cell = re.sub(f"[{marks}]", "", cell)
            if self.decimal == "," and "." in cell:
                return None
            if not _PLAIN.fullmatch(cell := cell.replace(self.decimal, ".")):
                return None
        value = float(cell.lower().replace("d", "e"))
        return value if math.isfinite(value) else None

    def __str__(self) -> str:
        return f"delimiter={self.delimiter!r}, decimal={self.decimal!r}"


def dialects(lines: Sequence[str], delimiter: str | None, decimal: str | None) -> list[Dialect]:
    """Every dialect that the lines of data allow, the likeliest first."""
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}.")
    is_mark = isinstance(delimiter, str) and re.fullmatch(r"[^\w.+\-\"\r\n]", delimiter)
    if delimiter is not None and not is_mark:
        raise InputError(f"delimiter must be one character, such as ';', not {delimiter!r}.")
    data = _data_lines(lines)
    is_raster = all(re.fullmatch("[01]{4,}", line) and len(line) == len(data[0]) for line in data)
    if is_raster and not delimiter and any(line.startswith("0") for line in data):
        return [Dialect("", ".")]
    found = []
    for mark in [delimiter] if delimiter else _delimiters(data, decimal):
        if decimal:
            found.append(Dialect(mark, decimal, True))
        else:
            found += _decimals(mark, data)
    return found


def _data_lines(lines: Sequence[str]) -> list[str]:
    """The lines that have only numbers, or failing that, those that look most like them."""
    sample = [_PADDING.sub("0e0", line) for line in lines]
    numeric = [line for line in sample if re.fullmatch(r"[-+−0-9eE.,;|\s\"']*", line)]
    numeric = [line for line in numeric if re.search("[0-9]", line)]
    rest = [
        line for line in sample if re.search(r"(?:^|[,;|\s])\"?[-+]?[0-9.]+(?:$|[\",;|\s])", line)
    ]
    return numeric or rest[len(rest) // 2 :] or sample[-1:]


def _delimiters(lines: list[str], decimal: str | None) -> list[str]:
    bare = [re.sub(r'"[^"]*"', "x", line).strip(" ") for line in lines]
    inner = "\n".join(line.rstrip(",;|\t ") for line in bare)
    for mark in ";|":
        if mark in inner:
            return [mark]
    blank = "\t" if "\t" in inner.replace("\n\t", "\n").lstrip("\t") else " "
    if "," not in inner:
        ends = [mark for mark in ";," if any(line.endswith(mark) for line in bare)]
        return [blank] if re.search(r"\S[ \t]+\S", inner) or not ends else ends[:1]
    if re.search(r",[ \t,]|[ \t],|^,", inner, re.MULTILINE):
        return [","]
    words = inner.split()
    if len(words) > len(bare) or any(line.endswith(";") for line in bare):
        return [blank] if not re.search("[A-DF-Za-df-z]", inner) else [",", blank]
    # One word to a line: is it a list, or a number with a decimal comma or with thousands?
    with_comma = [word for word in words if "," in word]
    may_be_one = any(
        all(dialect.number(word) is not None for word in with_comma)
        for dialect in (Dialect(" ", point, True) for point in decimal or ".,")
    )
    is_padded = any(re.search(",0[0-9]", word) for word in with_comma)
    if not may_be_one or any(line.endswith(",") for line in bare):
        return [","]
    return [" "] if is_padded or decimal == "," else [",", " "]


def _decimals(delimiter: str, lines: list[str]) -> list[Dialect]:
    point, comma = Dialect(delimiter, "."), Dialect(delimiter, ",")
    cells = [cell for line in lines if "," in line or "." in line for cell in point.cells(line)]
    cells = [cell for cell in cells if re.fullmatch(rf"[-+−0-9eE.,'’ {_SPACES}]+", cell)]
    with_comma = [cell for cell in cells if "," in cell]
    if not with_comma:
        return [point]
    for cell in with_comma:
        if "." in cell:
            return [Dialect(delimiter, "," if cell.rfind(",") > cell.rfind(".") else ".", True)]
    if delimiter != ";" and all(_THOUSANDS.fullmatch(cell) for cell in with_comma):
        return [comma, Dialect(delimiter, ".", True)]
    return [point if sum("." in cell for cell in cells) > len(with_comma) else comma]
