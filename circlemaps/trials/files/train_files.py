"""Reading spike trains."""

import re
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from circlemaps.errors import InputError
from circlemaps.files import PathLike
from circlemaps.model.values import positive
from circlemaps.trials.arguments import choice
from circlemaps.trials.files import tables, train_format
from circlemaps.trials.files.dialects import Dialect
from circlemaps.trials.files.tables import TIME_NAME, TRIAL_NAME, Ambiguity, Row, Table
from circlemaps.trials.trains import SpikeTrains

_SOURCE_NAME = re.compile(r"(neuron|unit|cell|channel|sender|cluster|id|index|i)s?(_?(id|no))?")
_MOST_TRIALS = 10**7
_CHOICE = "Give empty_trials='keep' if so, or else empty_trials='skip'."

_Train: TypeAlias = list[tuple[int, float]]  # the line and the time of each spike
_Found: TypeAlias = tuple[SpikeTrains, str]  # and a warning, if there is one


def read_spike_trains(
    path: PathLike,
    *,
    layout: Literal["rows", "columns", "table"] | None = None,
    columns: Any = None,
    empty_trials: Literal["keep", "skip"] | None = None,
    sort: bool = False,
    time_unit: Any = 1,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> SpikeTrains:
    """Spike trains from a text, CSV or `.npy` file.

    The file has one train on each line, or a single column that is one train, or a trial and a
    time on each line under a header. Encodings, separators, decimal commas, comments and titles are
    detected. A file that could mean two things is refused, with the option that decides; so are a
    bad cell and unordered times, by their line. An array may be padded with NaN.

    Args:
        layout: `"rows"` or `"columns"` if each is a train, `"table"` for trial and time.
        columns: The `(trial, time)` columns of a table, or the one column that is a train: names
            from the header, or numbers from 0.
        empty_trials: Whether a blank line, or a trial number that a table passes over, is a trial
            without spikes (`"keep"`) or nothing (`"skip"`). Unless this is given, one between
            trains is an error, and one at either end of the file is skipped with a warning.
        sort: Sort unordered times, instead of refusing them.
        time_unit: What one unit of the file's times is: `1e-6` turns µs into seconds.
        delimiter, decimal, encoding: To state what would otherwise be detected.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = (path := pathlib.Path(folder, "cell.txt")).write_text("0.1 0.5\\n\\n0.2\\n")
    ...     read_spike_trains(path, empty_trials="keep").counts
    array([2, 0, 1])
    """
    choice(layout, "layout", [None, "rows", "columns", "table"])
    choice(empty_trials, "empty_trials", [None, "keep", "skip"])
    is_pair = isinstance(columns, list | tuple) and len(columns) == 2
    if columns is not None:
        implied = "table" if is_pair else "columns"
        if layout not in (None, implied):
            raise InputError(f"columns={columns!r} goes with layout={implied!r}, not {layout!r}.")
        layout = implied  # type: ignore[assignment]
    reader = _Reader(layout, columns, empty_trials, bool(sort))
    is_scaled = positive(time_unit, "time_unit") != 1
    trains, warning = tables.read(
        path, reader.table, reader.array, lambda a, b: a[0] == b[0], delimiter, decimal, encoding
    )
    if warning:
        warnings.warn(f"{path}: {warning}", stacklevel=2)
    if not is_scaled:
        return trains
    start, stop = (tables.in_unit(end, time_unit) for end in (trains.start, trains.stop))
    return SpikeTrains([tables.in_unit(train, time_unit) for train in trains], start, stop)


@dataclass(frozen=True)
class _Reader:
    layout: str | None
    columns: Any
    empty: str | None
    sort: bool

    def table(self, table: Table) -> _Found:
        stated, warning = train_format.stated(table.comments), ""
        pair = self._pair(table)
        if pair is None and not table.rows and stated is None and self.empty != "keep":
            raise InputError(f"It has no spike times. Are its trials all empty? {_CHOICE}")
        if pair is not None:
            trains = self._by_trial(table, *pair)
            if not any(trains) and stated is None and self.empty != "keep":
                raise InputError(f"It has no spike times. Are its trials all empty? {_CHOICE}")
        elif stated is not None:
            trains = _rows(table, _stated_blanks(table, stated["trials"]))
        elif self.layout is None and (lone := _lone_times(table)) is not None:
            trains = _columns(table, lone)
        elif self._layout(table) == "columns":
            trains = _columns(table, self.columns)
        else:
            blanks, warning = self._blanks(table)
            trains = _rows(table, blanks)
        ordered = [self._ordered(train, "line") for train in trains]
        return train_format.restored(ordered, stated) if stated else SpikeTrains(ordered), warning

    def _pair(self, table: Table) -> tuple[int, int] | None:
        """The columns of trial and time, if the file is such a table."""
        if self.columns is not None and self.layout == "table":
            return table.column(self.columns[0]), table.column(self.columns[1])
        names = table.names
        times, trials, sources = (
            [i for i, name in enumerate(names) if pattern.fullmatch(name)]
            for pattern in (TIME_NAME, TRIAL_NAME, _SOURCE_NAME)
        )
        trials = trials or sources
        is_table = times and trials and len(names) <= max(table.width, 2)
        if self.layout in ("rows", "columns") or not (is_table or self.layout):
            return None
        if is_table and len(times) == len(trials) == 1 and not set(sources) - set(trials):
            if len([name for name in names if name]) == 2 or _is_constant(table, times + trials):
                return trials[0], times[0]
        elif table.width <= 2:
            return (1, 0) if times == [0] else (0, 1)
        raise Ambiguity(
            "It has more columns than a trial and a time, and they may tell different trains "
            "apart. If not, choose the two with columns=(trial, time)."
        )

    def _layout(self, table: Table) -> str:
        if self.layout:
            return self.layout
        if table.width == 1:
            if len(table.names) == 1 and re.fullmatch(r"trials?(_?[a-z]+)?", table.names[0]):
                raise InputError("Its one column is of trials. If it is of times, give columns=0.")
            return "rows" if self.empty == "keep" and not table.header else "columns"
        names = table.names
        is_labelled = table.dialect.delimiter != " " or all(re.search(r"\d", n) for n in names)
        if table.header and len(names) == table.width and (is_labelled or table.width == 2):
            raise Ambiguity(
                f"Line {table.header.line} may be a header, but does not name a trial and a time. "
                "Give layout='table' if those are its columns, layout='columns' if each column is "
                "a train, layout='rows' if each line is, or columns= to choose."
            )
        if table.width == 2:
            _refuse_pairs([table.dialect.number(r.cells[0]) for r in table.rows if r.cells[1:]])
        return "rows"

    def _blanks(self, table: Table) -> tuple[Sequence[int], str]:
        if self.empty or not table.blanks:
            return table.blanks if self.empty == "keep" else (), ""
        first, last = table.rows[0].line, table.rows[-1].line
        for line in table.blanks:
            if first < line < last:
                raise Ambiguity(f"Line {line} is blank, and may be an empty trial. {_CHOICE}")
        line = table.blanks[-1]
        if line < first and (table.header or table.comments):
            return (), ""
        return (), f"Line {line} is blank, and was skipped, but may be an empty trial. {_CHOICE}"

    def _by_trial(self, table: Table, trial: int, time: int) -> list[_Train]:
        table.require_width(max(len(table.names), 2) if self.columns is None else table.width)
        found: dict[Any, _Train] = {}
        labels = ["".join(row.cells[trial : trial + 1]) for row in table.rows]
        lines = Counter(labels)
        for label, row in zip(labels, table.rows, strict=True):
            train = found.setdefault(label or table.number(row, trial), [])
            if any(row.cells[time : time + 1]) or lines[label] > 1:  # else the trial is empty
                train.append((row.line, table.number(row, time)))
        numbers = {label: table.dialect.number(label) for label in found}
        is_numbered = any(number is not None for number in numbers.values())
        merged: dict[Any, _Train] = {}
        for label, train in found.items():
            if is_numbered and numbers[label] is None:
                table.number(table.rows[labels.index(label)], trial)
            merged.setdefault(numbers[label] if is_numbered else label.casefold(), []).extend(train)
        trains = {label: sorted(train) for label, train in merged.items()}
        return self._numbered(trains) if is_numbered else list(trains.values())

    def _numbered(self, trains: dict[float, _Train]) -> list[_Train]:
        labels = sorted(trains)
        gaps = [a + 1 for a, b in pairwise(labels) if b > a + 1]
        if self.empty == "skip" or not gaps or not all(label.is_integer() for label in labels):
            return [trains[label] for label in labels]
        if self.empty is None:
            raise Ambiguity(f"Trial {gaps[0]:.0f} is missing, and may be an empty one. {_CHOICE}")
        if labels[-1] - labels[0] > _MOST_TRIALS:
            raise InputError(f"Trials {labels[0]:.0f} to {labels[-1]:.0f} are too many to keep.")
        return [trains.get(label, []) for label in range(int(labels[0]), int(labels[-1]) + 1)]

    def _ordered(self, train: _Train, noun: str) -> list[float]:
        for (_, before), (line, time) in () if self.sort else pairwise(train):
            if time < before:
                raise InputError(
                    f"The times are out of order on {noun} {line}: {time} follows {before}. "
                    "If that is no mistake, give sort=True."
                )
        return sorted(time for _, time in train)

    def array(self, array: NDArray[Any]) -> _Found:
        if train_format.is_record(array):
            return train_format.from_record(array), ""
        if array.dtype.names and array.ndim == 1:
            header = Row(0, list(array.dtype.names))
            rows = [Row(i, list(map(str, row))) for i, row in enumerate(array.tolist(), 1)]
            return self.table(Table(Dialect(",", "."), rows, header))
        values = tables.real_array(array)
        values = values[:, None] if values.ndim == 1 else values
        width = values.shape[1]
        layout = self.layout or ("columns" if width == 1 else "rows")
        if self.layout is None and width == 2:
            _refuse_pairs(values[np.isfinite(values[:, 1]), 0].tolist())
        trains: list[_Train] = []
        outline = Table(Dialect(",", "."), [Row(0, ["0"] * width)])
        if layout == "columns" and self.columns is not None:
            values = values[:, [outline.column(self.columns)]]
        if layout == "table":
            trial, time = map(outline.column, self._pair(outline) or ())
            found: dict[float, _Train] = {}
            for index, (label, spike) in enumerate(values[:, [trial, time]].tolist()):
                if not np.isfinite(label) or np.isinf(spike):
                    raise InputError(f"Row {index} is not finite.")
                found.setdefault(label, []).extend([] if np.isnan(spike) else [(index, spike)])
            trains = self._numbered(found)
        else:
            for index, times in enumerate(values if layout == "rows" else values.T):
                size = len(np.trim_zeros(~np.isnan(times), "b"))
                for place in np.flatnonzero(~np.isfinite(times[:size]))[:1]:
                    raise InputError(f"Entry {place} of train {index} is {times[place]}.")
                places = [index] * size if layout == "rows" else range(size)
                trains.append(list(zip(places, times[:size].tolist(), strict=True)))
        return SpikeTrains([self._ordered(train, "row") for train in trains]), ""


def _is_constant(table: Table, but: list[int]) -> bool:
    """Whether the other named columns have one value throughout."""
    others = [i for i, name in enumerate(table.names) if name and i not in but]
    return all(len({tuple(row.cells[i : i + 1]) for row in table.rows}) <= 1 for i in others)


def _lone_times(table: Table) -> int | None:
    """The column of times, if all the others hold one remark that is the same on every line."""
    measured = [i for i in range(table.width) if not table.is_remark(i)]
    is_lone = len(measured) == 1 < table.width == len(table.names)
    if is_lone and TIME_NAME.fullmatch(table.names[measured[0]]) and _is_constant(table, measured):
        return measured[0]
    return None


def _refuse_pairs(firsts: list[Any]) -> None:
    """Two numbers on each line might be a trial and a time, if the first count trials."""
    if len(firsts) > 1 and all(x is not None and x >= 0 and x % 1 == 0 for x in firsts):
        labels = set(firsts)
        if len(labels) < len(firsts) or max(labels) <= len(labels):
            raise Ambiguity(
                "It has two columns and no header. Give layout='table' if they are trial and time, "
                "or layout='rows' if each line is a train."
            )


def _rows(table: Table, blanks: Sequence[int]) -> list[_Train]:
    rows = sorted([*table.rows, *(Row(line, []) for line in blanks)])
    return [[(row.line, table.number(row, i)) for i in range(len(row.cells))] for row in rows]


def _columns(table: Table, chosen: Any) -> list[_Train]:
    trains, width = [], max(table.width, len(table.names) if table.width > 1 else 1)
    for i in range(width) if chosen is None else [table.column(chosen)]:
        filled = [k for k, row in enumerate(table.rows) if any(row.cells[i : i + 1])]
        rows = table.rows[: max(filled, default=-1) + 1]
        trains.append([(row.line, table.number(row, i)) for row in rows])
    return trains


def _stated_blanks(table: Table, trials: int) -> Sequence[int]:
    """The blank lines that are trains, in a file that says how many trains it has."""
    missing, last = trials - len(table.rows), table.rows[-1].line if table.rows else 0
    spare = table.blanks[max(missing, 0) :]
    return (
        table.blanks if missing and spare and spare[0] < last else table.blanks[: max(missing, 0)]
    )
