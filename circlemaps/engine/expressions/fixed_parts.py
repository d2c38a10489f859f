"""The parts of a model that depend on its parameters alone, such as `floor(T/dt)`.

The engines work them out in floating point, where a part may lose all its digits, or fall on the
wrong side of a jump: in doubles, `floor(0.3/0.1)` is 2.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache

import sympy as sp

from circlemaps.balls.ball_arithmetic import Ball, evaluate, precision
from circlemaps.engine.expressions.ranges import value_of
from circlemaps.errors import EvaluationError, InputError
from circlemaps.model.constant_balls import as_double, is_constant
from circlemaps.model.constants import substituted
from circlemaps.model.equation import TIME, VOLTAGE, Equation, Lift
from circlemaps.model.functions import Expr, Gradient, Held, Joined, SeriesRadius
from circlemaps.model.parameters import Parameters

# A difference that is no longer rounding, even after mild cancellation as in (1 - exp(-a))/a.
_SPOILED = 1e-6
# A part whose ball loses no more than this is covered by the guard bits of `digits`.
_TRIAL_BITS, _SPARE_BITS = 53, 20


def _expressions(source: Equation | Lift) -> dict[str, Expr]:
    names = ("image",) if isinstance(source, Lift) else ("rate", "threshold", "reset", "refractory")
    return {name: getattr(source, name) for name in names}


def _parts(expr: Expr) -> Iterator[Expr]:
    if not expr.has(TIME, VOLTAGE):
        yield expr
    elif expr.is_Add or expr.is_Mul:
        fixed, varying = expr.as_independent(TIME, VOLTAGE, as_Add=expr.is_Add)
        yield fixed
        for arg in expr.func.make_args(varying):
            yield from _parts(arg)
    else:
        for arg in expr.args:
            yield from _parts(arg)


@lru_cache(maxsize=256)
def _fixed_parts(source: Equation | Lift) -> tuple[Expr, ...]:
    """Those that take a function or a root of a parameter."""
    parts = {part for expr in _expressions(source).values() for part in _parts(expr)}
    return tuple(
        part
        for part in sp.ordered(parts)
        if not part.has(Held, Joined, Gradient, SeriesRadius)
        and any(
            call.free_symbols and not (call.is_Pow and call.exp.is_Integer)
            for call in part.atoms(sp.Function, sp.Pow)
        )
    )


def require_faithful_doubles(source: object, params: Parameters) -> None:
    """Refuse single values of the parameters at which doubles spoil a part of the model."""
    if not isinstance(source, Equation | Lift) or params.shape or not _fixed_parts(source):
        return
    exact = params.exact_scalars()
    doubles = dict(zip(source.parameters, params.floats(), strict=True))
    for part in _fixed_parts(source):
        found = float(value_of(part, doubles))
        if abs(_rough(part, exact) - found) < _SPOILED / 2:  # the usual case, and quick
            continue
        try:
            constant = substituted(part, exact)
        except InputError:  # it is vast, which the engine will report
            continue
        if not is_constant(constant):  # it has no value, likewise
            continue
        true = as_double(constant)
        if abs(found - true) > _SPOILED * max(1, abs(true)):
            names = [name for name, symbol in params.symbols().items() if part.has(symbol)]
            raise EvaluationError(
                f"A part of the model that depends on {', '.join(names)} alone is {true:.9g}, but "
                f"comes out as {found:.9g} in doubles. Write the numbers into the model's text, "
                "where they are worked out exactly."
            )


def with_exact_parts(source: Equation | Lift, values: Sequence[Expr]) -> Equation | Lift:
    """`source` with the values put in, if a fixed part needs more than a few spare bits."""
    exact = dict(zip(source.parameters, values, strict=True))
    try:
        if all(_is_harmless(_rough(part, exact)) for part in _fixed_parts(source)):
            return source
        settled = {name: substituted(x, exact) for name, x in _expressions(source).items()}
    except InputError:  # a number is vast, which the engine reports in its own way
        return source
    return (
        source
        if any(x.has(sp.nan, sp.zoo) for x in settled.values())
        else replace(source, **settled)
    )


def _rough(part: Expr, exact: dict[Expr, Expr]) -> Ball:
    with precision(_TRIAL_BITS):
        return evaluate(part, {p: evaluate(x, {}) for p, x in exact.items()})


def _is_harmless(rough: Ball) -> bool:
    return bool(rough.is_finite() and rough.rel_accuracy_bits() > _TRIAL_BITS - _SPARE_BITS)
