"""How large an expression may be, so that no input can make sympy run for ever."""

import math
from typing import Any

import sympy as sp

from circlemaps.errors import InputError
from circlemaps.model.constant_balls import as_double, is_constant

MAX_LENGTH = 10_000
MAX_NESTING = 40
MAX_EXPONENT = 10_000
MAX_DIGITS = 1_200
MAX_ARGUMENTS = 100
_MAX_ROOT_BITS = 512  # sympy factorises a rational before it takes a root
_MAX_NODES = 20_000
_MAX_DEPTH = 130

_LARGE_EXPONENT = f"The exponent is too large: the limit is {MAX_EXPONENT}."
NO_VALUE = "A part of the expression has no finite real value."
LARGE_NUMBER = "A number in the expression is too large."

SYMPY_FAULTS = (ArithmeticError, AttributeError, KeyError, TypeError, ValueError)
"""What sympy raises at a number that it cannot work out."""


def bits(expr: Any) -> int:
    """The length of the longest numerator or denominator in `expr`."""
    return max((max(abs(r.p), r.q).bit_length() for r in expr.atoms(sp.Rational)), default=1)


def power(base: Any, exponent: Any) -> Any:
    """`base**exponent`, unless sympy would have to work out a huge number."""
    # sympy splits a constant off an exponent, multiplies the exponents of nested powers,
    # and turns exp(n*log(u)) into u**n.
    branches = (pair.expr for part in exponent.atoms(sp.Piecewise) for pair in part.args)
    size = max(abs(x.as_coeff_Add()[0]) for x in (exponent, *branches))
    if base is not sp.E and (size > MAX_EXPONENT or size * bits(base) > 3 * MAX_EXPONENT):
        raise InputError(_LARGE_EXPONENT)
    for term in sp.Add.make_args(base.as_base_exp()[1] * exponent):
        folds = all(factor.is_number or factor.has(sp.log) for factor in sp.Mul.make_args(term))
        if (
            folds
            and term.has(sp.log)
            and abs(term.as_coeff_Mul()[0]) * bits(term) > 3 * MAX_EXPONENT
        ):
            raise InputError(_LARGE_EXPONENT)
    is_root = exponent.is_Rational and not exponent.is_Integer
    if is_root and bits(base.as_coeff_Mul()[0]) > _MAX_ROOT_BITS:
        raise InputError("A root is taken of a number with too many digits.")
    scale, rest = base.as_coeff_Mul()
    if is_root and exponent.q > 100 and scale.is_Rational and abs(scale) not in (0, 1):
        # Under one root, sympy would raise the primes to powers as large as the root's order.
        primes = sp.factorrat(abs(scale), limit=2**15).items()
        result = sp.Mul(*(sp.Pow(prime, times * exponent) for prime, times in primes))
        result *= sp.Pow(sp.sign(scale) * rest, exponent)
    else:
        result = sp.Pow(base, exponent)
    if any(p.exp.is_Rational and abs(p.exp) > MAX_EXPONENT for p in result.atoms(sp.Pow)):
        raise InputError(_LARGE_EXPONENT)
    return result


def exponential(exponent: Any) -> Any:
    return power(sp.E, exponent)


def require_real(expr: Any) -> None:
    """Refuse an expression that is plainly infinite or complex, or a number beyond a double."""
    value = as_double(expr) if is_constant(expr) else 0
    if expr.has(sp.nan, sp.zoo, sp.oo, -sp.oo, sp.I) or math.isnan(value):
        raise InputError(NO_VALUE)
    if math.isinf(value):
        raise InputError(LARGE_NUMBER)


def require_small(expr: Any) -> None:
    """Refuse an expression that is too large as a tree, which is how sympy walks it."""
    sizes: dict[tuple[int, int], int] = {}

    def size(node: Any, depth: int) -> int:
        if depth > _MAX_DEPTH:
            raise InputError(f"The expression is nested more than {_MAX_DEPTH} operations deep.")
        if (id(node), depth) not in sizes:
            sizes[id(node), depth] = 1 + sum(size(arg, depth + 1) for arg in node.args)
        return sizes[id(node), depth]

    if size(expr, 0) > _MAX_NODES:
        raise InputError(f"Written out in full, the expression has over {_MAX_NODES} parts.")
