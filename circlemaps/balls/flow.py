"""Validated solutions of `dV/dt = f(V, t)` over one stretch of time.

A *segment* starts at an exact time from a ball of voltages, and encloses all their solutions under
one smooth branch of the equation. Its variable is `V − offset(t)`. With a closed form the offset is
the forced response, and what is left decays exponentially; otherwise the offset is zero.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import sympy as sp
from flint import arb, arb_poly, ctx

from circlemaps.balls.ball_arithmetic import UNKNOWN, ZERO, Ball, Budget, Indeterminate, finite
from circlemaps.balls.equalities import hazards, is_linear
from circlemaps.balls.formula import Branch, Formula, derivative
from circlemaps.balls.tape import Tape
from circlemaps.model import exponential_sums
from circlemaps.model.equation import START_TIME, TIME, VOLTAGE
from circlemaps.model.functions import Expr

_HIGHEST_ORDER = 160
_MOST_HALVINGS = 80


@dataclass(frozen=True)
class Frame:
    """The expressions that a segment needs, in its own variable."""

    offset: tuple[Expr]
    field: tuple[Expr, ...]  # the rate, and its first two derivatives in the variable
    curves: tuple[tuple[tuple[Expr, ...], ...], ...]  # (c, c'), (c'', *hazards) along solutions


def _frame(offset: Expr, rate: Expr, curves: tuple[Expr, ...]) -> Frame:
    def along(expr: Expr) -> Expr:
        return derivative(expr, TIME) + derivative(expr, VOLTAGE) * rate

    leak = derivative(rate, VOLTAGE)
    shifted = [curve.xreplace({VOLTAGE: VOLTAGE + offset}) for curve in curves]
    return Frame(
        (offset,),
        (rate, leak, derivative(leak, VOLTAGE)),
        tuple(((c, along(c)), (along(along(c)), *hazards(c))) for c in shifted),
    )


@lru_cache(maxsize=256)
def taylor_frame(rate: Expr, curves: tuple[Expr, ...]) -> Frame:
    return _frame(sp.S.Zero, rate, curves)


@lru_cache(maxsize=256)
def closed_frame(rate: Expr, curves: tuple[Expr, ...]) -> Frame | None:
    leak = derivative(rate, VOLTAGE)
    if leak.has(TIME) or not is_linear(rate):
        return None
    try:
        forced = exponential_sums.response(
            exponential_sums.as_terms(rate.xreplace({VOLTAGE: sp.S.Zero})), leak
        )
    except exponential_sums.NoClosedForm:
        return None
    offset = exponential_sums.as_expression(forced, TIME).xreplace({START_TIME: sp.S.Zero})
    return _frame(offset, leak * VOLTAGE, curves)


def curvature(second: Tape, times: Ball, box: Ball) -> Ball:
    """A curve's second derivative, from the second tape of its frame; NaN unless it is smooth."""
    values = second(times, box)
    return values[0] if all(map(arb.is_finite, values)) else UNKNOWN


class ClosedSegment:
    """An exponential, for as long as is asked."""

    def __init__(
        self, formula: Formula, frame: Frame, branch: Branch, t: Ball, v: Ball, length: Ball
    ) -> None:
        self.frame, self.start, self._offset = frame, t, formula.tape(frame.offset, branch)
        self._initial = finite(v - self._offset(t)[0])
        self._leak = formula.tape(frame.field, branch)(t)[1]
        if self._leak * length > 2:  # growth would spoil the bounds on curvature
            length = 2 / self._leak
        self.end = (t + length).mid()
        self.box = self._initial.union(self.at(self.end))

    def at(self, t: Ball) -> Ball:
        return self._initial * (self._leak * (t - self.start)).exp()

    def voltage(self, t: Ball) -> Ball:
        return self.at(t) + self._offset(t)[0]

    def growth(self, t: Ball) -> Ball:
        """The logarithm of `∂V(t)/∂V(start)`."""
        return self._leak * (t - self.start)


def rough_box(tape: Tape, times: Ball, v: Ball, lengths: Ball) -> Ball | None:
    """A ball that no solution from `v` leaves, if one is found (Picard; Moore 1966)."""
    box = v
    for _ in range(4):
        guess = widened(v + lengths * tape(times, box)[0])
        box = v + lengths * tape(times, guess)[0]
        if guess.is_finite() and box.is_finite() and guess.contains_interior(box):
            return box
    return None


def widened(x: Ball) -> Ball:
    return x + arb(0, x.rad() / 4 + (abs(x) + arb((1, -ctx.prec))) * arb((4, -ctx.prec)))


class TaylorSegment:
    """One step of a Taylor method with Lagrange's remainder, no longer than is asked.

    Only the middle voltage is expanded. The others follow by the mean value theorem, so a ball
    contracts where the flow does.
    """

    def __init__(
        self,
        formula: Formula,
        frame: Frame,
        branch: Branch,
        t: Ball,
        v: Ball,
        length: Ball,
        budget: Budget,
    ) -> None:
        self.frame, self.start = frame, t
        field, tape = formula.tape(frame.field, branch), formula.tape(frame.field[:2], branch, True)
        middle, self._spread = v.mid(), arb(0, v.rad())
        size = (abs(v) + abs(finite(field(t, v)[0])) * length + arb((1, -ctx.prec))).upper()
        # There is no use in being much more accurate than the ball is narrow.
        blur = (v.rad() / size).min(arb(1))
        tolerance = (blur * blur / 256 + arb((256, -ctx.prec))).upper()
        order = min(6 + int(-0.4 * float(tolerance.log())), _HIGHEST_ORDER)
        cost = (len(tape) + 4) * order * (order + 30) * (1 + ctx.prec / 500) / 600
        budget.spend(cost)
        voltages, _, leaks = tape.solution(t, middle, order - 1)
        for k in (order - 2, order - 1):
            if finite(voltages[k]).abs_upper() > 0:
                length = length.min((tolerance * size / voltages[k].abs_upper()).root(k)).mid()
        for _ in range(_MOST_HALVINGS):
            self.end = (t + length).mid()
            times, lengths = t.union(self.end), ZERO.union(self.end - t)
            self.box, shrink = rough_box(field, times, v, lengths), 0.5
            if self.box is not None:
                budget.spend(cost)
                last_voltages, _, last_leaks = tape.solution(times, self.box, order)
                error = abs(last_voltages[order]) * length**order / (tolerance * size)
                if error < 64 and last_leaks[order].is_finite():
                    break
                if error.is_finite():
                    shrink = max(0.25, math.exp(-float(error.upper().log()) / (order + 4)))
            length = (length * min(shrink, 0.9)).mid()
        if self.box is None or not (error < 64 and self.end > t):
            raise Indeterminate(f"The solution cannot be followed beyond t = {float(t):.15g}.")
        _, leak, bend = field(times, self.box)
        drift = bend * self._spread * (leak * lengths).exp()  # of the leak, off the middle solution
        self._voltage = arb_poly([*voltages, last_voltages[order]])
        self._growth = arb_poly([leaks[0] + drift, *leaks[1:], last_leaks[order]]).integral()

    def at(self, t: Ball) -> Ball:
        h = t - self.start
        return self._voltage(h) + self._spread * self._growth(h).exp()

    voltage = at

    def growth(self, t: Ball) -> Ball:
        """The logarithm of `∂V(t)/∂V(start)`."""
        return self._growth(t - self.start)


Segment = ClosedSegment | TaylorSegment
