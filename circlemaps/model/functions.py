"""The functions that an equation may use, and the few primitives to which they all reduce."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import sympy as sp

from circlemaps.errors import InputError
from circlemaps.model import limits

Expr: TypeAlias = Any  # sympy has no type annotations


class _Real(sp.Function):  # type: ignore[misc]
    def _eval_is_real(self) -> bool:
        return True


class square(_Real):
    """`scipy.signal.square` for sympy: period 2π, +1 for the first `duty` of it, then -1."""

    nargs = (1, 2)


class sawtooth(_Real):
    """`scipy.signal.sawtooth` for sympy: period 2π, from -1 up to +1 over `width`, then down."""

    nargs = (1, 2)


# The derivatives of the primitives are those that hold between jumps. A primitive of a number
# gives way to its value, wherever sympy can decide it.


def _at_least_zero(u: Expr) -> bool | None:
    decided: bool | None = u.is_nonnegative if u.is_number else None
    return decided


def _integer_part(u: Expr) -> Expr:
    is_modest = u.is_Rational or (u.is_number and (2**100 - u**2).is_positive)  # or sympy may hang
    whole = sp.floor(u) if is_modest else u
    return whole if whole.is_Integer else None


class _Flat(_Real):
    def fdiff(self, argindex: int = 1) -> Expr:
        return sp.S.Zero


class Step(_Flat):
    """1 where the argument is at least zero, else 0."""

    @classmethod
    def eval(cls, u: Expr) -> Expr:
        is_on = _at_least_zero(u)
        return None if is_on is None else sp.Integer(int(is_on))


class Floor(_Flat):
    """The integer part."""

    @classmethod
    def eval(cls, u: Expr) -> Expr:
        return _integer_part(u)


class Frac(_Real):
    """`u - Floor(u)`."""

    @classmethod
    def eval(cls, u: Expr) -> Expr:
        whole = _integer_part(u)
        return None if whole is None else u - whole

    def fdiff(self, argindex: int = 1) -> Expr:
        return sp.S.One


class Select(_Real):
    """`Select(flag, a, b)` is `a` where the flag is 1, and `b` where it is 0.

    Unlike a product with the flag, it does not mind if the branch not taken is undefined.
    """

    @classmethod
    def eval(cls, flag: Expr, a: Expr, b: Expr) -> Expr:
        if flag == 1 or a == b:
            return a
        return b if flag == 0 else None

    def _eval_derivative(self, symbol: Expr) -> Expr:
        flag, a, b = self.args
        return Select(flag, a.diff(symbol), b.diff(symbol))


class Larger(_Real):
    """The larger of two values."""

    @classmethod
    def eval(cls, a: Expr, b: Expr) -> Expr:
        return {True: a, False: b, None: None}[_at_least_zero(a - b)]

    def _eval_derivative(self, symbol: Expr) -> Expr:
        a, b = self.args
        return Select(Step(a - b), a.diff(symbol), b.diff(symbol))


class Magnitude(_Real):
    """The absolute value."""

    @classmethod
    def eval(cls, u: Expr) -> Expr:
        return {True: u, False: -u, None: None}[_at_least_zero(u)]

    def fdiff(self, argindex: int = 1) -> Expr:
        return 2 * Step(self.args[0]) - 1


class Held(_Flat):
    """`Held(j, u)`: signal number `j` at time `u`, held between samples."""


class Gradient(_Flat):
    """`Gradient(j, u)`: the slope of `Joined(j, u)`."""


class Joined(_Real):
    """`Joined(j, u)`: signal number `j` at time `u`, its samples joined by lines."""

    def fdiff(self, argindex: int = 1) -> Expr:
        return Gradient(*self.args) if argindex == 2 else sp.S.Zero


JUMPING = (Step, Floor, Frac, Select, Held, Gradient)
"""An expression free of these is continuous."""

SMOOTH = (
    sp.sin, sp.cos, sp.tan, sp.exp, sp.log, sp.sinh, sp.cosh, sp.tanh, sp.sech,
    sp.asin, sp.acos, sp.atan, sp.erf,
)  # fmt: skip


def _unevaluated(function: Any) -> Callable[..., Expr]:
    # sympy's own simplification of these takes time exponential in their size.
    return lambda *args: function(*args, evaluate=False)


_MANY = range(2, limits.MAX_ARGUMENTS + 1)
_DERIVED = (sp.cot, sp.sec, sp.csc, sp.coth, sp.erfc)
FUNCTIONS: Mapping[str, tuple[Callable[..., Expr], range]] = {
    **{function.__name__: (function, range(1, 2)) for function in (*SMOOTH, *_DERIVED)},
    "exp": (limits.exponential, range(1, 2)),
    "ln": (sp.log, range(1, 2)),
    "sqrt": (lambda u: limits.power(u, sp.S.Half), range(1, 2)),
    "square": (square, range(1, 3)),
    "sawtooth": (sawtooth, range(1, 3)),
    "Heaviside": (_unevaluated(sp.Heaviside), range(1, 2)),
    "sign": (_unevaluated(sp.sign), range(1, 2)),
    "floor": (_unevaluated(sp.floor), range(1, 2)),
    "ceiling": (_unevaluated(sp.ceiling), range(1, 2)),
    "frac": (_unevaluated(sp.frac), range(1, 2)),
    **dict.fromkeys(("abs", "Abs"), (_unevaluated(sp.Abs), range(1, 2))),
    **dict.fromkeys(("min", "Min"), (_unevaluated(sp.Min), _MANY)),
    **dict.fromkeys(("max", "Max"), (_unevaluated(sp.Max), _MANY)),
    **dict.fromkeys(("mod", "Mod"), (_unevaluated(sp.Mod), range(2, 3))),
}
"""What text may call: each name's sympy function and its numbers of arguments."""


