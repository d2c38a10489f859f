"""The cells of a user's file, whether they came from text or from arrays."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, NoReturn

import numpy as np
from numpy.typing import NDArray

from circlemaps.errors import InputError, suggestion
from circlemaps.support.arrays import Floats
from circlemaps.trains.files.dialects import Dialect
from circlemaps.trains.files.names import LOOKS_LIKE_DATA, TIME_NAME, plain_name
from circlemaps.trains.spike_trains import Integers


class Ambiguity(InputError):
    """A file can be read in more than one way."""


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass(frozen=True)
class Table:
    """Rows of cells, below whatever title and header the file has. Rows may differ in length.

    Attributes:
        values: The number in each cell, row after row, or NaN.
        widths, lines: For each row, its number of cells, and where it is in the file.
        words: The text of each cell, by its place in `values`, that is neither a number nor NaN.
        dialect: How the text was read. None for arrays.
        header: The line that names the columns.
        caption: A comment that may name the columns, and is used only if one is asked for by name.
        blanks: The blank lines below any title.
        comments: The line and text of each comment.
        is_ended: Whether the last row ends with a line break.
        source: `"cells"` if each row was an array of its own, as in a MATLAB cell array, or
            `"variables"` if each column was.
    """

    values: Floats
    widths: Integers
    lines: Integers
    words: Mapping[int, str] = field(default_factory=dict)
    dialect: Dialect | None = None
    header: Row | None = None
    caption: Row | None = None
    blanks: Sequence[int] = ()
    comments: Sequence[tuple[int, str]] = ()
    is_ended: bool = True
    source: str | None = None

    @classmethod
    def of(cls, matrix: Floats, names: Sequence[str] = (), source: str | None = None) -> "Table":
        size, width = matrix.shape
        header = Row(0, list(names)) if names else None
        return cls(
            matrix.ravel(), np.full(size, width), np.arange(size), {}, None, header, source=source
        )

    def __len__(self) -> int:
        return len(self.widths)

    @cached_property
    def names(self) -> list[str]:
        return [] if self.header is None else [plain_name(cell) for cell in self.header.cells]

    @cached_property
    def width(self) -> int:
        return int(self.widths.max(initial=0))

    @cached_property
    def is_rectangular(self) -> bool:
        return len(self.values) == len(self) * self.width

    @cached_property
    def starts(self) -> Integers:
        """The place of each row in `values`."""
        return np.cumsum(self.widths) - self.widths

    @property
    def has_index(self) -> bool:
        """Whether the first column is the index of a data frame, which has no name."""
        is_unnamed = len(self.names) >= self.width > 1 and not self.names[0] and any(self.names)
        return is_unnamed and not (self.loosely(0) > np.floor(self.loosely(0))).any()

    def place(self, row: int) -> str:
        return f"{'line' if self.dialect else 'row'} {self.lines[row]}"

    def loosely(self, column: int) -> Floats:
        """The numbers in a column, with NaN where there is none."""
        if self.is_rectangular and column < self.width:
            return self.values[column :: self.width]
        found, has = np.full(len(self), np.nan), self.widths > column
        found[has] = self.values[self.starts[has] + column]
        return found

    def require_numbers(self, column: int, rows: NDArray[np.bool_] | bool) -> None:
        """Refuse the first of these rows that has no finite number in the column."""
        is_bad = rows & ~np.isfinite(self.loosely(column))
        if is_bad.any():
            self.refuse(int(is_bad.argmax()), column)

    def text(self, row: int, column: int) -> str:
        if column >= self.widths[row]:
            return ""
        index = int(self.starts[row]) + column
        return self.words[index] if index in self.words else str(self.values[index])

    def is_vacant(self, column: int) -> NDArray[np.bool_]:
        """For each row, whether its cell is empty or says NaN."""
        vacant = np.isnan(self.loosely(column))
        for row in np.flatnonzero(vacant & (self.widths > column)) if self.words else ():
            vacant[row] = not self.words.get(int(self.starts[row]) + column)
        return vacant

    def refuse(self, row: int, column: int) -> NoReturn:
        cell = self.text(row, column)
        fault = f"{cell[:40]!r} is not a finite number" if cell else "the cell is empty"
        hint = f" The file was read with {self.dialect}." if re.search("[,; ]", cell) else ""
        raise InputError(f"On {self.place(row)}, in column {column + 1}, {fault}.{hint}")

    def column(self, given: Any) -> int:
        """The index of the column with this name or index."""
        width, header = max(self.width, len(self.names)), self.header or self.caption
        if isinstance(given, str):
            cells = header.cells if header else []
            if cells.count(given) == 1:
                return cells.index(given)
            names = [plain_name(cell) for cell in cells]
            if names.count(plain_name(given)) != 1:
                hint = suggestion(given, cells)
                raise InputError(f"The header has no single column called {given!r}.{hint}")
            return names.index(plain_name(given))
        if not isinstance(given, int | np.integer) or not 0 <= given < width:
            raise InputError(
                f"A column is a name, or a number from 0 to {width - 1}: not {given!r}."
            )
        return int(given)

    def is_remark(self, column: int) -> bool:
        """Whether the column has a name that is not a time's, and nothing like a number."""
        if column >= len(self.names) or TIME_NAME.fullmatch(self.names[column]):
            return False
        if np.isfinite(self.loosely(column)).any():
            return False
        return not any(LOOKS_LIKE_DATA.match(self.text(row, column)) for row in range(len(self)))

    def is_constant(self, column: int) -> bool:
        numbers = self.loosely(column)
        if np.isfinite(numbers).any():
            return bool((numbers == numbers[0]).all())
        return len({self.text(row, column) for row in range(len(self))}) <= 1

    def require_width(self, width: int) -> None:
        if self.width > width:
            row = int((self.widths > width).argmax())
            raise InputError(
                f"{self.place(row).capitalize()} has {self.widths[row]} cells, but the table has "
                f"{width} column{'s' * (width > 1)}. It was read with {self.dialect}."
            )
