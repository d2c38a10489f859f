"""What a file means, if it can mean only one thing."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from circlemaps.errors import InputError
from circlemaps.model.values import positive
from circlemaps.support.safe_writes import PathLike
from circlemaps.trains.files import archives
from circlemaps.trains.files.decoding import Text, contents
from circlemaps.trains.files.dialects import SAMPLE, Dialect, dialects
from circlemaps.trains.files.headings import Heading, heading
from circlemaps.trains.files.lines import classified, spoiled_cell
from circlemaps.trains.files.names import names_a_time
from circlemaps.trains.files.parsing import parsed
from circlemaps.trains.files.tables import Ambiguity, Row, Table

Result = TypeVar("Result")

_MOST_SAMPLED = 2**21  # characters; a few long lines show a dialect as well as many short ones
_LEAST_EXACT_UNIT = 1e-22  # 10²² is the greatest power of ten that a double holds exactly


@dataclass(frozen=True)
class Options:
    """The arguments that both readers take to state what would otherwise be detected."""

    delimiter: str | None
    decimal: str | None
    encoding: str | None
    header: bool | None
    comment: str | None
    variable: str | None

    def __post_init__(self) -> None:
        if not isinstance(self.header, bool | None):
            raise InputError(f"header must be True or False, not {self.header!r}.")
        is_mark = isinstance(self.comment, str) and re.fullmatch(r"[^\w\s.+\-]+", self.comment)
        if self.comment is not None and not is_mark:
            raise InputError(f"comment must be a mark such as '#', not {self.comment!r}.")
        if not isinstance(self.variable, str | None):
            raise InputError(f"variable must be a name, not {self.variable!r}.")


@dataclass
class _Sample:
    """The first lines of a text, and later ones with commas, which may settle what commas mean."""

    content: list[tuple[int, str]] = field(default_factory=list)
    comments: list[tuple[int, str]] = field(default_factory=list)

    @classmethod
    def of(cls, text: Text, mark: str | None) -> "_Sample":
        sample, first, size = cls(), 1, 0
        for block in text.blocks():
            if len(sample.content) < SAMPLE or "," in block:
                for number, line in enumerate(block.removesuffix("\n").split("\n"), first):
                    is_early = len(sample.content) < SAMPLE
                    kind, kept = classified(line, mark) if is_early or "," in line else ("", "")
                    if kind == "comment":
                        sample.comments.append((number, kept))
                    elif kind == "content":
                        sample.content.append((number, kept))
                        size += len(kept)
                        is_enough = size > _MOST_SAMPLED and len(sample.content) > 2
                        if is_enough or len(sample.content) == 2 * SAMPLE:
                            return sample
            first += block.count("\n")
        return sample


@dataclass(frozen=True)
class Reading(Generic[Result]):
    """One reader: what it makes of a table and of an array, and when two results are the same."""

    from_table: Callable[[Table], Result]
    from_array: Callable[[NDArray[Any]], Result]
    same: Callable[[Result, Result], bool]
    options: Options

    def of(self, path: PathLike) -> Result:
        if not isinstance(path, str | os.PathLike) or "\0" in str(path):
            raise InputError(f"A path must be text or a Path, not {path!r:.60}.")
        try:
            with contents(path, self.options.encoding) as found:
                return self._of_text(found) if isinstance(found, Text) else self._of_arrays(found)
        except InputError as error:
            raise InputError(f"Cannot read {os.fspath(path)}. {error}") from None

    def _of_arrays(self, found: dict[str, archives.Variable]) -> Result:
        data = archives.chosen(found, self.options.variable)
        if not isinstance(data, Table):
            return self.from_array(data)
        try:
            return self.from_table(data)
        except InputError as error:
            if data.header is None:
                raise
            names = data.header.cells
            raise InputError(
                f"Its arrays, {', '.join(names[:8])}, were taken as columns. {error} "
                f"{archives.choices(names)}"
            ) from None

    def _of_text(self, text: Text) -> Result:
        """What the text means, if that is the same in every dialect in which it means anything."""
        if self.options.variable is not None:
            raise InputError("It is text, and variable= is for .npz and .mat. Use columns=.")
        sample = _Sample.of(text, self.options.comment)
        preamble = _Preamble.of(sample.content)
        sample.content = [item for item in sample.content if item[0] > preamble.top]
        delimiter = self.options.delimiter or preamble.delimiter
        results: list[tuple[Dialect, bool, Result | InputError]] = []
        for dialect in dialects([x for _, x in sample.content], delimiter, self.options.decimal):
            table, result = self._in_dialect(text, dialect, sample, preamble)
            is_named = names_a_time(table.names) and len(table.names) == table.width
            results.append((dialect, is_named, result))
            if is_named and table.width > 1 and _is_viable(result):  # the header has settled it
                results = results[-1:]
                break
        viable = [r for r in results if _is_viable(r[2])]
        (dialect, _, first), *others = [r for r in viable if r[1]] or viable or results[:1]
        for other, _, second in others:
            if (
                isinstance(first, InputError)
                or isinstance(second, InputError)
                or not self.same(first, second)
            ):
                number, line = next(item for item in sample.content[::-1] if "," in item[1])
                raise Ambiguity(
                    f"Its commas are ambiguous, as on line {number}: {line.strip()[:40]!r}. Give "
                    f"{dialect} or {other}."
                )
        if isinstance(first, InputError):
            raise first
        return first

    def _in_dialect(
        self, text: Text, dialect: Dialect, sample: _Sample, preamble: "_Preamble"
    ) -> tuple[Table, Result | InputError]:
        def attempt(has_header: bool | None) -> tuple[Heading, Table, Result | InputError]:
            found = heading(dialect, sample.content, sample.comments, has_header)
            found = preamble.heading(dialect) or replace(found, top=max(found.top, preamble.top))
            table = parsed(text, dialect, found, self.options.comment)
            try:
                preamble.check(table)
                self._refuse_spoiled_cells(table, found.top)
                return found, table, self.from_table(table)
            except InputError as error:
                return found, table, error

        found, table, result = attempt(self.options.header)
        if found.may_count_columns and _is_viable(other := attempt(True)[2]):
            more = f" With a header: {other}" if isinstance(other, InputError) else ""
            doubt = (
                f"Line {table.lines[0]} may be a header that numbers the columns, as pandas does."
            )
            if _is_viable(result):
                result = Ambiguity(f"{doubt} Give header=True if so, or else header=False.{more}")
            else:
                result = Ambiguity(f"{doubt} Give header=True if so.{more} If not: {result}")
        return table, result

    def _refuse_spoiled_cells(self, table: Table, top: int) -> None:
        if self.options.comment == "#" or not len(table):
            return
        rows = range(table.lines[0], table.lines[-1])
        # Above a table of several columns, a lone mark cannot be one of its rows.
        line = spoiled_cell(table.comments, top if table.width == 1 else rows.start, rows)
        if line is not None:
            raise Ambiguity(
                f"Line {line}, {dict(table.comments)[line][:20]!r}, may be a cell that a "
                "spreadsheet has spoiled. If so, save its number again. If it is a comment, give "
                "comment='#'."
            )


def _is_viable(result: object) -> bool:
    return isinstance(result, Ambiguity) or not isinstance(result, InputError)


@dataclass(frozen=True)
class _Preamble:
    """What some programs write first: down to line `top`, the delimiter, header or size."""

    top: int = 0
    delimiter: str | None = None
    header: str | None = None
    rows: int | None = None

    @classmethod
    def of(cls, content: list[tuple[int, str]]) -> "_Preamble":
        (one, first), (two, second) = [*content[:2], (0, ""), (0, "")][:2]
        if one == 1 and (declared := re.fullmatch(r'"?sep=(.)"?\s*', first, re.IGNORECASE)):
            return cls(1, declared[1])  # Excel
        if re.match(r"ATF[\s,]+[0-9]", first):  # Axon: so many records follow, then the header
            sizes = re.fullmatch(r"\s*([0-9]{1,4})[\s,]+[0-9]+[\s,]*", second)
            header = dict(content).get(two + int(sizes[1]) + 1) if sizes else None
            if not sizes or header is None:
                raise InputError("It begins as an Axon text file, but its header is incomplete.")
            return cls(two + int(sizes[1]) + 1, "," if '","' in header else "\t", header)
        if first.startswith("label:") and re.fullmatch(r"\s*[0-9]{1,12}\s*", second):  # NEURON
            is_pair = len(content) > 2 and len(content[2][1].split()) == 2
            return cls(two, " ", "time value" if is_pair else "value", int(second))
        return cls()

    def heading(self, dialect: Dialect) -> Heading | None:
        if self.header is None:
            return None
        return Heading(self.top, Row(self.top, dialect.cells(self.header)))

    def check(self, table: Table) -> None:
        if self.rows is not None and self.rows != len(table):
            raise InputError(f"It should have {self.rows} lines of data, but has {len(table)}.")


def in_unit(times: Any, unit: Any) -> Any:
    """`times * unit`, rounded once where the unit is a power of ten: 6700 µs is 0.0067 s."""
    factor = positive(unit, "time_unit")
    inverse = round(1 / factor) if _LEAST_EXACT_UNIT < factor < 1 else 0
    with np.errstate(over="ignore"):
        return times / inverse if inverse and 1 / inverse == factor else times * factor
