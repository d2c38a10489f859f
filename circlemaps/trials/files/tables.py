"""A user's file as rows of cells, below whatever title and header it has."""

import os
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from circlemaps.errors import InputError, suggestion
from circlemaps.files import PathLike
from circlemaps.model.values import Floats, positive
from circlemaps.trials.files.decoding import contents
from circlemaps.trials.files.dialects import Dialect, dialects

Result = TypeVar("Result")

_UNIT = r"(_?(in_)?(s|secs?|seconds?|ms|msec|milliseconds?|[uµμ]s|[uµμ]sec|microseconds?))?"
TIME_NAME = re.compile(rf"(spike_?)?(t|times?|time_?stamps?|spikes?|seconds?|ms){_UNIT}")
_NUMBERED = r"(_?(id|no|nr|num|number|index|idx))?"
TRIAL_NAME = re.compile(rf"(trial|(spike_?)?train|sweep|rep|repeat|repetition|run)s?{_NUMBERED}")
_COMMENT = re.compile(r'\s*"?(#(?![A-Z/0-9]+[!?]|N/A)|%|//)')
_REMARK = re.compile(r"(?<=\s)(#(?![A-Z/0-9]+[!?]|N/A)|(%|//)\s*[^\W\d]).*|(?<=[0-9])#.*")
_BRACKETED = r"\(.{0,60}?\)|\[.{0,60}?\]"
_LOOKS_LIKE_DATA = re.compile(
    r"[-+−]?(\d|[.,]\d|[Ol][.,]\d|(nan|inf|infinity|na|n/a|null|none|missing|err|error)$|#)"
    r"|\W+\d[\W\d]*$|[-–—?.]$",  # such as (2.5), <0.1, or a dash for no value
    re.IGNORECASE,
)
_MOST_ABOVE = 200  # lines of title


class Ambiguity(InputError):
    """A file can be read in more than one way."""


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass(frozen=True)
class Table:
    dialect: Dialect
    rows: list[Row]
    header: Row | None = None  # the line above the rows that most looks like a header
    blanks: Sequence[int] = ()  # the blank lines below any title
    comments: Sequence[str] = field(default_factory=list)

    @cached_property
    def names(self) -> list[str]:
        return [] if self.header is None else [plain_name(cell) for cell in self.header.cells]

    @cached_property
    def width(self) -> int:
        return max((len(row.cells) for row in self.rows), default=0)

    def number(self, row: Row, column: int) -> float:
        cell = row.cells[column] if column < len(row.cells) else ""
        value = self.dialect.number(cell)
        if value is None:
            fault = f"{cell[:40]!r} is not a finite number" if cell else "the cell is empty"
            hint = f" The file was read with {self.dialect}." if re.search("[,; ]", cell) else ""
            raise InputError(f"On line {row.line}, in column {column + 1}, {fault}.{hint}")
        return value

    def column(self, given: Any) -> int:
        """The index of the column with this name or index."""
        width = max(self.width, len(self.names))
        if isinstance(given, str):
            if self.names.count(plain_name(given)) != 1:
                hint = suggestion(given, self.header.cells if self.header else ())
                raise InputError(f"The header has no single column called {given!r}.{hint}")
            return self.names.index(plain_name(given))
        if not isinstance(given, int | np.integer) or not 0 <= given < width:
            raise InputError(
                f"A column is a name, or a number from 0 to {width - 1}: not {given!r}."
            )
        return int(given)

    def is_remark(self, column: int) -> bool:
        """Whether the column has a name that is not a time's, and nothing like a number."""
        if column >= len(self.names) or TIME_NAME.fullmatch(self.names[column]):
            return False
        cells = (cell for row in self.rows for cell in row.cells[column : column + 1])
        return not any(_LOOKS_LIKE_DATA.match(cell) for cell in cells)

    def require_width(self, width: int) -> None:
        for row in self.rows:
            if len(row.cells) > width:
                raise InputError(
                    f"Line {row.line} has {len(row.cells)} cells, but the table has {width} "
                    f"column{'s' * (width > 1)}. It was read with {self.dialect}."
                )


def plain_name(cell: str) -> str:
    """`"Spike Time (ms)"` as `"spike_time"`."""
    name = re.sub(_BRACKETED + r"|(/|,)\s*\w{1,4}$", "", cell.casefold())
    return re.sub(r"[\W_]+", "_", name).strip("_")


