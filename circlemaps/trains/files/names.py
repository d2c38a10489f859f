"""What the words in a user's file say: which name a column, and which stand in for a number."""

import re
from collections.abc import Iterable

_UNIT = r"(_?(in_)?(s|secs?|seconds?|ms|msec|milliseconds?|[uµμ]s|[uµμ]sec|microseconds?))?"
_NUMBERED = r"(_?(ids?|no|nr|num|number|index|idx))?"
TIME_NAME = re.compile(rf"(spike_?)?(t|times?|time_?stamps?|spikes?|seconds?|ms){_UNIT}")
TRIAL_NAME = re.compile(rf"(trial|(spike_?)?train|sweep|rep|repeat|repetition|run)s?{_NUMBERED}")
SOURCE_NAME = re.compile(
    rf"(spike_?)?(neuron|unit|cell|channel|sender|cluster|node|g?id|index|i)s?{_NUMBERED}"
)
VALUE_NAME = re.compile(
    r"(i|v|y|current|voltage|stim|stimulus|input|drive|value|amplitude)s?(_.*)?"
)
BRACKETED = r"\(.{0,60}?\)|\[.{0,60}?\]"
LOOKS_LIKE_DATA = re.compile(
    r"[-+−]?(\d|[.,]\d|[Ol][.,]\d|(nan|inf|infinity|na|n/a|null|none|missing|err|error)$|#)"
    r"|err:\d+$"  # LibreOffice's errors
    r"|\W+\d[\W\d]*$|[-–—?.]$",  # such as (2.5), <0.1, or a dash for no value
    re.IGNORECASE,
)


def plain_name(cell: str) -> str:
    """`"Spike Time (ms)"` as `"spike_time"`."""
    name = re.sub(BRACKETED + r"|(/|,)\s*\w{1,4}$", "", cell.casefold())
    return re.sub(r"[\W_]+", "_", name).strip("_")


def names_a_time(cells: Iterable[str]) -> bool:
    return any(TIME_NAME.fullmatch(plain_name(cell)) for cell in cells)
