"""Which way a table holds spike trains, where the user has not said."""

import re

import numpy as np

from circlemaps.errors import InputError
from circlemaps.support.arrays import Floats
from circlemaps.trains.files.names import SOURCE_NAME, TIME_NAME, TRIAL_NAME
from circlemaps.trains.files.tables import Ambiguity, Table

_OR_ROWS = "or layout='rows' if each line is a train."
_WIDEST_EVENTS = 5  # columns that a simulator writes for a spike


def named_pair(table: Table, is_stated: bool) -> tuple[int, int] | None:
    """The columns of trial and time, if the header names them or the layout `is_stated`."""
    names = table.names
    times, trials, sources = (
        [i for i, name in enumerate(names) if pattern.fullmatch(name)]
        for pattern in (TIME_NAME, TRIAL_NAME, SOURCE_NAME)
    )
    labels = trials or sources
    is_table = times and labels and len(names) <= max(table.width, 2)
    if not (is_table or is_stated):
        return None
    if not is_table and table.width == 1:
        raise InputError("It has one column, but layout='table' takes a trial and a time.")
    if is_table and len(times) == len(labels) == 1:
        others = [i for i, name in enumerate(names) if name and i not in times + labels]
        if all(map(table.is_constant, others)):
            return labels[0], times[0]
    elif table.width - table.has_index <= 2:
        first = int(table.has_index)
        if (
            not times
            and not _is_whole(table.loosely(first))
            and _is_label(table.loosely(first + 1))
        ):
            raise Ambiguity(
                f"Its first column is not of whole numbers. Give columns={first + 1, first} if it "
                f"is the time, or columns={first, first + 1} if it is the trial."
            )
        return (first + 1, first) if times == [first] else (first, first + 1)
    pairs = [(label, time) for label in trials + sources for time in times] or _likely_pairs(table)
    raise Ambiguity(
        "It has more columns than a trial and a time, and they may tell different trains apart. "
        f"If not, choose the two with {_offered(table, pairs)}."
    )


def lone_times(table: Table) -> int | None:
    """The column of times, if the others are an index, or hold one remark on every line."""
    if not 1 < table.width == len(table.names):
        return None
    columns = range(table.has_index, table.width)
    measured = [i for i in columns if not table.is_remark(i)]
    is_lone = len(measured) == 1 and TIME_NAME.fullmatch(table.names[measured[0]])
    if is_lone and all(table.is_constant(i) for i in columns if i not in measured):
        return measured[0]
    return None


def detected(table: Table, keeps_blanks: bool) -> str:
    """`"rows"` or `"columns"`, if no other reading is plausible."""
    if table.source == "cells" or not len(table):
        return "rows"
    _refuse_raster(table)
    names = table.names
    if table.width == 1:
        if len(names) == 1 and re.fullmatch(r"trials?(_?[a-z]+)?", names[0]):
            raise InputError("Its one column is of trials. If it is of times, give columns=0.")
        return "rows" if keeps_blanks and table.dialect and not table.header else "columns"
    if table.header and len(names) >= table.width and _heads_columns(table):
        where = (
            f"Line {table.header.line} may be a header, but does" if table.dialect else "They do"
        )
        pairs = _likely_pairs(table)
        events = "layout='table'" if pairs in ([], [(0, 1)]) else _offered(table, pairs)
        rows = "" if table.source else "layout='rows' if each line is, "
        raise Ambiguity(
            f"{where} not name a trial and a time. Give layout='columns' if each column is a "
            f"train, {rows}{events} for trial and time, or columns= to choose."
        )
    _refuse_labels(table)
    if len(table) > max(table.width, 2) and are_columns_trains(table):
        raise Ambiguity(
            "Its times increase down each column. Give layout='columns' if each column is a "
            f"train, {_OR_ROWS}"
        )
    return "rows"


def are_columns_trains(table: Table) -> bool:
    """Whether there are several columns, and each increases until it ends."""
    if len(table) < 2 or table.width < 2 or table.source == "cells":
        return False
    for column in range(table.width):
        times = table.loosely(column)
        if not (np.diff(times[: np.isfinite(times).sum()]) > 0).all():
            return False
    return bool(np.isfinite(table.loosely(1)).sum() > 1)