def read(
    path: PathLike,
    from_table: Callable[[Table], Result],
    from_array: Callable[[NDArray[Any]], Result],
    same: Callable[[Result, Result], bool],
    delimiter: str | None,
    decimal: str | None,
    encoding: str | None,
) -> Result:
    """What the file means, if it means the same in every dialect in which it means anything."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"A path must be text or a Path, not {path!r:.60}.")
    try:
        found = contents(path, encoding)
        if isinstance(found, np.ndarray):
            return from_array(found)
        return _interpreted(found, from_table, same, delimiter, decimal)
    except InputError as error:
        raise InputError(f"Cannot read {os.fspath(path)}. {error}") from None


def _interpreted(
    lines: list[str],
    from_table: Callable[[Table], Result],
    same: Callable[[Result, Result], bool],
    delimiter: str | None,
    decimal: str | None,
) -> Result:
    content, comments, blanks = [], [], []
    for number, line in enumerate(lines, 1):
        if number == 1 and (declared := re.fullmatch(r'"?sep=(.)"?\s*', line, re.IGNORECASE)):
            delimiter = delimiter or declared[1]
        elif mark := _COMMENT.match(line):
            comments.append((number, line[mark.end() :].strip(' \t,;"')))
        elif re.fullmatch(r'[\s,;|"]*', line):
            blanks.append(number)
        else:
            content.append((number, _without_remark(line)))
    results: list[tuple[Table, Result | InputError]] = []
    for dialect in dialects([line for _, line in content], delimiter, decimal):
        table = Table(dialect, [])
        try:
            table = _table(dialect, content, blanks, comments)
            results.append((table, from_table(table)))
        except InputError as error:
            results.append((table, error))
    viable = [r for r in results if isinstance(r[1], Ambiguity) or not isinstance(r[1], InputError)]
    viable = [
        r for r in viable if _is_named(r[0].names) and len(r[0].names) == r[0].width
    ] or viable
    (table, first), *others = viable or results[:1]
    for other, second in others:
        if (
            isinstance(first, InputError)
            or isinstance(second, InputError)
            or not same(first, second)
        ):
            number, line = next(item for item in content[::-1] if "," in item[1])
            raise Ambiguity(
                f"Its commas are ambiguous, as on line {number}: {line.strip()[:40]!r}. Give "
                f"{table.dialect} or {other.dialect}."
            )
    if isinstance(first, InputError):
        raise first
    return first


def _without_remark(line: str) -> str:
    remark = re.search("[#%/]", line) and _REMARK.search(line)
    return line[: remark.start()].rstrip() if remark else line


def _table(
    dialect: Dialect,
    content: list[tuple[int, str]],
    blanks: list[int],
    comments: list[tuple[int, str]],
) -> Table:
    rows = [Row(number, dialect.cells(line)) for number, line in content]

    def numbers(row: Row) -> int:
        return sum(dialect.number(cell) is not None for cell in row.cells)

    def is_data(row: Row) -> bool:
        return 0 < numbers(row) == sum(map(bool, row.cells))

    first = next((i for i, row in enumerate(rows[:_MOST_ABOVE]) if is_data(row)), None)
    above = [Row(n, _header_cells(dialect, line)) for n, line in content[:_MOST_ABOVE][:first]]
    named = [i for i, row in enumerate(above) if _is_named(map(plain_name, row.cells))]
    named = [i for i in named if not numbers(above[i])]
    if first is None:
        named = [i for i in named if len(above[i].cells) > 1][:1] or named[:1]
    # A line of units below the header can itself look like a header.
    best = max(named, key=lambda i: (_score(above[i]), i), default=None)
    begin = 0 if best is None else best + 1
    while begin < len(above) and _is_text(rows[begin], numbers(rows[begin]), best is not None):
        begin += 1
    header = above[best] if best is not None else above[begin - 1] if begin else None
    top = rows[begin - 1].line if begin else 0
    body = rows[begin:]
    if header is None and body:  # np.savetxt writes its header as a comment
        for number, text in [item for item in comments if item[0] < body[0].line][-1:]:
            row = Row(number, _header_cells(dialect, text))
            if len(row.cells) == len(body[0].cells) == 2 and _is_named(map(plain_name, row.cells)):
                header = row if any(map(TRIAL_NAME.fullmatch, map(plain_name, row.cells))) else None
    kept = [number for number in blanks if number > top]
    return Table(dialect, body, header, kept, [text for _, text in comments])


def _header_cells(dialect: Dialect, line: str) -> list[str]:
    if dialect.delimiter == " " and "\t" not in line:
        line = re.sub(r"(?i)\b(spike) (?=time)|\b(trial) (?=id|no|num|ind)", r"\1\2_", line)
        line = re.sub(_BRACKETED, "", line)
    return Dialect("\t" if dialect.delimiter == " " else dialect.delimiter, ".").cells(line)


def _is_named(names: Iterable[str]) -> bool:
    return any(map(TIME_NAME.fullmatch, names))


def _score(row: Row) -> tuple[int, bool]:
    names = [plain_name(cell) for cell in row.cells]
    known = sum(bool(TIME_NAME.fullmatch(n) or TRIAL_NAME.fullmatch(n)) for n in names)
    return known, any("t" in name for name in names)


def _is_text(row: Row, numbers: int, below_header: bool) -> bool:
    """Whether a line above the data is a title or units, and not data with a bad cell."""
    if not row.cells:
        return False
    is_dash = row.cells[0] in "-–—" and len(row.cells) > 1  # which can stand for no unit
    if _LOOKS_LIKE_DATA.match(row.cells[0]) and not (is_dash and not numbers):
        return False
    if below_header or not row.cells[0]:
        return not numbers and (len(row.cells) > 1 or len(row.cells[0]) <= 4 or "(" in row.cells[0])
    is_measured = any(re.fullmatch(r"-?[0-9]*[.,][0-9]+", cell) for cell in row.cells)
    return 2 * numbers < len(row.cells) or (2 * numbers == len(row.cells) and not is_measured)


def real_array(array: NDArray[Any]) -> Floats:
    if array.dtype.kind not in "iuf" or array.ndim not in (1, 2):
        raise InputError(
            f"It holds an array of {array.dtype} with shape {array.shape}, and not real numbers "
            "in one or two dimensions."
        )
    with np.errstate(over="ignore", invalid="ignore"):  # the caller reports what is not finite
        return array.astype(np.float64)


def in_unit(times: Any, unit: Any) -> Any:
    """`times * unit`, rounded once where the unit is a power of ten: 6700 µs is 0.0067 s."""
    factor = positive(unit, "time_unit")
    inverse = round(1 / factor) if 1e-22 < factor < 1 else 0
    with np.errstate(over="ignore"):
        return times / inverse if inverse and 1 / inverse == factor else times * factor
