"""Unions of closed intervals, as arrays of `(lo, hi)` rows. `IntervalSet` is built on these.

A set is *merged* if its rows are sorted and disjoint. A set on a circle lies in `[0, length]`, so
that an arc through 0 is two rows. `merged`, `common` and `gaps` only compare ends, so they are
exact on arrays of objects, such as fractions or mpmath numbers.
"""

from typing import Any

import numpy as np

from circlemaps.support.arrays import Floats

EMPTY = np.empty((0, 2))
OUTWARDS = np.array([-1.0, 1.0])  # adding a multiple of it widens every row


def merged(spans: Floats, seam: float = 0.0) -> Floats:
    """The same set in sorted, disjoint rows, with gaps no wider than `seam` closed."""
    if len(spans) < 2:
        return spans
    spans = spans[spans[:, 0].argsort()]
    reach = np.maximum.accumulate(spans[:, 1])
    is_edge = np.ones(len(spans) + 1, bool)
    is_edge[1:-1] = spans[1:, 0] > (reach[:-1] + seam if seam else reach[:-1])
    return np.array([spans[is_edge[:-1], 0], reach[is_edge[1:]]]).T


def rows(lows: Any, highs: Any) -> Floats:
    return np.array([lows, highs], float).T


def runs(first: Any, counts: Any) -> tuple[Any, Any]:
    """For the ranges `first[i] + arange(counts[i])` end to end: each `i`, and each member."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) + (first + counts - np.cumsum(counts))[owner]


def common(a: Floats, b: Floats) -> Floats:
    """The intersection of two merged sets."""
    first = b[:, 1].searchsorted(a[:, 0])
    i, j = runs(first, b[:, 0].searchsorted(a[:, 1], "right") - first)
    return np.array([np.maximum(a[i, 0], b[j, 0]), np.minimum(a[i, 1], b[j, 1])]).T


def clipped(spans: Floats, start: float, end: float) -> Floats:
    return spans[(spans[:, 1] >= start) & (spans[:, 0] <= end)].clip(start, end)


def gaps(spans: Floats, start: float = -np.inf, end: float = np.inf) -> Floats:
    """The closure of a merged set's complement, between ends that hold the set."""
    return np.concatenate([[start], spans.ravel(), [end]]).reshape(-1, 2)


def beyond(a: Floats, b: Floats, slack: float) -> Floats:
    """The parts of `a` outside `b`, but for those that keep within `slack` of it."""
    if not len(b):
        return a
    rest = common(a, gaps(b))
    near = np.maximum(b[:, 0].searchsorted(rest[:, 0] + slack, "right") - 1, 0)
    far: Floats = rest[(rest[:, 0] < b[near, 0] - slack) | (rest[:, 1] > b[near, 1] + slack)]
    return far


def wrapped(spans: Floats, length: float, seam: float = 0.0) -> Floats:
    """The set on a circle, merged."""
    if np.any(spans[:, 1] - spans[:, 0] >= length):
        return np.array([[0.0, length]])
    spans = spans - (np.floor(spans[:, :1] / length) * length)
    found = merged(np.vstack([spans, spans[spans[:, 1] > length] - length]).clip(0, length), seam)
    if len(found) and found[0, 0] + length - found[-1, 1] <= seam:
        found[0, 0], found[-1, 1] = 0, length
    return found


def arcs(spans: Floats, length: float) -> Floats:
    """The connected parts of a set on a circle: an arc through 0 is one row, beyond `length`."""
    if len(spans) < 2 or spans[0, 0] > 0 or spans[-1, 1] < length:
        return spans
    return np.vstack([spans[1:-1], [[spans[-1, 0], spans[0, 1] + length]]])


def measure(spans: Floats) -> float:
    return float(np.sum(spans[:, 1] - spans[:, 0]))