def _require_fraction(value: Expr, what: str) -> None:
    if _at_least_zero(value) is False or _at_least_zero(1 - value) is False:
        raise InputError(f"{what} must be between 0 and 1, not {value}.")


def _square(x: Expr, duty: Expr = sp.S.Half) -> Expr:
    _require_fraction(duty, "The duty of square")
    return Select(Step(Frac(x / (2 * sp.pi)) - duty), -1, 1)


def _sawtooth(x: Expr, width: Expr = sp.S.One) -> Expr:
    _require_fraction(width, "The width of sawtooth")
    phase = Frac(x / (2 * sp.pi))
    if width == 1:
        return 2 * phase - 1
    if width == 0:
        return 1 - 2 * phase
    return Select(Step(phase - width), (width + 1 - 2 * phase) / (1 - width), 2 * phase / width - 1)


def _modulo(u: Expr, modulus: Expr) -> Expr:
    return sp.nan if modulus == 0 else modulus * Frac(u / modulus)


def _largest(*args: Expr) -> Expr:
    half = len(args) // 2
    return Larger(_largest(*args[:half]), _largest(*args[half:])) if half else args[0]


def _piecewise(*branches: tuple[Expr, Expr]) -> Expr:
    if len(branches) > limits.MAX_ARGUMENTS:
        raise InputError(f"Piecewise is limited to {limits.MAX_ARGUMENTS} branches: use a Signal.")
    value, flag = branches[-1]
    if flag != 1 and sp.Add(*(flag for _, flag in branches)) != 1:
        raise InputError("Piecewise must end with a branch for all other times: (value, True).")
    for other, flag in reversed(branches[:-1]):
        value = Select(flag, other, value)
    return value


_REDUCTIONS: Mapping[Any, Callable[..., Expr]] = {
    **{kept: kept for kept in (sp.Add, sp.Mul, *SMOOTH)},
    sp.Pow: limits.power,
    sp.exp: limits.exponential,
    sp.cot: lambda u: sp.cos(u) / sp.sin(u),
    sp.sec: lambda u: 1 / sp.cos(u),
    sp.csc: lambda u: 1 / sp.sin(u),
    sp.coth: lambda u: 1 / sp.tanh(u),
    sp.erfc: lambda u: 1 - sp.erf(u),
    square: _square,
    sawtooth: _sawtooth,
    sp.Heaviside: lambda u, *_: Step(u),
    sp.sign: lambda u: Step(u) - Step(-u),
    sp.floor: Floor,
    sp.ceiling: lambda u: -Floor(-u),
    sp.frac: Frac,
    sp.Mod: _modulo,
    sp.Abs: Magnitude,
    sp.Max: _largest,
    sp.Min: lambda *args: -_largest(*(-u for u in args)),
    sp.Piecewise: _piecewise,
    sp.functions.elementary.piecewise.ExprCondPair: lambda value, flag: (value, flag),
    sp.GreaterThan: lambda a, b: Step(a - b),
    sp.LessThan: lambda a, b: Step(b - a),
    sp.StrictGreaterThan: lambda a, b: 1 - Step(b - a),
    sp.StrictLessThan: lambda a, b: 1 - Step(a - b),
    sp.And: sp.Mul,
    sp.Or: lambda *flags: 1 - sp.Mul(*(1 - flag for flag in flags)),
    sp.Not: lambda flag: 1 - flag,
    sp.ITE: Select,
}


def reduced(
    expr: Expr, symbols: Mapping[str, Expr], inputs: Mapping[str, Callable[[Expr], Expr]]
) -> Expr:
    """`expr` in smooth functions and primitives alone, with its names replaced.

    This is the whitelist for sympy input, as the parser is for text.
    """
    if expr.is_Symbol:
        return symbols[expr.name]
    if expr.is_Rational or expr in (sp.pi, sp.E):
        return expr
    if expr is sp.true or expr is sp.false:
        return sp.Integer(int(bool(expr)))
    if expr is sp.S.GoldenRatio:
        return (1 + sp.sqrt(5)) / 2
    if expr.is_Atom:
        raise InputError(f"The equation contains {expr}, which is not a finite real number.")
    reduce = inputs.get(expr.func.__name__) or _REDUCTIONS.get(expr.func)
    if reduce is None:
        raise InputError(f"{expr.func.__name__} cannot be used in an equation.")
    if expr.func is sp.Piecewise and any(branch.cond.is_Symbol for branch in expr.args):
        raise InputError("A condition of Piecewise must be a comparison, not a name.")
    result = reduce(*(reduced(arg, symbols, inputs) for arg in expr.args))
    if not isinstance(result, tuple):
        limits.require_small(result)
        limits.require_real(result)
    return result


def in_sympy_functions(expr: Expr) -> Expr:
    """`expr` with its primitives written in the functions that users of sympy know."""
    familiar: Mapping[Any, Callable[..., Expr]] = {
        Step: lambda u: sp.Heaviside(u, 1),
        Floor: sp.floor,
        Frac: lambda u: u - sp.floor(u),
        Select: lambda flag, a, b: sp.Piecewise((a, flag > 0), (b, True)),
        Larger: sp.Max,
        Magnitude: sp.Abs,
    }
    # A primitive of a number is still there only if sympy cannot work it out.
    return expr.replace(
        lambda e: e.func in familiar and not e.is_number, lambda e: familiar[e.func](*e.args)
    )
