"""Values and ranges of expressions over arrays of doubles.

Ranges come from interval arithmetic without directed rounding. They guide decisions that are made
in doubles anyway; no proof may rest on them.
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from circlemaps.engine.expressions.arithmetic import Arrays
from circlemaps.engine.expressions.lowering import Lowering
from circlemaps.engine.expressions.program import Node, ancestors
from circlemaps.model.functions import Expr
from circlemaps.model.signal import Signal
from circlemaps.support.arrays import Floats

Range = tuple[Any, Any]
_INCREASING = ("exp", "log", "sqrt", "tanh", "atan", "asin", "erf", "logistic", "floor", "step",
               "stretch", "knot")  # fmt: skip
_EXACT = ("floor", "step", "select", "neg", "abs", "min", "max")


@lru_cache(maxsize=512)
def nodes_of(expr: Expr) -> list[Node]:
    return ancestors([Lowering.of_parameters(sorted(expr.free_symbols, key=str))(expr)])


def value_of(expr: Expr, values: Mapping[Expr, Any], signals: Sequence[Signal] = ()) -> Floats:
    """`expr` at these values of its symbols, which broadcast."""
    xp, named = Arrays(signals), {symbol.name: value for symbol, value in values.items()}
    found: dict[Node, Any] = {}
    with np.errstate(all="ignore"):
        for node in nodes_of(expr):
            if node.args:
                found[node] = xp.operation(node)(*(found[arg] for arg in node.args))
            else:
                found[node] = (
                    np.asarray(named[node.value]) if node.op == "input" else xp.constant(node)
                )
    return np.asarray(found[node], np.float64)


def range_of(
    expr: Expr, boxes: Mapping[Expr, Range], signals: Sequence[Signal] = (), rounding: float = 0
) -> Range:
    """Bounds on `expr` while each symbol keeps within its own.

    Each step that rounds is widened by the share `rounding`, if that is given.
    """
    xp, named = Arrays(signals), {symbol.name: box for symbol, box in boxes.items()}
    found: dict[Node, Range] = {}
    with np.errstate(all="ignore"):
        for node in nodes_of(expr):
            if node.args:
                low, high = _range(xp, node, *(found[arg] for arg in node.args))
                found[node] = np.fmax(low, -np.inf), np.fmin(high, np.inf)
            else:
                found[node] = named[node.value] if node.op == "input" else (xp.constant(node),) * 2
            if rounding and node.op not in _EXACT:
                low, high = found[node]
                found[node] = (
                    np.nextafter(low - rounding * abs(low), -np.inf),
                    np.nextafter(high + rounding * abs(high), np.inf),
                )
    return found[node]


def _size(a: Range) -> Range:
    return np.maximum(np.maximum(a[0], -a[1]), 0), np.maximum(-a[0], a[1])


def _product(a: Range, b: Range) -> Range:
    corners = [np.where((x == 0) | (y == 0), 0, x * y) for x in a for y in b]
    return np.minimum.reduce(np.broadcast_arrays(*corners)), np.maximum.reduce(
        np.broadcast_arrays(*corners)
    )


def _cosine(xp: Arrays, low: Any, high: Any) -> Range:
    ends = xp.cos_turns(low), xp.cos_turns(high)
    has_peak, has_trough = (np.floor(high - turn) >= low - turn for turn in (0, 0.5))
    return np.where(has_trough, -1, np.minimum(*ends)), np.where(has_peak, 1, np.maximum(*ends))


def _range(xp: Arrays, node: Node, a: Range, *rest: Range) -> Range:
    function, b = xp.operation(node), rest[0] if rest else a
    match node.op:
        case "add" | "min" | "max":
            return function(a[0], b[0]), function(a[1], b[1])
        case "sub" if node.args[1].op == "floor" and node.args[1].args[0] is node.args[0]:
            return np.where(b[0] == b[1], a[0] - b[0], 0), np.where(b[0] == b[1], a[1] - b[0], 1)
        case "sub":
            return a[0] - b[1], a[1] - b[0]
        case "neg":
            return -a[1], -a[0]
        case "abs":
            return _size(a)
        case "mul":
            return _product(*(2 * [_size(a)] if node.args[0] is node.args[1] else (a, b)))
        case "div":
            has_zero = (b[0] <= 0) & (b[1] >= 0)
            inverse = (
                np.where(has_zero, -np.inf, np.divide(1, b[1])),
                np.where(has_zero, np.inf, np.divide(1, b[0])),
            )
            return _product(a, inverse)
        case "pow":
            low, high = _product((np.log(a[0]), np.log(a[1])), b)
            return np.where(a[0] < 0, -np.inf, np.exp(low)), np.where(
                a[0] < 0, np.inf, np.exp(high)
            )
        case "sin_turns":
            return _cosine(xp, a[0] - 0.25, a[1] - 0.25)
        case "cos_turns":
            return _cosine(xp, *a)
        case "sech":
            return function(_size(a)[1]), function(_size(a)[0])
        case "select":
            hull = np.minimum(b[0], rest[1][0]), np.maximum(b[1], rest[1][1])
            low, high = (
                np.where(a[0] == a[1], xp.select(a[0], yes, no), either)
                for yes, no, either in zip(b, rest[1], hull, strict=True)
            )
            return low, high
        case op if op in _INCREASING:
            return function(a[0]), function(a[1])
    # A signal's level or incline: exact within a stretch, and else the extremes of all of them.
    column = xp.tables[node.value][1 if node.op == "level" else 2]
    here = function(a[0]) + 0 * function(a[1])
    return (
        np.where(a[0] == a[1], here, np.nanmin(column) + 0 * here),
        np.where(a[0] == a[1], here, np.nanmax(column) + 0 * here),
    )