def _heads_columns(table: Table) -> bool:
    """Whether the line above the data is a header, and not a title of as many words."""
    delimiter = table.dialect.delimiter if table.dialect else ","
    if delimiter not in " \t" or (delimiter == "\t" and len(table.names) == table.width):
        return True
    is_numbered = all(re.search(r"\d", name) for name in table.names)
    return is_numbered or len(table.names) == table.width == 2


def _refuse_raster(table: Table) -> None:
    """Trains do not repeat the time 0, but a raster does."""
    values = table.values
    length = len(table) if table.width == 1 else table.width
    if length <= 2 or not table.is_rectangular or not _is_label(values):
        return
    if values.max() <= 1 or (np.count_nonzero(values) <= len(values) / 2 and values.max() < 10):
        raise Ambiguity(
            "It looks like a raster, with a cell for each step of time. If so, give "
            "layout='raster' and that step as dt=. If its numbers are times, give "
            f"layout='{'columns' if table.width == 1 else 'rows'}'."
        )


def _refuse_labels(table: Table) -> None:
    """A column of whole numbers may tell the trial or the neuron, and not a time."""
    pairs = _likely_pairs(table)
    if table.width == 2 and pairs:
        options = _offered(table, pairs).replace("columns=(0, 1)", "layout='table'")
        raise Ambiguity(
            f"It has two columns and no header. Give {options} if each line is one spike, "
            f"with its trial or neuron, {_OR_ROWS}"
        )
    firsts = table.loosely(0)
    if len(table) > 2 and firsts[0] in (0, 1) and (np.diff(firsts) == 1).all():
        events = f"{_offered(table, pairs)} if each line is one spike, " if pairs else ""
        raise Ambiguity(
            "Its first column counts the lines. Give layout='labelled' if a train follows each "
            f"such number, {events}{_OR_ROWS}"
        )
    if pairs:
        raise Ambiguity(
            f"It has no header, and a column of whole numbers. Give {_offered(table, pairs)} if "
            f"each line is one spike, with its trial or neuron, {_OR_ROWS}"
        )


def _likely_pairs(table: Table) -> list[tuple[int, int]]:
    """Each choice of a column of trials and one of times that the numbers make plausible."""
    if table.width > _WIDEST_EVENTS or not (table.is_rectangular or table.width == 2):
        return []
    places = range(table.has_index, table.width)
    is_full = ~np.isnan(table.loosely(table.width - 1)) if table.width == 2 else slice(None)
    columns = {i: table.loosely(i)[is_full] for i in places}
    size = len(table.widths[is_full])
    labels = [i for i in places if _is_label(columns[i])]
    if not labels or not size or size < min(len(table), 2):
        return []
    times = [i for i in places if np.isfinite(columns[i]).all() and not _is_whole(columns[i])]
    if times:  # one line of three numbers is rather a short train
        is_likely = size > 2 or table.width == 2 or (size == 2 and len(labels) > 1)
        return [(label, time) for label in labels for time in times] if is_likely else []
    # Times too may be whole, but trials repeat or count up.
    kinds = {i: len(np.unique(columns[i])) for i in labels}
    if table.width == 2:
        labels = [
            i
            for i in labels
            if size > 2 or kinds[i] < size or (size > 1 and columns[i].max() <= size)
        ]
    else:
        labels = [i for i in labels if size > 3 and kinds[i] <= size / 2]
    times = [i for i in places if np.isfinite(columns[i]).all()]
    return [(label, time) for label in labels for time in times if time != label]


def _offered(table: Table, pairs: list[tuple[int, int]]) -> str:
    """The options that choose each pair, and what else they will need."""
    if not pairs:
        return "columns=(trial, time)"
    options = " or ".join(f"columns={pair}" for pair in pairs[:4])
    labels = np.unique(table.loosely(pairs[0][0]))
    if (np.diff(labels) > 1).any():
        return (
            f"{options} (with empty_trials='skip' or empty_trials='keep' for numbers passed over)"
        )
    return options


def _is_whole(values: Floats) -> bool:
    return not (values > np.floor(values)).any()


def _is_label(values: Floats) -> bool:
    return bool(np.isfinite(values).all() and (values >= 0).all() and _is_whole(values))
