"""Removable singularities, such as that of `u/(1 - exp(u))` in the rates of ion channels.

A factor that vanishes with `u` is written as `u` times a factor that does not, wherever the `u`
then cancels. Near zero that factor is a series, so no digits are lost there either.
"""

from collections.abc import Callable, Iterator
from functools import cache

import sympy as sp

from circlemaps.model.functions import Expr, Magnitude, Select, Step

_X = sp.Dummy()
_NEAR = sp.Rational(1, 32)
_LARGEST_FACTOR = 60  # operations; expanding more than this could take long


def _series(coefficient: Callable[[int], Expr], count: int, step: int = 1) -> Expr:
    total = sp.S.Zero
    for k in reversed(range(count)):
        total = coefficient(k) + sp.Mul(_X**step, total)
    return total


def _tanh_coefficient(k: int) -> Expr:
    return 4 ** (k + 1) * (4 ** (k + 1) - 1) * sp.bernoulli(2 * k + 2) / sp.factorial(2 * k + 2)


@cache
def _forms() -> dict[str, tuple[Expr, int, Expr]]:
    """Each function, the order `n` of its zero, and the series of its ratio to `x**n`."""
    f = sp.factorial
    return {
        "exp": (sp.exp(_X) - 1, 1, _series(lambda k: 1 / f(k + 1), 8)),
        "log": (sp.log(1 + _X), 1, _series(lambda k: sp.Rational((-1) ** k, k + 1), 10)),
        "sin": (sp.sin(_X), 1, _series(lambda k: (-1) ** k / f(2 * k + 1), 5, 2)),
        "sinh": (sp.sinh(_X), 1, _series(lambda k: 1 / f(2 * k + 1), 5, 2)),
        "tan": (sp.tan(_X), 1, _series(lambda k: (-1) ** k * _tanh_coefficient(k), 5, 2)),
        "tanh": (sp.tanh(_X), 1, _series(_tanh_coefficient, 5, 2)),
        "cos": (sp.cos(_X) - 1, 2, _series(lambda k: -((-1) ** k) / f(2 * k + 2), 5, 2)),
        "cosh": (sp.cosh(_X) - 1, 2, _series(lambda k: 1 / f(2 * k + 2), 5, 2)),
    }


def regular(expr: Expr) -> Expr:
    """`expr`, with the same values, and with its limit at each singularity found removable."""
    if not expr.args:
        return expr
    args = [regular(arg) for arg in expr.args]
    if expr.is_Mul:
        factors = [_as_power(arg) for arg in args]
        if any([_cancel(factors, index) for index in range(len(factors))]):  # noqa: C419
            return sp.Mul(*(base**power for base, power in factors))
    return expr if tuple(args) == expr.args else expr.func(*args)


def _as_power(factor: Expr) -> tuple[Expr, int]:
    is_whole = factor.is_Pow and factor.exp.is_Integer
    return (factor.base, int(factor.exp)) if is_whole else (factor, 1)


def _zeros(base: Expr) -> Iterator[tuple[str, Expr, Expr]]:
    """`(name, c, u)` if `base` is `c` times that one of the forms at `u`."""
    if base.func in (sp.sin, sp.sinh, sp.tan, sp.tanh, sp.log):
        yield base.func.__name__, sp.S.One, base.args[0] - int(base.func is sp.log)
    elif base.is_Add and len(base.args) == 2:
        for term, other in (base.args, base.args[::-1]):
            ratio = -term / other
            if ratio.func in (sp.exp, sp.cos, sp.cosh):
                yield ratio.func.__name__, -other, ratio.args[0]
                return
            growths = [part for part in sp.Mul.make_args(ratio) if part.func is sp.exp]
            if growths and ratio == sp.Mul(*growths):
                yield "exp", -other, sp.Add(*(growth.args[0] for growth in growths))
                return


def _cancel(factors: list[tuple[Expr, int]], index: int) -> bool:
    base, power = factors[index]
    for name, scale, u in _zeros(base):
        others = [
            other
            for other, opposite in factors
            if opposite * power < 0 and other.free_symbols & u.free_symbols
        ]
        if any(_shares_a_zero(other, u) for other in others):
            _split(factors, index, name, scale, u)
            return True
    return False


def _split(factors: list[tuple[Expr, int]], index: int, name: str, scale: Expr, u: Expr) -> None:
    (function, order, series), power = _forms()[name], factors[index][1]
    near = Step(_NEAR - Magnitude(u))
    # One division serves both branches.
    factors[index] = Select(near, series.xreplace({_X: u}), function.xreplace({_X: u})), power
    factors += [(Select(near, 1, u), -order * power), (scale, power)]
    for part, exponent in map(_as_power, sp.Mul.make_args(sp.factor_terms(u))):
        for place, (other, opposite) in enumerate(factors):
            if opposite * power < 0 and (ratio := _ratio(other, part)) is not None:
                factors[place] = part, opposite
                factors.append((ratio, opposite))
        factors.append((part, exponent * order * power))


def _shares_a_zero(other: Expr, u: Expr) -> bool:
    """Whether `other`, or the argument at whose zero it vanishes, has a factor of `u`."""
    candidates = [other, *(argument for _, _, argument in _zeros(other))]
    return any(
        _ratio(piece, part) is not None
        for part, exponent in map(_as_power, sp.Mul.make_args(sp.factor_terms(u)))
        for candidate in candidates
        for piece in sp.Mul.make_args(sp.factor_terms(candidate))
        if exponent > 0
    )


def _ratio(a: Expr, b: Expr) -> Expr | None:
    """`a/b`, if it plainly stays finite where the sum or symbol `b` vanishes."""
    if not b.free_symbols or not b.free_symbols <= a.free_symbols:
        return None
    if a == b:
        return sp.S.One
    if not (a.is_Add and b.is_Add) or sp.count_ops(a) + sp.count_ops(b) > _LARGEST_FACTOR:
        return None
    for term in a.args:
        ratio = term / b.args[0]
        if sp.expand_mul(a - ratio * b) == 0:
            return ratio
    return None
