"""Reading an equation or an expression that may be text, sympy or a number."""

from collections.abc import Collection

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.printing.str import StrPrinter

from circlemaps._pickles import PickledCall
from circlemaps.errors import InputError, ParseError, suggestion
from circlemaps.model.constant_balls import is_constant, sign
from circlemaps.model.constants import applied, as_numbers, guarded, substituted
from circlemaps.model.functions import FUNCTIONS, UNRESERVED, Expr
from circlemaps.model.notation import Scope
from circlemaps.model.parser import CONSTANTS, Parsed, parse_equation, parse_expression, solved_for
from circlemaps.model.size_limits import require_small
from circlemaps.model.values import exact, without_floats

_NO_NAMES = Scope()


def read_expression(
    given: object, what: str, inputs: Collection[str] = (), scope: Scope = _NO_NAMES
) -> Parsed:
    if isinstance(given, str):
        try:
            return parse_expression(given, inputs, scope=scope)
        except ParseError as error:
            raise ParseError(f"{what}: {error}") from None
    if isinstance(given, sp.Expr):
        return _from_sympy(given, inputs)
    return Parsed(guarded(exact(given, what)), {}, str(given) if isinstance(given, float) else "")


def read_equation(given: Expr, inputs: Collection[str], scope: Scope = _NO_NAMES) -> Parsed:
    """Read text, a sympy `Eq` with a derivative, or a sympy right-hand side in `V` and `t`."""
    if isinstance(given, str):
        return parse_equation(given, inputs, scope)
    if isinstance(given, sp.Expr):
        return _from_sympy(given, inputs, "V")
    if not isinstance(given, sp.Equality):
        raise InputError(f"An equation is text or sympy, not {type(given).__name__}.")
    require_small(given)
    derivatives = given.atoms(sp.Derivative)
    if len(derivatives) != 1:
        raise InputError("The equation must contain one derivative, such as V(t).diff(t).")
    (derivative,) = derivatives
    state = derivative.expr
    if [str(v) for v in derivative.variables] != ["t"] or not hasattr(state, "name"):
        raise InputError(f"Expected a first derivative with respect to t, not {derivative}.")
    rate = sp.Dummy(real=True)
    names = {derivative: rate, state: sp.Symbol(state.name)}
    solved = solved_for(rate, *(substituted(without_floats(side), names) for side in given.args))
    if solved is None:
        raise InputError("The equation must be linear in its derivative.")
    return _from_sympy(solved, inputs, state.name)


def _from_sympy(expr: Expr, inputs: Collection[str], variable: str | None = None) -> Parsed:
    functions = {**UNRESERVED, **FUNCTIONS}

    def known(part: Expr) -> Expr:
        if not part.args:
            return CONSTANTS.get(part.name, part) if part.is_Symbol else part
        name, args = part.func.__name__, [known(arg) for arg in part.args]
        if name in inputs and len(args) == 1 and isinstance(part, AppliedUndef):
            return part.func(*args)
        if not isinstance(part, AppliedUndef):  # sympy.codegen has its own expm1 and the like
            is_shared = part.is_Function and name in UNRESERVED
            return functions[name][0](*args) if is_shared else applied(part.func, *args)
        if name == variable and [str(arg) for arg in args] == ["t"]:
            return sp.Symbol(variable)
        if name in functions and len(args) in functions[name][1]:
            return functions[name][0](*args)
        hint = suggestion(name, [*functions, *inputs]) or " Bind a signal with inputs=."
        raise InputError(f"Unknown function {part}.{hint}")

    require_small(expr)
    expr = known(without_floats(expr))
    return Parsed(expr, dict.fromkeys(sorted(s.name for s in expr.free_symbols), 0), "", variable)


class _Printer(StrPrinter):  # type: ignore[misc]
    """Writes what the parser reads, and builds nothing, so that nothing is simplified."""

    def _print_Exp1(self, _: Expr) -> str:
        return "exp(1)"

    def _print_GoldenRatio(self, _: Expr) -> str:
        return "(1/2 + sqrt(5)/2)"

    def _print_Heaviside(self, step: Expr) -> str:
        args = step.args[:1] if guarded(step.args[1]) == 1 else step.args
        return f"Heaviside({self.stringify(args, ', ')})"

    def _print_Function(self, call: Expr) -> str:
        name, args = call.func.__name__, [self._print(arg) for arg in call.args]
        if isinstance(call, AppliedUndef):
            return f"{name}({', '.join(args)})"
        if name == "Select":
            return f"Piecewise(({args[1]}, {args[0]} > 0), ({args[2]}, True))"
        return f"{_PRIMITIVES.get(name, name)}({', '.join(args)})"


_PRIMITIVES = {
    "Step": "Heaviside", "Floor": "floor", "Frac": "frac", "Larger": "max", "Magnitude": "abs",
}  # fmt: skip


def as_text(part: Parsed) -> str:
    """The user's own text, or text that parses to the same expression."""
    return part.text or str(_Printer().doprint(part.expr))


def as_given(part: Parsed) -> str | Expr:
    """The user's own text, or else the expression, since sympy allows names that text does not."""
    return part.text or part.expr


class Heaviside(PickledCall, sp.Heaviside):  # type: ignore[misc]
    """sympy's `Heaviside(u, 1)`, which prints as it is written in text."""

    def __new__(cls, u: Expr, at_zero: Expr = sp.S.One, **options: bool) -> Expr:
        return sp.Function.__new__(cls, u, at_zero, **options)  # sympy's cannot be inherited

    @property
    def pargs(self) -> tuple[Expr, ...]:
        return tuple(self.args[:1] if self.args[1] == 1 else self.args)


def with_plain_symbols(expr: Expr) -> Expr:
    """`expr` in symbols without assumptions, the kind that `sympy.symbols` gives users."""
    if expr.is_Symbol:
        return sp.Symbol(expr.name)
    if is_constant(expr):
        return as_numbers(expr)
    if not expr.args:
        return expr
    if expr.is_Relational and (side := sign(expr.lhs - expr.rhs)) is not None:
        return expr.func(side, 0)
    args = [with_plain_symbols(arg) for arg in expr.args]
    if expr.func is sp.Heaviside and args[1] == 1:
        return Heaviside(*args, evaluate=False)
    if expr.is_Function or expr.is_Relational or expr.func in (sp.Max, sp.Min):
        return expr.func(*args, evaluate=False)
    return expr.func(*args)
