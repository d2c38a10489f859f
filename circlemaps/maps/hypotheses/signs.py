"""Proving that an expression of a model is positive everywhere, or finding where it is not.

Samples only ever propose a witness, which counts once its exact bounds confirm it.
"""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from circlemaps._pickles import Pickled
from circlemaps.balls.ball_arithmetic import Indeterminate
from circlemaps.balls.exact_ranges import EVERYTHING, Bounds, bounds
from circlemaps.engine.expressions.ranges import value_of
from circlemaps.maps.hypotheses.conditions import centre_and_swing
from circlemaps.model.constants import expanded, is_identically_zero, substituted
from circlemaps.model.equation import TIME, VOLTAGE
from circlemaps.model.functions import JUMPING, Expr, Floor, Frac
from circlemaps.model.signal import Signal
from circlemaps.support.arrays import Floats

_MOST_CELLS = 1500
_FEW_CELLS = 64  # in which to look for a witness, once a proof is seen to be impossible
_INSTANT = Fraction(1, 2**70)


@dataclass(frozen=True)
class Witness(Pickled):
    """A place at which a hypothesis fails.

    Attributes:
        t: The time.
        voltage: The voltage, or None if it fails there at any voltage or involves none.
        value: What the quantity that had to be positive is there, or the size of a jump, or
            the `inf` of a spike that never comes.
    """

    t: float
    voltage: float | None
    value: float


class Finding(NamedTuple):
    holds: bool | None
    witness: Witness | None = None


