"""Where a function of time changes sign or jumps, found by interval bounds and not by sampling.

The work is proportional to the number of such times and of a signal's samples.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from circlemaps.engine.expressions.ranges import Range, range_of
from circlemaps.errors import BudgetError
from circlemaps.maps.circle_map import CircleMap
from circlemaps.maps.graph.branches import may_jump, values_at
from circlemaps.model import functions as fn
from circlemaps.model.equation import TIME, time_slope
from circlemaps.model.functions import Expr
from circlemaps.support.arrays import Floats
from circlemaps.support.bisection import EPSILON, bisect
from circlemaps.support.status import Status

_MOST_CELLS = 8_000_000
_PARTS = np.arange(9) / 8
# Of `unit`. Rounding splits a double zero into two that are about 1e-8 apart, the square root of
# its own size; this allows 100 times that.
_TOUCH_WIDTH = 1e-6
_LEAST_JUMP = 1e-9  # of the function's size: far more than rounding can make of a continuous one


def signal_knots(phi: CircleMap, expr: Expr) -> Iterator[Floats]:
    """For each signal that is read at a steady pace, the times of its knots, first to last."""
    for read in expr.atoms(fn.Held, fn.Joined, fn.Gradient):
        signal, slope = phi.core.signals[int(read.args[0])], time_slope(read.args[1])
        if slope is not None and (pace := float(values_at(phi, slope, 0.0))):
            knots = signal._knots[: len(signal) + (signal.interpolation == "hold")]
            times = (knots - values_at(phi, read.args[1], 0.0)) / pace
            yield times if pace > 0 else times[::-1]


class Scan:
    """An expression from `start` to `end`. `unit` is a time beside which rounding is negligible."""

    def __init__(self, phi: CircleMap, expr: Expr, start: float, end: float, unit: float) -> None:
        self.phi, self.expr, self.start, self.end, self.unit = phi, expr, start, end, unit
        self._switches = [
            fn.Floor(part.args[0]) if isinstance(part, fn.Frac) else part
            for part in expr.atoms(fn.Step, fn.Floor, fn.Frac, fn.Held, fn.Gradient)
        ]
        inner = start + (end - start) * (np.arange(64) + 0.382) / 64
        self.rounding = 8 * EPSILON * float(np.median(abs(self.values(inner))))

    def guard(self, t: Any) -> Any:
        """How far from a switch a time has to be for its side to be beyond doubt."""
        return 16 * EPSILON * (abs(t) + self.unit)

    def values(self, t: Floats) -> Floats:
        found = values_at(self.phi, self.expr, t)
        is_undefined = np.isnan(found)
        if is_undefined.any():
            i = is_undefined.argmax()
            raise self.phi.core.failure(Status.INVALID, f"near t = {t[i]:.15g}")
        return found

    def sign_changes(self) -> tuple[Floats, Any]:
        """`start` and each time when the sign changes; and whether it is positive from there on."""
        slope = self.expr.diff(TIME)

        def is_plain(lo: Floats, hi: Floats) -> Any:
            low, high = self._range(self.expr, lo, hi)
            plain = (low > self.rounding) | (high <= self.rounding)
            lo, hi = lo[~plain], hi[~plain]
            low, high = self._range(slope, lo, hi)
            plain[~plain] = ((low >= 0) | (high <= 0)) & self._is_continuous(lo, hi)
            return plain

        t = self._nodes(is_plain)
        is_positive = self.values(t) > self.rounding
        at = np.flatnonzero(np.diff(is_positive))
        after = is_positive[at + 1]
        times = bisect(lambda s: (self.values(s) > self.rounding) == after, t[at], t[at + 1])
        # A touch of zero from above is no change of sign.
        is_touch = ~after[:-1] & (np.diff(times) < _TOUCH_WIDTH * self.unit)
        is_touch &= self.values((times[1:] + times[:-1]) / 2) >= -self.rounding
        kept = np.ones(len(times), bool)
        kept[:-1] &= ~is_touch
        kept[1:] &= ~is_touch
        return np.append(self.start, times[kept]), np.append(is_positive[0], after[kept])

    def jumps(self, is_cyclic: bool) -> Floats:
        """The times of the jumps. If `is_cyclic`, the start follows on from the end."""
        if not may_jump(self.expr) and not (is_cyclic and self.phi.core.signals):
            return np.empty(0)
        t = self._nodes(self._is_continuous)
        y = self.values(t)
        least = _LEAST_JUMP * np.max(abs(y))
        at = np.flatnonzero((np.diff(t) < 8 * self.guard(t[1:])) & (abs(np.diff(y)) > least))
        times = bisect(
            lambda s: abs(self.values(s) - y[at + 1]) < abs(self.values(s) - y[at]),
            t[at],
            t[at + 1],
        )
        return np.append(self.start, times) if is_cyclic and abs(y[0] - y[-1]) > least else times

    def _range(self, expr: Expr, lo: Floats, hi: Floats) -> Range:
        params = self.phi.core.params
        boxes = {p: (x, x) for p, x in zip(params.symbols().values(), params.floats(), strict=True)}
        low, high = range_of(expr, {**boxes, TIME: (lo, hi)}, self.phi.core.signals)
        return np.broadcast_to(low, lo.shape), np.broadcast_to(high, lo.shape)

    def _is_continuous(self, lo: Floats, hi: Floats) -> Any:
        found = np.ones(len(lo), bool)
        for switch in self._switches:
            found &= np.equal(*self._range(switch, lo, hi))
        return found

    def _nodes(self, is_plain: Callable[[Floats, Floats], Any]) -> Floats:
        """The ends of cells, each of them plain or as narrow as doubles allow."""
        inner = (
            knots[slice(*knots.searchsorted([self.start, self.end]))]
            for knots in signal_knots(self.phi, self.expr)
        )
        edges = np.unique(np.concatenate([[self.start, self.end], *inner]))
        lo, hi = edges[:-1] + self.guard(edges[:-1]), edges[1:] - self.guard(edges[1:])
        lo, hi, found = lo[lo < hi], hi[lo < hi], [np.array([(self.start + self.end) / 2])]
        while len(lo):
            is_done = is_plain(lo, hi) | (hi - lo < self.guard(hi))
            found += [lo[is_done], hi[is_done]]
            lo, hi = lo[~is_done], hi[~is_done]
            self.values((lo + hi) / 2)
            if 8 * len(lo) > _MOST_CELLS:
                raise BudgetError(
                    f"The drive is too intricate from t = {self.start:g} to {self.end:g} to "
                    f"resolve with {_MOST_CELLS:,} cells. Try a shorter window."
                )
            cuts = lo[:, None] + (hi - lo)[:, None] * _PARTS
            lo, hi = cuts[:, :-1].ravel(), cuts[:, 1:].ravel()
        return np.unique(np.concatenate(found))
