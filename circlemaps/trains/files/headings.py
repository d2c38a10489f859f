"""Where the data of a text begin, and which line names their columns."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from circlemaps.trains.files.dialects import Dialect
from circlemaps.trains.files.lines import said
from circlemaps.trains.files.names import (
    BRACKETED,
    LOOKS_LIKE_DATA,
    TIME_NAME,
    TRIAL_NAME,
    names_a_time,
    plain_name,
)
from circlemaps.trains.files.tables import Row

MOST_ABOVE = 200  # lines of title
_PROSE = re.compile(r"[:=]|\b(in|of|the|for|from|are|is|and|per|by|at|with|each|all)\b")
_BARE_INTEGER = re.compile(r"[-+]?[0-9]+")

Lines = Sequence[tuple[int, str]]


@dataclass(frozen=True)
class Heading:
    """The data are below line `top`. `header` and `caption` are as in a `Table`.

    `may_count_columns` says that the first row of data may really be a header: 0, 1, 2, ….
    """

    top: int
    header: Row | None = None
    caption: Row | None = None
    may_count_columns: bool = False


def heading(dialect: Dialect, content: Lines, comments: Lines, has_header: bool | None) -> Heading:
    """The heading of a file, from its first lines of `content` and the `comments` among them."""
    content = content[:MOST_ABOVE]
    rows = [Row(number, dialect.cells(line)) for number, line in content]
    begin, header = _written_header(dialect, content, rows)
    top, body = rows[begin - 1].line if begin else 0, rows[begin:]
    if has_header is False or not body:
        return Heading(top, None if has_header is False else header)
    width = max(len(row.cells) for row in body)
    if header and (names_a_time(header.cells) or len(header.cells) == width > 1):
        return Heading(top, header)
    is_counting = _counts_columns(body, width)
    is_certain = is_counting and not body[0].cells[0]  # above the index of a data frame
    if (has_header and (is_counting or header is None)) or is_certain:
        return Heading(body[0].line, body[0])
    caption = _caption(dialect, [c for c in comments if top < c[0] < body[0].line], width)
    if caption and width > 1 and (_score(caption)[0] or _are_numbered(caption.cells)):
        return Heading(top, caption)
    return Heading(top, header, caption, is_counting)


def _written_header(dialect: Dialect, content: Lines, rows: list[Row]) -> tuple[int, Row | None]:
    """How many rows are text above the data, and the one that most looks like a header."""

    def numbers(row: Row) -> int:
        return sum(dialect.number(cell) is not None for cell in row.cells)

    def is_data(row: Row) -> bool:
        return 0 < numbers(row) == sum(map(bool, row.cells))

    first = next((i for i, row in enumerate(rows) if is_data(row)), None)
    above = [Row(n, _header_cells(dialect.delimiter, line)) for n, line in content[:first]]
    named = [i for i, row in enumerate(above) if names_a_time(row.cells) and not numbers(row)]
    if first is None:
        named = [i for i in named if len(above[i].cells) > 1][:1] or named[:1]
    # A line of units below the header can itself look like a header.
    best = max(named, key=lambda i: (_score(above[i]), i), default=None)
    begin = 0 if best is None else best + 1
    while begin < len(above) and _is_text(rows[begin], numbers(rows[begin]), best is not None):
        begin += 1
    return begin, above[best] if best is not None else above[begin - 1] if begin else None


def _counts_columns(body: list[Row], width: int) -> bool:
    """Whether the first row is 0, 1, 2, …, as pandas heads columns that have no names."""
    cells, below = body[0].cells, body[1:]
    if not below or len(cells) < width or not width:
        return False
    counted = cells[1:] if width > 1 and not cells[0] else cells
    has_integer = [
        {bool(_BARE_INTEGER.fullmatch(row.cells[i])) for row in below if any(row.cells[i : i + 1])}
        for i in range(min(width, MOST_ABOVE))
    ]
    if counted == [str(k) for k in range(1, width + 1)]:  # as people number them
        return width > 2 and all(kinds == {False} for kinds in has_integer)
    # pandas writes 2.0 among decimals, so a file that writes 2 there would also write 0 for zero.
    is_plain = width <= 2 and counted == cells and {True, False} in has_integer
    return counted == [str(k) for k in range(len(counted))] and not is_plain


def _caption(dialect: Dialect, comments: Lines, width: int) -> Row | None:
    """The comment that has a name for each column, as the header of `np.savetxt` has."""
    found = []
    for number, comment in comments[-MOST_ABOVE:]:
        text = re.sub(r"(?i)^(columns?|fields?|format)\s*[:=]\s*", "", said(comment))
        for delimiter in (dialect.delimiter or " ", ",", ";", " "):
            cells = _header_cells(delimiter, text)
            is_prose = _PROSE.search(re.sub(BRACKETED, "", text)) and delimiter in " \t"
            is_named = all(dialect.number(cell) is None for cell in cells)
            if len(cells) == width and is_named and not is_prose:
                found.append(Row(number, cells))
                break
    return max(found, key=lambda row: (_score(row), row.line), default=None)


def _are_numbered(cells: list[str]) -> bool:
    """Whether these are names like `trial1 trial2`."""
    return all(re.search(r"\d$", cell) for cell in cells)


def _header_cells(delimiter: str, line: str) -> list[str]:
    if delimiter in " \t" and "\t" not in line:
        line = re.sub(
            r"(?i)\b(spike) (?=time)|\b(trial|neuron|unit|cell|node) (?=id|no|num|ind)",
            r"\1\2_",
            line,
        )
        line = re.sub(BRACKETED, "", line)
    return Dialect("\t" if delimiter in " \t" else delimiter, ".").cells(line)


def _score(row: Row) -> tuple[int, bool]:
    names = [plain_name(cell) for cell in row.cells]
    known = sum(bool(TIME_NAME.fullmatch(n) or TRIAL_NAME.fullmatch(n)) for n in names)
    return known, any("t" in name for name in names)


def _is_text(row: Row, numbers: int, below_header: bool) -> bool:
    """Whether a line above the data is a title or units, and not data with a bad cell."""
    if not row.cells:
        return False
    is_dash = row.cells[0] in "-–—" and len(row.cells) > 1  # which can stand for no unit
    if LOOKS_LIKE_DATA.match(row.cells[0]) and not (is_dash and not numbers):
        return False
    if below_header or not row.cells[0]:
        return not numbers and (len(row.cells) > 1 or len(row.cells[0]) <= 4 or "(" in row.cells[0])
    is_measured = any(re.fullmatch(r"-?[0-9]*[.,][0-9]+", cell) for cell in row.cells)
    return 2 * numbers < len(row.cells) or (2 * numbers == len(row.cells) and not is_measured)
