"""From lines of text to a table: by `np.loadtxt` where they are clean, and else cell by cell."""

import math
import re
from array import array
from dataclasses import dataclass, field

import numpy as np

from circlemaps.support.arrays import Floats
from circlemaps.trains.files.decoding import Text
from circlemaps.trains.files.dialects import Dialect
from circlemaps.trains.files.headings import Heading
from circlemaps.trains.files.lines import classified
from circlemaps.trains.files.tables import Table
from circlemaps.trains.spike_trains import Integers

_NAN = re.compile("[-+]?nan|na", re.IGNORECASE)


def parsed(text: Text, dialect: Dialect, heading: Heading, mark: str | None) -> Table:
    """The table below the heading. `mark` begins a comment."""
    found, block = _Cells(dialect, mark, heading.top), "\n"
    for block in text.blocks():
        rest = block if block.endswith("\n") else block + "\n"
        # Whatever is above the data need not keep the rest of its block from being clean.
        begin, number = 0, found.line
        while begin < len(rest):
            end = rest.index("\n", begin)
            if number > heading.top and classified(rest[begin:end], mark)[0] == "content":
                break
            begin, number = end + 1, number + 1
        if begin:
            found.add_carefully(rest[:begin])
        matrix = _clean(rest[begin:], dialect)
        if matrix is None:
            found.add_carefully(rest[begin:])
        else:
            found.add(matrix)
    widths, lines = found.rows()
    is_ended = block.endswith("\n") or found.line - 1 > lines[-1:].max(initial=heading.top)
    return Table(
        np.frombuffer(found.values), widths, lines, found.words, dialect, heading.header,
        heading.caption, found.blanks, found.comments, bool(is_ended),
    )  # fmt: skip


def _clean(text: str, dialect: Dialect) -> Floats | None:
    """The numbers, if the lines have equally many and nothing else.

    In so small an alphabet, `np.loadtxt` takes nothing for a number that `Dialect` would not.
    """
    delimiter, decimal = dialect.delimiter, dialect.decimal
    if not text or delimiter not in (",", ";", "|", "\t", " ") or delimiter == decimal:
        return None
    ignored = f"0123456789+-eEnNaA {decimal}" + ("\t" if delimiter != "\t" else "")
    outline = text.encode().translate(None, ignored.encode()).decode()
    width = outline.index("\n") + 1
    size = len(outline) // width
    if outline != (delimiter * (width - 1) + "\n") * size:
        return None
    text = text[:-1].replace(",", ".") if decimal == "," else text[:-1]
    # The outline has shown where the lines end, and numpy is faster on one long line.
    lines = text.split("\n") if delimiter == " " else [text.replace("\n", delimiter)]
    try:
        between = None if delimiter == " " else delimiter
        matrix = np.loadtxt(lines, delimiter=between, comments=None, ndmin=2)
    except ValueError:
        return None
    return None if len(matrix) < len(lines) or np.isinf(matrix).any() else matrix.reshape(size, -1)


@dataclass
class _Cells:
    """The parts of a `Table`, as far as `line`."""

    dialect: Dialect
    mark: str | None
    top: int
    line: int = 1
    values: "array[float]" = field(default_factory=lambda: array("d"))
    runs: list[tuple[int, int, int]] = field(default_factory=list)  # first line, rows, width
    words: dict[int, str] = field(default_factory=dict)
    blanks: list[int] = field(default_factory=list)
    comments: list[tuple[int, str]] = field(default_factory=list)

    def add(self, matrix: Floats) -> None:
        self.values.frombytes(matrix.tobytes())
        self._add_rows(*matrix.shape)
        self.line += len(matrix)

    def add_carefully(self, text: str) -> None:
        for line in text.split("\n")[:-1]:
            kind, kept = classified(line, self.mark)
            if kind == "comment":
                self.comments.append((self.line, kept))
            elif self.line > self.top and kind == "blank":
                self.blanks.append(self.line)
            elif self.line > self.top:
                cells = self.dialect.cells(kept)
                for cell in cells:
                    value = self.dialect.number(cell)
                    if value is None and not _NAN.fullmatch(cell):
                        self.words[len(self.values)] = cell
                    self.values.append(math.nan if value is None else value)
                self._add_rows(1, len(cells))
            self.line += 1

    def _add_rows(self, count: int, width: int) -> None:
        first, before, last_width = self.runs[-1] if self.runs else (0, 0, 0)
        if first + before == self.line and last_width == width:
            self.runs[-1] = first, before + count, width
        else:
            self.runs.append((self.line, count, width))

    def rows(self) -> tuple[Integers, Integers]:
        """The width and the line of each row."""
        firsts, counts, widths = np.array(self.runs, np.int64).reshape(-1, 3).T
        if len(self.runs) == 1:  # as in a clean file, for which one width serves every row
            return np.broadcast_to(widths, counts[0]), np.arange(firsts[0], firsts[0] + counts[0])
        skipped = np.repeat(firsts - (np.cumsum(counts) - counts), counts)
        return np.repeat(widths, counts), skipped + np.arange(len(skipped))
