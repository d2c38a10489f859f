"""The logarithm of a formula's size, where the formula is beyond the range of doubles.

The tail of a narrow pulse or of a steep sigmoid can be `exp(-1000)`, which a double takes for zero.
Here each number is a double and a separate power of two, so that only a true zero is zero.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from circlemaps.engine.expressions.arithmetic import Arrays
from circlemaps.engine.expressions.program import Node
from circlemaps.engine.expressions.ranges import nodes_of
from circlemaps.model.functions import Expr
from circlemaps.model.signal import Signal
from circlemaps.support.arrays import Floats

_BEYOND = 2200  # a shift by this many bits takes any double to zero or to infinity


class _Wide(NamedTuple):
    """`fraction * 2**power`. Zero has the power -inf, so that it is the least term of any sum."""

    fraction: Floats
    power: Floats

    def over(self, power: Floats | float) -> Floats:
        """This number over `2**power`, as a double."""
        shift = np.clip(np.nan_to_num(self.power - power), -_BEYOND, _BEYOND)
        return np.ldexp(self.fraction, shift.astype(np.intc))

    def log_size(self) -> Floats:
        return np.asarray(np.log(abs(self.fraction)) + self.power * np.log(2))


def _wide(x: Floats | float, power: Floats | float = 0.0) -> _Wide:
    fraction, more = np.frexp(x)
    return _Wide(np.asarray(fraction), np.where(fraction == 0, -np.inf, power + more))


def _exp(x: Floats) -> _Wide:
    # Within the range of doubles the result is theirs to the last bit, and cancels where they do.
    power = np.where((abs(x) > 700) & np.isfinite(x), np.rint(x / np.log(2)), 0)
    return _wide(np.exp(x - power * np.log(2)), power)


def _sum(a: _Wide, b: _Wide, sign: int = 1) -> _Wide:
    power = np.maximum(a.power, b.power)
    return _wide(a.over(power) + sign * b.over(power), power)


def _quotient(a: _Wide, b: _Wide) -> _Wide:
    return _wide(a.fraction / b.fraction, a.power - b.power)


def _where(condition: np.ndarray, a: _Wide, b: _Wide) -> _Wide:
    return _Wide(np.where(condition, a.fraction, b.fraction), np.where(condition, a.power, b.power))


def _apply(xp: Arrays, node: Node, args: list[_Wide]) -> _Wide:
    a, b = args[0], args[-1]
    match node.op:
        case "add" | "sub":
            return _sum(a, b, 1 if node.op == "add" else -1)
        case "mul":
            return _wide(a.fraction * b.fraction, a.power + b.power)
        case "div":
            return _quotient(a, b)
        case "neg" | "abs":
            return _Wide(xp.operation(node)(a.fraction), a.power)
        case "select":
            return _where(a.fraction != 0, args[1], b)
        case "max" | "min":
            return _where((_sum(a, b, -1).fraction > 0) == (node.op == "max"), a, b)
        case "step":
            return _wide(xp.step(a.fraction))
        case "exp":
            return _exp(a.over(0))
        case "logistic":
            return _quotient(_wide(1.0), _sum(_wide(1.0), _exp(-a.over(0))))
        case "sech":
            return _quotient(_wide(2.0), _sum(_exp(a.over(0)), _exp(-a.over(0))))
    plain = _wide(xp.operation(node)(*(arg.over(0) for arg in args)))
    if node.op in ("pow", "sqrt"):
        exponent = b.over(0) if node.op == "pow" else 0.5
        logarithm = exponent * a.log_size()
        is_extreme = (a.fraction > 0) & ((abs(logarithm) > 700) | (abs(a.power) > 1000))
        return _where(is_extreme, _exp(logarithm), plain)
    if node.op == "log":
        return _where((a.fraction > 0) & (abs(a.power) > 1000), _wide(a.log_size()), plain)
    return plain


def log_size(expr: Expr, values: Mapping[Expr, Floats], signals: Sequence[Signal] = ()) -> Floats:
    """`log|expr|` at these values of its symbols, which broadcast."""
    xp, named = Arrays(signals), {symbol.name: value for symbol, value in values.items()}
    found: dict[Node, _Wide] = {}
    with np.errstate(all="ignore"):
        for node in nodes_of(expr):
            if node.args:
                found[node] = _apply(xp, node, [found[arg] for arg in node.args])
            else:
                found[node] = _wide(named[node.value] if node.op == "input" else xp.constant(node))
        return found[node].log_size()
