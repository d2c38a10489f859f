"""Smooth expressions of time and voltage as lists of operations, and their Taylor recurrences.

The numbers may be balls, or power series of balls.

No finite result comes from a step that was not finite. Arb does not promise that: a pole may give
`0 ± ∞`, whose arctangent is finite, and then `atan(tan(t))` would pass as smooth across its jump.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, reduce
from operator import add, getitem, itemgetter, mul
from typing import Any

import sympy as sp
from flint import arb

from circlemaps.balls.ball_arithmetic import (
    ONE,
    UNKNOWN,
    ZERO,
    Ball,
    Indeterminate,
    evaluate,
    finite,
)
from circlemaps.model.equation import TIME, VOLTAGE
from circlemaps.model.functions import Expr, Select
from circlemaps.model.signal import Signal

_TIME, _VOLTAGE = 0, 1
_PLACES = {sp.sin: 2, sp.cos: 3}  # the slots that hold their indices in a pair


def _inverse(x: Any, _: Any = None) -> Any:
    if isinstance(x, arb) or x[0] != 0:
        return 1 / x
    raise Indeterminate("A divisor may be zero.")


def _unary(name: str, of_exponential: Callable[[Any], Any] | None = None) -> Callable[..., Any]:
    if of_exponential is None:
        return lambda x, _: getattr(x, name)()
    return lambda x, _: getattr(x, name)() if isinstance(x, arb) else of_exponential(x.exp())


_FUNCTIONS = {
    **{f: _unary(f.__name__) for f in (sp.sin, sp.cos, sp.tan, sp.exp, sp.log, sp.erf)},
    **{f: _unary(f.__name__) for f in (sp.asin, sp.acos, sp.atan)},
    # flint's series have no hyperbolic functions.
    sp.sinh: _unary("sinh", lambda e: (e - _inverse(e)) / 2),
    sp.cosh: _unary("cosh", lambda e: (e + _inverse(e)) / 2),
    sp.tanh: _unary("tanh", lambda e: 1 - 2 * _inverse(e * e + 1)),
    sp.sech: _unary("sech", lambda e: 2 * _inverse(e + _inverse(e))),
}


def _sine_and_cosine(x: Any, _: Any) -> Any:
    return x.sin_cos()


_BOUNDED = (add, mul, getitem, _sine_and_cosine)  # finite wherever their arguments are


def _is_finite(x: Any) -> bool:
    """Whether a ball is finite, or every term of a series."""
    return bool(x.is_finite() if isinstance(x, arb) else all(map(arb.is_finite, x.coeffs())))


@lru_cache(maxsize=4096)
def _varies(expr: Expr) -> bool:
    return bool(expr.has(TIME, VOLTAGE))


@lru_cache(maxsize=1024)
def _outer_derivative(call: Expr) -> Expr:
    return call.fdiff()


class Tape:
    """`tape(t, v)` is the list of the expressions' values, with the other symbols at `values`.

    A ball that depends on a step with no finite value is NaN. Such a series raises `Indeterminate`.
    """

    def __init__(
        self,
        exprs: Sequence[Expr],
        values: Mapping[Expr, Ball],
        signals: Sequence[Signal] = (),
        for_series: bool = False,
    ) -> None:
        self._values, self._signals, self._for_series = values, signals, for_series
        self._slots: list[Any] = [None, None, 0, 1]
        self._steps: list[tuple[int, Callable[..., Any], int, int]] = []
        self._known: dict[Expr, int] = {TIME: _TIME, VOLTAGE: _VOLTAGE}
        self._degrees = {_TIME: 1}  # in time, of the slots that are constants or straight lines
        self._outer: dict[int, int] = {}  # the slot of F'(u), for each slot F(u)
        self._pairs: dict[int, int] = {}  # the slot of (sin u, cos u), which cost as much as one
        self._outputs = [self._slot(expr) for expr in exprs]
        risky = (out for out, operation, _, _ in self._steps if operation not in _BOUNDED)
        self._watched = itemgetter(_TIME, _VOLTAGE, *risky)

    def __len__(self) -> int:
        return len(self._steps)

    def __call__(self, t: Any, v: Any = ZERO) -> list[Any]:
        return list(map(self._run(t, v).__getitem__, self._outputs))

    def _run(self, t: Any, v: Any) -> list[Any]:
        slots = self._slots.copy()
        slots[_TIME], slots[_VOLTAGE] = t, v
        for out, operation, i, j in self._steps:
            slots[out] = operation(slots[i], slots[j])
        are_balls = type(t) is type(v) is arb
        if all(map(arb.is_finite if are_balls else _is_finite, self._watched(slots))):
            return slots
        if not are_balls:
            raise Indeterminate("The model cannot be shown to have a finite series.")
        lost = {slot for slot in (_TIME, _VOLTAGE) if not slots[slot].is_finite()}
        for out, operation, i, j in self._steps:
            if i in lost or j in lost or not (operation in _BOUNDED or slots[out].is_finite()):
                lost.add(out)
        return [UNKNOWN if slot in lost else x for slot, x in enumerate(slots)]

    def solution(self, t: Any, v: Any, order: int) -> list[list[Any]]:
        """Taylor coefficients 0 to `order` about `t`, where `dV/dt` is the first expression.

        They are those of the solution through `v`, and then of each expression along it.
        """
        series = [[x] for x in self._run(t, v)]
        if not all(_is_finite(series[slot][0]) for slot in (*self._outputs, *self._outer.values())):
            # The recurrences would not notice: all but the first term of log(-1 + t) are finite.
            return [[UNKNOWN] * (order + 1) for _ in range(1 + len(self._outputs))]
        series[_TIME] += [ONE] + [ZERO] * order
        for slot, degree in self._degrees.items():
            if degree == 0:
                series[slot] += [ZERO] * order
        voltage, rate, degree_of = series[_VOLTAGE], series[self._outputs[0]], self._degrees.get
        scaled: dict[int, list[Any]] = {out: [] for out in self._outer}  # k times u's k-th term
        for k in range(1, order + 1):
            voltage.append(rate[k - 1] / k)
            for out, operation, i, j in self._steps:
                a, b, y = series[i], series[j], series[out]
                if operation is add:
                    y.append(a[k] + b[k])
                elif operation is mul:
                    is_scaling = degree_of(i) == 0
                    y.append(a[0] * b[k] if is_scaling else sum(map(mul, a, b[k::-1])))
                elif operation is _inverse:
                    y.append(-y[0] * sum(map(mul, y, a[k:0:-1])))
                else:  # y' = F'(u) u'
                    if k == 1 or degree_of(i) != 1:
                        scaled[out].append(k * a[k])
                    y.append(sum(map(mul, scaled[out], series[self._outer[out]][k - 1 :: -1])) / k)
        return [voltage, *(series[i][: order + 1] for i in self._outputs)]

    def _value(self, expr: Expr) -> Ball:
        return finite(evaluate(expr, self._values, self._signals))

    def _constant(self, value: Ball) -> int:
        self._degrees[len(self._slots)] = 0
        self._slots.append(value)
        return len(self._slots) - 1

    def _apply(self, operation: Callable[..., Any], i: int, j: int) -> int:
        if self._degrees.get(j) == 0:
            i, j = j, i
        if self._degrees.get(j) == 0:
            return self._constant(finite(operation(self._slots[i], self._slots[j])))
        out = len(self._slots)
        if self._degrees.get(j) == 1 and self._degrees.get(i) == 0:
            self._degrees[out] = 1
        self._slots.append(None)
        self._steps.append((out, operation, i, j))
        return out

    def _slot(self, expr: Expr) -> int:
        if expr not in self._known:
            self._known[expr] = slot = self._lowered(expr)
            if self._for_series and expr.func in _FUNCTIONS and slot not in self._degrees:
                self._outer[slot] = self._slot(_outer_derivative(expr))
        return self._known[expr]

    def _lowered(self, expr: Expr) -> int:
        if not _varies(expr):
            return self._constant(self._value(expr))
        if expr.is_Add or expr.is_Mul:
            operation = add if expr.is_Add else mul
            fixed = [self._value(arg) for arg in expr.args if not _varies(arg)]
            if expr.is_Mul and any(factor.is_zero() for factor in fixed):
                return self._constant(ZERO)  # a term that is switched off need have no value
            slots = [self._constant(reduce(operation, fixed))] if fixed else []
            slots += [self._slot(arg) for arg in expr.args if _varies(arg)]
            return reduce(lambda i, j: self._apply(operation, i, j), slots)
        if expr.func is Select:
            flag = self._value(expr.args[0])
            if not flag.is_exact():
                raise Indeterminate("A condition on the parameters is undecided.")
            return self._slot(expr.args[2 if flag.is_zero() else 1])
        if expr.is_Pow:
            return self._power(*expr.args)
        if expr.func not in _FUNCTIONS:
            raise Indeterminate(f"Ball arithmetic does not cover {expr.func.__name__}.")
        argument = self._slot(expr.args[0])
        if expr.func in _PLACES and not self._for_series and self._degrees.get(argument) != 0:
            if argument not in self._pairs:
                self._pairs[argument] = self._apply(_sine_and_cosine, argument, argument)
            return self._apply(getitem, self._pairs[argument], _PLACES[expr.func])
        return self._apply(_FUNCTIONS[expr.func], argument, argument)

    def _power(self, base: Expr, exponent: Expr) -> int:
        n = None if _varies(exponent) else self._value(exponent)
        if n is None or not (n.is_integer() and abs(n) < 2**20):
            logarithm = sp.Mul(exponent, sp.log(base, evaluate=False), evaluate=False)
            return self._slot(sp.exp(logarithm, evaluate=False))
        n, slot = int(n.unique_fmpz()), self._slot(base)
        if n < 0:
            slot = self._apply(_inverse, slot, slot)
        result = slot if n else self._constant(ONE)
        for bit in f"{abs(n):b}"[1:]:
            result = self._apply(mul, result, result)
            result = self._apply(mul, result, slot) if bit == "1" else result
        return result
