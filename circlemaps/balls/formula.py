"""Piecewise expressions over balls: each is a smooth expression, once its switches have values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Literal, TypeAlias

import sympy as sp
from flint import arb, ctx

from circlemaps.balls.ball_arithmetic import (
    ZERO,
    Ball,
    Indeterminate,
    evaluate,
    expanded,
    finite,
    floors,
    hull,
    stretches,
)
from circlemaps.balls.substitution import exactly
from circlemaps.balls.tape import Tape
from circlemaps.model import functions as fn
from circlemaps.model.constants import applied, differentiated
from circlemaps.model.equation import TIME, VOLTAGE, time_slope
from circlemaps.model.functions import Expr
from circlemaps.model.pieces import Incline, Knot, Level
from circlemaps.model.signal import Signal

Branch: TypeAlias = tuple[int, ...]
"""A value for each switch."""

_MOST_BRANCHES = 64
_MOST_TAPES = 4096
_MOST_PIECES = 256


@dataclass(frozen=True)
class Setting:
    """What the symbols stand for: a ball for every parameter, and most parameters exactly."""

    values: Mapping[Expr, Ball]
    exact: Mapping[Expr, Expr] = field(default_factory=dict)
    signals: Sequence[Signal] = ()
    period: Expr = None  # proved to be one, and positive

    def value(self, expr: Expr) -> Ball:
        """A constant, in which whatever cancels exactly has cancelled."""
        return evaluate(expanded(exactly(expr, self.exact)), self.values, self.signals)


@dataclass
class BallSwitch:
    """A whole number that depends on `argument`, which may hold the switches before it."""

    symbol: Expr
    kind: Literal["step", "floor", "stretch"]
    argument: Expr
    original: Expr  # the argument as it was written
    signal: int
    jumps: bool = False  # whether an expression may jump where it changes, not just turn a corner

    def guards(self) -> tuple[Expr, ...]:
        """Expressions that reach zero from below before the switch changes."""
        k, u = self.symbol, self.argument
        if self.kind == "step":
            return ((1 - 2 * k) * u,)
        if self.kind == "floor":
            return k - u, u - k - 1
        return Knot(self.signal, k) - u, u - Knot(self.signal, k + 1)


class Split:
    """Expressions in their smooth form, and the switches that they share."""

    def __init__(self, exprs: tuple[Expr, ...]) -> None:
        self.switches: list[BallSwitch] = []
        self.smooth = tuple(self._frozen(expr) for expr in exprs)
        self.size = len({part for expr in exprs for part in sp.preorder_traversal(expr)})

    def _frozen(self, expr: Expr) -> Expr:
        if not (expr.args and expr.has(TIME, VOLTAGE)):
            return expr
        args = [self._frozen(arg) for arg in expr.args]
        u = args[-1]
        match expr.func:
            case fn.Step:
                return self._switch("step", u, expr, True)
            case fn.Floor:
                return self._switch("floor", u, expr, True)
            case fn.Frac:
                return u - self._switch("floor", u, expr, True)
            case fn.Magnitude:
                return (2 * self._switch("step", u, expr, False) - 1) * u
            case fn.Larger:
                return fn.Select(self._switch("step", args[0] - u, expr, False), *args)
            case fn.Held | fn.Gradient:
                at = args[0], self._switch("stretch", u, expr, True, int(args[0]))
                return Level(*at) if expr.func is fn.Held else Incline(*at)
            case fn.Joined:
                at = args[0], self._switch("stretch", u, expr, False, int(args[0]))
                return Level(*at) + Incline(*at) * (u - Knot(*at))
        return applied(expr.func, *args)

    def _switch(
        self,
        kind: Literal["step", "floor", "stretch"],
        argument: Expr,
        call: Expr,
        jumps: bool,
        signal: int = 0,
    ) -> Expr:
        for switch in self.switches:
            if (switch.kind, switch.argument, switch.signal) == (kind, argument, signal):
                break
        else:
            symbol = sp.Symbol(f"k{len(self.switches)}", real=True)
            original = call.args[0] - call.args[1] if call.func is fn.Larger else call.args[-1]
            switch = BallSwitch(symbol, kind, argument, original, signal)
            self.switches.append(switch)
        switch.jumps |= jumps
        return switch.symbol


_split = lru_cache(maxsize=256)(Split)


@lru_cache(maxsize=1024)
def derivative(expr: Expr, symbol: Expr) -> Expr:
    return differentiated(expr, symbol)


class Formula:
    """Piecewise expressions in one setting, at the precision that holds when it is used.

    Attributes:
        cost: The work of one evaluation: 1, unless the formula or the numbers are very long.
    """

    def __init__(self, exprs: tuple[Expr, ...], setting: Setting) -> None:
        split = _split(exprs)
        self.smooth, self.switches, self.setting = split.smooth, split.switches, setting
        self.cost: float = max(1, split.size / 50) * max(1, ctx.prec / 800) ** 2
        self._tapes: dict[tuple[tuple[Expr, ...], Branch, bool], Tape] = {}

    def tape(self, exprs: tuple[Expr, ...], branch: Branch, for_series: bool = False) -> Tape:
        """Smooth expressions in these switches, on one branch."""
        tape = self._tapes.get(key := (exprs, branch, for_series))
        if tape is None:
            if len(self._tapes) > _MOST_TAPES:
                self._tapes.clear()
            values = {s.symbol: arb(k) for s, k in zip(self.switches, branch, strict=False)}
            tape = Tape(exprs, {**self.setting.values, **values}, self.setting.signals, for_series)
            self._tapes[key] = tape
        return tape

    def branches(self, t: Ball, v: Ball = ZERO) -> list[Branch]:
        """Every branch that is taken somewhere on these balls, and perhaps others."""
        found: list[Branch] = [()]
        for switch in self.switches:
            options = [
                self._options(switch, finite(self.tape((switch.argument,), branch)(t, v)[0]))
                for branch in found
            ]
            if not 0 < sum(map(len, options)) <= _MOST_BRANCHES:
                raise Indeterminate("The model has too many pieces here.")
            found = [(*branch, k) for branch, ks in zip(found, options, strict=True) for k in ks]
        return found

    def _options(self, switch: BallSwitch, u: Ball) -> Sequence[int]:
        if switch.kind == "step":
            return (1,) if u >= 0 else (0,) if u < 0 else (0, 1)
        if switch.kind == "floor":
            return floors(u)
        return stretches(self.setting.signals[switch.signal], u, switch.symbol in self._repeating)

    @cached_property
    def _repeating(self) -> set[Expr]:
        """The switches of signals that are read at `start + length*Frac(u)`, within their ends."""
        found = set()
        for switch in self.switches:
            start, rest = switch.original.as_independent(TIME, VOLTAGE, as_Add=True)
            length, wave = rest.as_independent(TIME, VOLTAGE, as_Add=False)
            if switch.kind == "stretch" and wave.func is fn.Frac:
                signal = self.setting.signals[switch.signal]
                end = signal._exact_knot(len(signal) - (signal.interpolation == "linear"))
                margins = (start - signal._exact_knot(0), length, end - start - length)
                if all(self.setting.value(margin) >= 0 for margin in margins):
                    found.add(switch.symbol)
        return found

    def over(self, exprs: tuple[Expr, ...], t: Ball, v: Ball = ZERO) -> list[Ball]:
        """The hull of each smooth expression over all the branches."""
        if not self.switches:
            return self.tape(exprs, ())(t, v)
        rows = [self.tape(exprs, branch)(t, v) for branch in self.branches(t, v)]
        return [hull(column) for column in zip(*rows, strict=True)]

    def jumping(self, branches: Sequence[Branch]) -> list[BallSwitch]:
        """The switches at which an expression may jump, between these branches."""
        columns = zip(self.switches, zip(*branches, strict=True), strict=True)
        return [switch for switch, values in columns if switch.jumps and len(set(values)) > 1]

    def is_continuous(self, branches: Sequence[Branch]) -> bool:
        """Whether the first expression, of time alone, is continuous between these branches."""
        return len(branches) == 1 or not self.jumping(branches) or self.jumps == set()

    @cached_property
    def jumps(self) -> set[int] | None:
        """The signs of all the jumps of the first expression, or None if they are not known.

        Balls cannot show that two pieces meet, so one period is walked in exact arithmetic.
        """
        if not any(switch.jumps for switch in self.switches):
            return set()
        period, signs, t = self.setting.period, set(), sp.S.Zero
        if period is None or any(
            s.kind == "stretch" or time_slope(s.argument) is None for s in self.switches
        ):
            return None
        try:
            for _ in range(_MOST_PIECES):
                (before, _), (at, _), (after, wait) = (self._beside(t, side) for side in (-1, 0, 1))
                signs |= {self._sign(at - before), self._sign(after - at)}
                if wait is None or self._sign(t + wait - period) >= 0:
                    return signs - {0}
                t += wait
        except Indeterminate:
            pass
        return None

    def _sign(self, expr: Expr) -> int:
        value = self.setting.value(expr)
        if value > 0 or value < 0 or value.is_zero():
            return int(value > 0) - int(value < 0)
        raise Indeterminate("A sign is undecided.")

    def _beside(self, t: Expr, side: int) -> tuple[Expr, Expr]:
        """The limit at `t` from one side, or the value; and the time to the next change."""
        known, soonest = {**self.setting.exact, TIME: t}, None
        for switch in self.switches:
            u, slope = (
                exactly(x, known) for x in (switch.argument, derivative(switch.argument, TIME))
            )
            heading = self._sign(slope)
            edge = floors(self.setting.value(u) + 0.5)[0] if switch.kind == "floor" else 0
            if switch.kind == "floor" and not abs(self.setting.value(u - edge)) < 1:
                raise Indeterminate("An integer part is undecided.")
            is_past = (self._sign(u - edge) or side * heading) >= 0
            k = edge - 1 + is_past if switch.kind == "floor" else int(is_past)
            known[switch.symbol] = sp.Integer(k)
            if heading and (switch.kind == "floor" or is_past != (heading > 0)):
                wait = ((k + int(heading > 0) if switch.kind == "floor" else 0) - u) / slope
                soonest = wait if soonest is None or self._sign(wait - soonest) < 0 else soonest
        return exactly(self.smooth[0], known), soonest
