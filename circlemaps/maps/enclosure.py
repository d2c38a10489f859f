"""Balls that are proved to hold φ(t) and φ'(t)."""

import heapq
import itertools
from dataclasses import replace
from functools import lru_cache
from typing import Any
from weakref import WeakKeyDictionary

import sympy as sp
from flint import arb

from circlemaps.engine.balls.arithmetic import (
    UNKNOWN,
    ZERO,
    Ball,
    Budget,
    Indeterminate,
    as_fraction,
    evaluate,
    finite,
    hull,
    precision,
)
from circlemaps.engine.balls.constants import confirm_reading, exactly
from circlemaps.engine.balls.flow import widened
from circlemaps.engine.balls.maps import BallMap, ball_map
from circlemaps.engine.balls.predicted import Validator
from circlemaps.engine.precise import bits_for
from circlemaps.errors import (
    BudgetError,
    EvaluationError,
    InputError,
    NeverFiresError,
    UndecidedError,
)
from circlemaps.maps.circle_map import CircleMap
from circlemaps.model.equation import TIME, Equation, Lift
from circlemaps.model.functions import JUMPING, Expr
from circlemaps.model.values import exact

_GUARD_BITS = 32
_ROUNDS = 4
_WORK = 200_000
_MOST_CELLS = 2_000
_DEEPEST = 100
_THIN, _LATEST = arb((1, -40)), arb(1e300)
_kept: WeakKeyDictionary[CircleMap, dict[int, BallMap]] = WeakKeyDictionary()
_validators: WeakKeyDictionary[CircleMap, tuple[int, Validator | None]] = WeakKeyDictionary()


def enclose(phi: CircleMap, t: Any, digits: int = 30) -> Ball:
    """A `flint.arb` that holds φ(t): there is a spike in it, and none between `t` and it.

    For an exact time the ball is good to `digits` significant digits. For a `flint.arb` or a pair
    `(lower, upper)` it holds the images of all those times, jumps included.

    Raises:
        NeverFiresError: if the neuron is proved to stay silent.
        UndecidedError: if more precision does not help, as at an exact grazing.
        BudgetError: if no spike is found with the work allowed.

    >>> import circlemaps as cm
    >>> enclose(cm.spike_map("dV/dt = -V + 2"), 0).str(20, radius=False)  # log 2
    '0.69314718055994530942'
    """
    return _enclosure(phi, t, digits, False)


def enclose_derivative(phi: CircleMap, t: Any, digits: int = 30) -> Ball:
    """A `flint.arb` that holds φ'(t), as `enclose` holds φ(t).

    On an interval with a corner it holds both one-sided derivatives. Across a jump, or for the
    very time of a corner, it raises `UndecidedError`.

    >>> import circlemaps as cm
    >>> enclose_derivative(cm.circle_map("x + sin(2*pi*x)/10"), 0).str(10, radius=False)
    '1.628318531'
    """
    return _enclosure(phi, t, digits, True)


def provable_source(phi: CircleMap, what: str) -> Equation | Lift:
    phi._require_single(what)
    source = phi._engine.source
    if not isinstance(source, Equation | Lift):
        raise InputError(f"{what} needs a formula: nothing can be proved of a C function.")
    if getattr(phi, "_is_fitted", False):
        raise InputError(f"{what} needs an exact model: nothing can be proved of a fitted map.")
    return source


def _in_balls(phi: CircleMap, bits: int) -> BallMap:
    kept = _kept.setdefault(phi, {})
    if bits not in kept:
        if len(kept) > 8:
            kept.clear()
        source, (*values, period) = provable_source(phi, "enclose"), phi._exact_point()
        written: Any = phi
        for part in [written._lift] if isinstance(source, Lift) else written.model._parts.values():
            confirm_reading(part.expr)
        kept[bits] = ball_map(source, values, phi._engine.signals, period)
    return kept[bits]


def _validator(phi: CircleMap, bits: int) -> Validator | None:
    try:
        f = _in_balls(phi, bits)
        return Validator(f) if Validator.serves(f) and phi._quick else None
    except Indeterminate:  # the closed form degenerates, or a search will say what is wrong
        return None


def _predicted(phi: CircleMap, t: Any, bits: int, wanted: int) -> Ball | None:
    """The image of a time or a narrow ball, if the compiled engine's guess can be validated."""
    with precision(bits):
        kept = _validators.get(phi)
        if kept is None or kept[0] != bits:
            kept = _validators[phi] = bits, _validator(phi, bits)
        if (validator := kept[1]) is None or (quick := phi._quick) is None:
            return None
        time = t if isinstance(t, arb) else evaluate(t, {})
        if not time.rad() < validator.thin:
            return None
        found = validator(time, quick[0](float(time), quick[1]))
        if found is None or not _is_tight(found, t if t is time else ZERO, wanted):
            return None
        return found


@lru_cache(maxsize=64)
def _unit(bits: int) -> Ball:
    return arb((1, -bits))


def _is_tight(found: Ball, t: Ball, wanted: int) -> bool:
    radius = found.rad()
    return bool(radius <= abs(found) * _unit(wanted) or radius <= 4096 * t.rad())


