"""Confirming, for many maps at once, that an orbit has fallen onto a cycle.

An orbit that nearly closes suggests `q` spikes in `p` cycles. Newton's method then solves
`φ^q(x) = x + p` from the orbit's last spike. The orbit is *captured* if the solution attracts, is
near, draws the orbit closer, and has no close call at a jump (see `engine/crossing/breaks.py`).
Times are in periods.
"""

from typing import NamedTuple

import numpy as np

from circlemaps.dynamics.rotation.envelope import is_on_envelope
from circlemaps.maps.interface import Capability, MapCore
from circlemaps.maps.sampling import GENERIC_PHASE, in_chunks
from circlemaps.support.arrays import Floats, Indices, Truths
from circlemaps.support.status import Status

SEGMENTS = 20_000
"""Of flow between two spikes, beyond which a cell of an atlas is out of budget."""

NEAR = 0.05
"""How far an orbit may be from a cycle that is to capture it: within it φ^q is close to a line."""

CLOSED = 1e-11
"""An orbit that returns this near has closed: it allows for the rounding of a thousand steps."""

_MOST_STEPS = 8  # of Newton's method, which needs three or four unless the root is a double one
_PLACED = 1e-9  # the error left in each spike of a cycle
SAME = 100 * _PLACED
"""Spikes of cycles that are this close are the same."""

# A multiplier within this of ±1 may be ±1: `_PLACED` times a second derivative of up to 1000.
_NEUTRAL = 1e-6
_BESIDE, _LEAST_JUMP = 1e-12, 1e-8  # to rise that much across so little takes a slope of 5000

CYCLE = np.dtype([
    ("is_captured", bool), ("is_neutral", bool), ("spikes", np.int64), ("cycles", np.int64),
    ("phase", float), ("is_on_lower", bool), ("is_on_upper", bool),
])  # fmt: skip
"""What became of a suggestion. The `phase` is that of the cycle's first spike after a fixed phase,
so it tells cycles apart. The last two say whether it is an orbit of that envelope too."""


class Passage(NamedTuple):
    """Part of some orbits. `times` begins with the start, so it is longer than `slopes` by one."""

    times: Floats
    slopes: Floats
    status: np.ndarray
    has_close_call: Truths


def passage(
    core: MapCore, points: Floats, x: Floats, length: int, workers: int | None, careful: bool
) -> Passage:
    """The next spikes from `x`. If `careful`, with slopes and close calls; else with `log|φ'|`."""
    periods, has_slopes = points[:, -1:], core.has(Capability.SLOPES)
    run = core.orbits(
        points, x * periods[:, 0], length, slopes=has_slopes and careful, lead=True,
        log_slopes=has_slopes and not careful, close_calls=careful, budget=SEGMENTS,
        workers=workers,
    )  # fmt: skip
    times = run.records[0].base
    assert times is not None
    times[:, 0] = x * periods[:, 0]
    is_close = np.zeros(len(x), bool) if run.close_calls is None else run.close_calls > 0
    if has_slopes:
        slopes = run.records[1]
    else:  # a C function, of which neither slopes nor jumps are known
        rows = np.repeat(points, length, axis=0)
        t = np.nan_to_num(times[:, :-1] % periods, posinf=0).ravel()
        slopes = core.slopes(rows, t).reshape(-1, length)
        slopes = slopes if careful else np.log(abs(slopes))
        if careful:
            before, after = (
                core.images(rows, t + side * _BESIDE * rows[:, -1]) for side in (-1, 1)
            )
            is_close |= (abs(after - before).reshape(-1, length) > _LEAST_JUMP * periods).any(
                axis=1
            )
    times /= periods
    return Passage(times, slopes, run.status, is_close)


def confirmed(
    core: MapCore,
    points: Floats,
    x: Floats,
    spikes: Indices,
    corners: tuple[Floats, Floats],
    workers: int | None,
) -> np.ndarray:
    """A `CYCLE` for each orbit, now at `x`, that nearly closed after that many spikes.

    `corners` are those of each orbit's lower and upper envelope.
    """
    found = np.zeros(len(x), CYCLE)
    # Orbits are followed together for lengths 1, 2, 3, 4, 6, 8, 12, …, which wastes under a third.
    unit = 2 ** np.maximum(np.frexp(spikes)[1] - 2, 0)
    lengths = -(-spikes // unit) * unit
    for length in np.unique(lengths).tolist():
        rows = np.flatnonzero(lengths == length)

        def solved(i: Indices, length: int = length) -> np.ndarray:
            own = corners[0][i], corners[1][i]
            return _solved(core, points[i], x[i], spikes[i], length, own, workers)

        found[rows] = in_chunks(solved, rows, length)
    return found


def _solved(
    core: MapCore,
    points: Floats,
    start: Floats,
    spikes: Indices,
    length: int,
    corners: tuple[Floats, Floats],
    workers: int | None,
) -> np.ndarray:
    found, x, rows = np.zeros(len(start), CYCLE), start.copy(), np.arange(len(start))
    doubt = _NEUTRAL + spikes * core.slope_error
    for step in range(_MOST_STEPS):
        run = passage(core, points[rows], x[rows], length, workers, careful=True)
        gains, each, q = np.cumprod(run.slopes, axis=1), np.arange(len(rows)), spikes[rows]
        multiplier, advance = gains[each, q - 1], run.times[each, q] - run.times[:, 0]
        is_sound = (run.status == Status.OK) & ~run.has_close_call
        if step == 0:
            cycles = np.rint(advance)
            returned = start + advance - cycles
            is_neutral = (abs(advance - cycles) < CLOSED) & (abs(abs(multiplier) - 1) <= doubt)
            found["is_neutral"] = is_sound & is_neutral
            is_sound &= abs(multiplier) < 1 - doubt
        change = (advance - cycles[rows]) / (1 - multiplier)
        x[rows] += change
        away = abs(start[rows] - x[rows])
        is_sound &= away < NEAR
        is_placed = abs(change) * np.maximum(abs(gains).max(axis=1), 1) < _PLACED
        is_captured = is_sound & is_placed & (abs(multiplier) < 1 - doubt[rows])
        is_captured &= abs(returned[rows] - x[rows]) <= away + _PLACED
        i = rows[is_captured]
        found[i] = _described(run.times[is_captured], spikes[i], corners[0][i], corners[1][i])
        rows = rows[is_sound & ~is_placed]
        if not len(rows):
            break
    return found


def _described(times: Floats, spikes: Indices, lower: Floats, upper: Floats) -> np.ndarray:
    """The cycles whose `times` close after that many spikes, or after a divisor of it."""
    found, advance = np.zeros(len(times), CYCLE), times[:, 1:] - times[:, :1]
    counts = np.arange(1, times.shape[1])
    closes = (abs(advance - np.rint(advance)) < SAME) & (spikes[:, None] % counts == 0)
    least = np.where(closes.any(axis=1), closes.argmax(axis=1) + 1, spikes)
    found["is_captured"], found["spikes"] = True, least
    found["cycles"] = np.rint(advance[np.arange(len(times)), least - 1])
    since = times[:, :-1] - GENERIC_PHASE
    found["phase"] = (since - np.floor(since)).min(axis=1)
    found["is_on_lower"] = is_on_envelope(times, lower, -1)
    found["is_on_upper"] = is_on_envelope(times, upper, 1)
    return found
