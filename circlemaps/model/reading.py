"""Reading an equation or an expression that may be text, sympy or a number."""

from collections.abc import Collection

import sympy as sp
from sympy.core.function import AppliedUndef

from circlemaps.errors import InputError, ParseError, suggestion
from circlemaps.model.functions import FUNCTIONS, Expr
from circlemaps.model.limits import require_small
from circlemaps.model.parser import CONSTANTS, Parsed, parse_equation, parse_expression, solved_for
from circlemaps.model.values import exact, without_floats


def read_expression(given: object, what: str, inputs: Collection[str] = ()) -> Parsed:
    if isinstance(given, str):
        try:
            return parse_expression(given, inputs)
        except ParseError as error:
            raise ParseError(f"{what}: {error}") from None
    if isinstance(given, sp.Expr):
        return _from_sympy(given, inputs)
    return Parsed(exact(given, what), {}, str(given) if isinstance(given, float) else "")


def read_equation(given: Expr, inputs: Collection[str]) -> Parsed:
    """Read text, a sympy `Eq` with a derivative, or a sympy right-hand side in `V` and `t`."""
    if isinstance(given, str):
        return parse_equation(given, inputs)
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
    sides = (side.xreplace({derivative: rate, state: sp.Symbol(state.name)}) for side in given.args)
    solved = solved_for(rate, *(without_floats(side) for side in sides))
    if solved is None:
        raise InputError("The equation must be linear in its derivative.")
    return _from_sympy(solved, inputs, state.name)


def _from_sympy(expr: Expr, inputs: Collection[str], variable: str | None = None) -> Parsed:
    def known(call: Expr) -> Expr:
        if call.name in inputs and len(call.args) == 1:
            return call
        if call.name in FUNCTIONS and len(call.args) in FUNCTIONS[call.name][1]:
            return FUNCTIONS[call.name][0](*call.args)
        if call.name == variable and [str(arg) for arg in call.args] == ["t"]:
            return sp.Symbol(variable)
        hint = suggestion(call.name, [*FUNCTIONS, *inputs]) or " Bind a signal with inputs=."
        raise InputError(f"Unknown function {call}.{hint}")

    require_small(expr)
    expr = without_floats(expr).replace(lambda e: isinstance(e, AppliedUndef), known)
    expr = expr.xreplace({s: CONSTANTS[s.name] for s in expr.free_symbols if s.name in CONSTANTS})
    return Parsed(expr, dict.fromkeys(sorted(s.name for s in expr.free_symbols), 0), "", variable)


def as_text(part: Parsed) -> str:
    """The user's own text, or text that parses to the same expression."""
    unnamed = {sp.E: sp.Symbol("exp(1)"), sp.S.GoldenRatio: (1 + sp.sqrt(5)) / 2}
    return part.text or str(part.expr.xreplace(unnamed))


def with_plain_symbols(expr: Expr) -> Expr:
    """`expr` in symbols without assumptions, the kind that `sympy.symbols` gives users."""
    if expr.is_Symbol:
        return sp.Symbol(expr.name)
    if not expr.args:
        return expr
    args = [with_plain_symbols(arg) for arg in expr.args]
    if expr.is_Function or expr.func in (sp.Max, sp.Min):
        return expr.func(*args, evaluate=False)
    return expr.func(*args)