def _enclosure(phi: CircleMap, t: Any, digits: int, slope: bool) -> Ball:
    wanted = bits_for(digits)
    if isinstance(t, arb):
        if not abs(t) < _LATEST:
            raise InputError(f"t must be a finite ball, not {t}.")
        times = [t]
    else:
        times = [exact(x, "t") for x in (t if isinstance(t, tuple) and len(t) == 2 else [t])]
        if times[1:] and times[0] > times[1]:
            raise InputError(f"An interval of times runs from lower to upper, unlike {t}.")
        times = times[:1] if times[0] == times[-1] else times
    is_point = t.is_exact() if isinstance(t, arb) else len(times) == 1
    bits = wanted + _GUARD_BITS + int(abs(float(times[0]))).bit_length()
    bits += -bits % 32
    if not (slope or times[1:]) and (found := _predicted(phi, times[0], bits, wanted)) is not None:
        return found
    budget = Budget(_WORK * (1 + wanted / 100) + 100 * phi._engine.samples)
    for attempt in range(_ROUNDS):
        with precision(bits):
            try:
                balls = [x if isinstance(x, arb) else finite(evaluate(x, {}), "t") for x in times]
                f = _in_balls(phi, bits)
                if not is_point:
                    return _over(f, balls, wanted, slope, budget)
                if attempt and not slope:
                    f = _pinned(phi, f, times[0])
                found = (_around if slope else _at)(f, balls[0], slope, budget)
                # A result that stays around zero has no leading digits to get right.
                size = found.abs_upper() if found != 0 or not attempt else f.scale
                if found.rad() <= size * _unit(wanted):
                    return found
                reason = f"It is only known to be in {found.str(15)}."
            except Indeterminate as error:
                reason = str(error)
        bits *= 2
    raise UndecidedError(
        f"{'The derivative' if slope else 'The image'} at t = {t} is undecided at "
        f"{bits // 2} bits. {reason}"
    )


def _pinned(phi: CircleMap, f: BallMap, t: Expr) -> BallMap:
    """The map with an exact time put into its reset or its formula, which may jump just there."""
    source, t = f.source, sp.Rational(as_fraction(t)) if isinstance(t, arb) else t
    name = "image" if isinstance(source, Lift) else "reset"
    if not getattr(source, name).has(*JUMPING):
        return f
    value = exactly(getattr(source, name), {**f.setting.exact, TIME: t})
    *values, period = phi._exact_point()
    return ball_map(replace(source, **{name: value}), values, phi._engine.signals, period)


def _at(f: BallMap, t: Ball, slope: bool, budget: Budget) -> Ball:
    image = f(t, budget, slope)
    if slope and not image.slope.is_finite():
        raise Indeterminate("The map or its equation may jump, or the voltage may graze.")
    return image.slope if slope else image.time


def _around(f: BallMap, t: Ball, slope: bool, budget: Budget) -> Ball:
    """On both sides of `t` too, since the branch that holds at one point may hold on neither."""
    try:
        return _at(f, widened(t), slope, budget)
    except EvaluationError:
        _at(f, t, slope, budget)
        raise Indeterminate("The map has a value on one side of it only.") from None


def _over(f: BallMap, balls: list[Ball], wanted: int, slope: bool, budget: Budget) -> Ball:
    """The hull over an interval, which is cut wherever a piece stands out from the known values."""
    times = hull(balls)
    if times.rad() < _THIN * f.scale:
        found = _at(f, times, slope, budget)
        if _is_tight(found, times, wanted):
            return found
    cuts = balls[0].lower(), balls[-1].upper()
    seen = hull([_at_point(f, t, slope, budget) for t in cuts])
    slack, count = 2.0 ** (-7 if slope else -20), itertools.count()
    cells, rest = [(0, next(count), *cuts)], []
    while cells:
        depth, _, lower, upper = heapq.heappop(cells)
        found, is_monotone = _on_cell(f, lower.union(upper), slope, budget)
        margin = seen.rad() * slack + abs(seen) * _unit(wanted)
        if is_monotone:  # its ends have been seen
            continue
        middle = ((lower + upper) / 2).mid()
        is_last = depth == _DEEPEST or next(count) > _MOST_CELLS or not lower < middle < upper
        if is_last or (found.is_finite() and (seen + arb(0, margin)).contains(found)):
            if not found.is_finite():
                raise UndecidedError(
                    f"{'The derivative' if slope else 'The image'} cannot be bounded for t in "
                    f"[{float(lower)!r}, {float(upper)!r}]. The map may jump or have no value."
                )
            rest.append(found)
            continue
        seen = seen.union(_at_point(f, middle, slope, budget))
        for cell in ((lower, middle), (middle, upper)):
            heapq.heappush(cells, (depth + 1, next(count), *cell))
    return hull([seen, *rest])


def _at_point(f: BallMap, t: Ball, slope: bool, budget: Budget) -> Ball:
    try:
        return _at(f, t, slope, budget)
    except NeverFiresError:
        raise NeverFiresError(
            f"The neuron is proved never to fire after a spike at t = {float(t)!r}."
        ) from None


def _on_cell(f: BallMap, times: Ball, slope: bool, budget: Budget) -> tuple[Ball, bool]:
    """An enclosure on a cell, or NaN; and whether the ends of the cell give the extremes."""
    share = Budget(allowed := min(budget.left, _WORK / 40))
    try:
        image = f(times, share)
    except (Indeterminate, BudgetError):
        return UNKNOWN, False
    finally:
        budget.spend(allowed - share.left)
    if slope or not image.slope.is_finite():
        return image.slope if slope else image.time, False
    return image.time, bool(image.slope > 0 or image.slope < 0 or image.slope.is_zero())
