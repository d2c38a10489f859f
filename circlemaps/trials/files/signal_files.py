"""Reading a sampled stimulus."""

from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from circlemaps.errors import InputError
from circlemaps.files import PathLike
from circlemaps.model.signal import Signal
from circlemaps.model.values import Floats, exact, positive
from circlemaps.trials.arguments import choice
from circlemaps.trials.files import tables
from circlemaps.trials.files.dialects import Dialect
from circlemaps.trials.files.tables import TIME_NAME, Ambiguity, Row, Table


def read_signal(
    path: PathLike,
    dt: Any = None,
    *,
    start: Any = None,
    interpolation: Literal["hold", "linear"] = "hold",
    columns: Any = None,
    time_unit: Any = 1,
    blank_lines: Literal["skip"] | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Signal:
    """A `Signal` from a text, CSV or `.npy` file: one column with `dt=`, or time and value.

    Encodings, separators, decimal commas, comments, a title and a header are detected. A file that
    could mean two things is refused, with the option that decides; so is a bad cell, by its line.

    Args:
        dt, start, interpolation: As for `Signal`.
        columns: In a wider table, the `(time, value)` columns, or with `dt=` just the value's.
            Each is a name from the header, or a number from 0.
        time_unit: What one unit of the file's times, `dt` and `start` is in the model's time:
            `1e-6` for a file in µs and a model in seconds.
        blank_lines: `"skip"` says that a blank line in a single column is not a missing sample.
        delimiter, decimal, encoding: To state what would otherwise be detected.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = (path := pathlib.Path(folder, "drive.csv")).write_text("Time;I\\n0;1,5\\n0,5;2\\n")
    ...     signal = read_signal(path)
    >>> signal.times, signal.values
    (array([0. , 0.5]), array([1.5, 2. ]))
    """
    choice(blank_lines, "blank_lines", [None, "skip"])
    positive(time_unit, "time_unit")
    wanted = 2 if dt is None else 1
    chosen = columns if columns is None or isinstance(columns, list | tuple) else [columns]
    if chosen is not None and len(chosen) != wanted:
        raise InputError("columns must be (time, value), or with dt= just the value's column.")
    found = tables.read(
        path,
        lambda table: _from_table(table, wanted, chosen, blank_lines),
        lambda array: _from_array(array, wanted, chosen),
        np.array_equal,
        delimiter,
        decimal,
        encoding,
    )
    if dt is None:
        times = tables.in_unit(found[0], time_unit)
        return Signal(found[1], times=times, start=start, interpolation=interpolation)
    unit = exact(time_unit, "time_unit")
    origin = None if start is None else exact(start, "start") * unit
    return Signal(found[0], exact(dt, "dt") * unit, start=origin, interpolation=interpolation)


def _from_table(table: Table, wanted: int, chosen: Any, blank_lines: str | None) -> Floats:
    rows = table.rows
    if not rows:
        raise InputError("It has no samples.")
    if wanted == len(rows) == 1 and chosen is None and len(table.names) != table.width:
        return np.array([[table.number(rows[0], i) for i in range(table.width)]])
    places = _places(table, wanted, chosen)
    is_headed = len(table.names) == 1 and "_" not in table.names[0]  # by one word, so not a title
    gaps = [
        line for line in table.blanks if (is_headed or rows[0].line < line) and line < rows[-1].line
    ]
    if wanted == 1 and gaps and blank_lines is None:
        raise Ambiguity(
            f"Line {gaps[0]} is blank, and may be a missing sample, which would shift the later "
            "ones. If it is not, give blank_lines='skip'."
        )
    found = np.array([[table.number(row, i) for i in places] for row in rows]).T
    if wanted == 2:
        _require_order(found[0], "line", [row.line for row in rows])
    return found


def _places(table: Table, wanted: int, chosen: Any) -> list[int]:
    widths = [len(row.cells) for row in table.rows]
    names, width = table.names, max(set(widths), key=lambda w: (widths.count(w), w == wanted))
    if chosen is not None:
        table.require_width(max(width, len(names)))
        return [table.column(column) for column in chosen]
    # A data frame's index has no name.
    places = list(range(len(names) == width == wanted + 1 and not names[0], width))
    if len(places) > wanted and len(names) == width:
        measured = [i for i in places if not table.is_remark(i)]
        is_only_time = len(measured) == 1 and TIME_NAME.fullmatch(names[measured[0]])
        places = measured if len(measured) == wanted and not is_only_time else places
    if len(places) > wanted and wanted == 1:
        raise InputError(
            f"It has {width} columns, and dt= goes with one. Leave dt out if they are time and "
            "value, or choose one with columns=."
        )
    if len(places) > wanted:
        raise InputError(f"It has {width} columns. Choose the time and the value with columns=.")
    if len(places) < wanted and max(widths) == 1:
        raise InputError("It has one column, so give the time between its samples as dt=.")
    table.require_width(max(width, wanted))
    places = places if len(places) == wanted else [0, 1]
    is_time = [len(names) == width and bool(TIME_NAME.fullmatch(names[i])) for i in places[:width]]
    return places[::-1] if is_time == [False, True] else places


def _from_array(array: NDArray[Any], wanted: int, chosen: Any) -> Floats:
    header = None
    if array.dtype.names and array.ndim == 1:
        header = Row(0, list(array.dtype.names))
        if any(array[name].ndim > 1 for name in header.cells):
            raise InputError("Each field of its records must be one number.")
        array = np.column_stack([tables.real_array(array[name]) for name in header.cells])
    values = tables.real_array(array)
    if not values.size:
        raise InputError("It has no samples.")
    values = values.reshape(len(values), -1)
    if len(values) == wanted < values.shape[1] and header is None and chosen is None:
        values = values.T
    outline = Table(Dialect(",", "."), [Row(1, ["0"] * values.shape[1])], header)
    found = values.T[_places(outline, wanted, chosen)]
    for index in np.flatnonzero(~np.isfinite(found).all(axis=0))[:1]:
        raise InputError(f"Sample {index} is not finite.")
    if wanted == 2:
        _require_order(found[0], "sample", range(len(values)))
    return found


def _require_order(times: Floats, noun: str, places: Any) -> None:
    if len(times) < 2:
        raise InputError("It has one time and value, and a signal needs two.")
    for i in np.flatnonzero(np.diff(times) <= 0)[:1]:
        raise InputError(
            f"Times must increase, but {noun} {places[i + 1]} has {times[i + 1]}, after {times[i]}."
        )