@dataclass(frozen=True)
class Domain:
    """Times from `times[0]` to `times[1]` units, and voltages. The unit keeps phases exact."""

    unit: Expr
    times: Bounds
    signals: Sequence[Signal]
    voltages: Bounds = EVERYTHING
    usual: tuple[float, float] = (0, 1)  # the voltages at which a witness is best
    is_whole: bool = True  # whether the drive does nothing new at other times

    def scaled(self, expr: Expr) -> Expr:
        expr = substituted(expr, {TIME: self.unit * TIME})
        return expr.replace(
            lambda e: e.func in (Floor, Frac), lambda e: e.func(expanded(e.args[0]))
        )

    def bounds(self, expr: Expr) -> Bounds:
        """Proved, but perhaps loose or infinite."""
        return _bounds(self.scaled(expr), self.times, self.voltages, self.signals)

    def grid(self) -> Floats:
        """Times, in units, at which to look for a witness."""
        low, high = map(float, self.times)
        if high - low < math.inf:
            count = 3 * 2 ** (10 + (sum(map(len, self.signals)) // 1024).bit_length())
            return np.linspace(low, high, count + 1)
        offsets = np.concatenate([np.arange(4096) / 64, 1.003 ** np.arange(-4096, 4096)])
        return low + offsets if low > -math.inf else np.concatenate([offsets, -offsets])


def _bounds(expr: Expr, t: Bounds, v: Bounds, signals: Sequence[Signal]) -> Bounds:
    try:
        return bounds(expr, {TIME: t, VOLTAGE: v}, signals)
    except Indeterminate:
        return EVERYTHING


def sign_of(number: Expr) -> int | None:
    low, high = _bounds(number, EVERYTHING, EVERYTHING, ())
    if low > 0 or high < 0 or low == high:
        return int(low > 0) - int(high < 0)
    return 0 if is_identically_zero(number) else None


def positive(expr: Expr, domain: Domain, strict: bool = True) -> Finding:
    """Whether `expr > 0` over the domain, or with `strict=False` whether `expr >= 0`.

    A strict verdict that holds by bounds has a positive lower bound. A witness against the weak
    inequality begins a whole stretch of time on which it fails.
    """
    scaled, signals = domain.scaled(expr), domain.signals
    is_smooth = not (scaled.has(VOLTAGE, *JUMPING) or signals)
    slope = scaled.diff(TIME) if is_smooth else None

    def is_enough(least: Any) -> bool:
        return bool(least > 0 or (least == 0 and not strict))

    def witness(t: Fraction, v: Fraction, is_known: bool = False) -> Witness | None:
        low, high = _bounds(scaled, (t, t if strict else t + _INSTANT), (v, v), signals)
        if is_enough(high) and not is_known:
            return None
        value = 0.0 if is_known else float(max(min((low + high) / 2, 1e300), -1e300))
        return Witness(
            float(t) * float(domain.unit), float(v) if expr.has(VOLTAGE) else None, value
        )

    def holds_on(t: Bounds, v: Bounds) -> bool:
        if is_enough(_bounds(scaled, t, v, signals)[0]):
            return True
        if slope is None or EVERYTHING[0] in t or EVERYTHING[1] in t:
            return False
        middle, steepest = (t[0] + t[1]) / 2, max(map(abs, _bounds(slope, t, v, signals)))
        at_middle = _bounds(scaled, (middle, middle), v, signals)[0]
        is_finite = steepest < math.inf and at_middle > -math.inf
        return is_finite and is_enough(at_middle - steepest * (t[1] - middle))

    if holds_on(domain.times, domain.voltages):
        return Finding(True)
    extremes = centre_and_swing(expr)
    least = None if extremes is None else sign_of(extremes[0] - extremes[1])
    if least is not None and is_enough(least):
        return Finding(True)
    proposed = _proposals(scaled, domain)
    for place in proposed:
        if found := witness(*place):
            return Finding(False, found)
    if least == 0 and proposed and not signals and domain.is_whole:
        return Finding(False, witness(*proposed[0], is_known=True))  # it touches zero

    cells = deque([(domain.times, domain.voltages, 0)])
    is_hopeless = False
    for count in range(_MOST_CELLS + min(4 * sum(map(len, signals)), 20 * _MOST_CELLS)):
        if is_hopeless and count >= _FEW_CELLS:
            break
        t, v, depth = cells.popleft()
        if not holds_on(t, v):
            if found := witness(at := _inside(t), level := _inside(v)):
                return Finding(False, found)
            if count < _FEW_CELLS:  # no cell can be proved around a point that cannot
                is_hopeless |= not is_enough(_bounds(scaled, (at, at), (level, level), signals)[0])
            if expr.has(VOLTAGE) and (depth % 2 or not expr.has(TIME)):
                cells += [(t, (v[0], level), depth + 1), (t, (level, v[1]), depth + 1)]
            else:
                cells += [((t[0], at), v, depth + 1), ((at, t[1]), v, depth + 1)]
        if not cells:
            return Finding(True)
    return Finding(None)


def _inside(box: Bounds) -> Fraction:
    low, high = box
    if low == -math.inf:
        return Fraction(0) if high == math.inf else Fraction(high - abs(high) - 1)
    return Fraction(low + abs(low) + 1 if high == math.inf else (low + high) / 2)


def _proposals(scaled: Expr, domain: Domain) -> list[tuple[Fraction, Fraction]]:
    """The lowest points of a grid, first among the usual voltages and then far from them."""
    times = domain.grid() if scaled.has(TIME) else np.array([float(_inside(domain.times))])
    low, high = domain.usual
    spreads = [np.linspace(low, high, 33), low + (high - low) * np.sinh(np.arange(-16, 17) / 2)]
    found = []
    for voltages in spreads if scaled.has(VOLTAGE) else [np.zeros(1)]:
        levels, near = voltages.clip(*np.array(domain.voltages, float))[:, None], times
        step = abs(times[min(1, len(times) - 1)] - times[0])
        for _ in range(3):
            values = value_of(scaled, {TIME: near, VOLTAGE: levels}, domain.signals)
            values = np.broadcast_to(np.nan_to_num(values, nan=np.inf), (len(levels), len(near)))
            row, column = np.unravel_index(values.argmin(), values.shape)
            t, v = Fraction(near[column]), Fraction(levels[row, 0])
            found.append((t, v))
            near = (near[column] + np.linspace(-step, step, 513)).clip(
                *np.array(domain.times, float)
            )
            step /= 256
        found[-3:] = [found[-1], found[-3], (found[-3][0].limit_denominator(10_000), v)]
    (start, end), (least, most) = domain.times, domain.voltages
    return [(t, v) for t, v in found if start <= t <= end and least <= v <= most]
