"""Equation text to sympy, by a whitelist. Nothing here evaluates text as code."""

import re
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from typing import NoReturn

import sympy as sp
from sympy.core.function import AppliedUndef

from circlemaps.errors import InputError, ParseError, suggestion
from circlemaps.model import limits
from circlemaps.model.functions import FUNCTIONS, Expr, reduced
from circlemaps.model.limits import MAX_DIGITS, MAX_LENGTH, MAX_NESTING, bits

NAME = r"[^\W\d]\w*"
_TOKEN = re.compile(
    rf"""(?P<space>\s+)
    |(?P<derivative>d(?P<leibniz>{NAME})\s*/\s*dt\b|(?P<lagrange>{NAME})')
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE](?P<power>[-+]?[0-9]+))?)
    |(?P<name>{NAME})
    |(?P<operator>\*\*|<=|>=|[-+*/^%(),=<>&|])""",
    re.VERBOSE,
)
_TYPOGRAPHY = str.maketrans("−·×", "-**")
_COMPARISONS = {"<": sp.Lt, "<=": sp.Le, ">": sp.Gt, ">=": sp.Ge}
CONSTANTS = {"pi": sp.pi, "π": sp.pi}


@dataclass(frozen=True)
class Parsed:
    """An expression, and where each name first stands in its source."""

    expr: Expr
    names: dict[str, int]
    text: str = ""
    variable: str | None = None  # whose derivative `expr` is


@dataclass(frozen=True)
class _Token:
    kind: str
    text: str
    position: int


def pointing_at(text: str, position: int) -> str:
    """The part of `text` around `position`, with a caret under it."""
    start = max(0, position - 50)
    shown = "".join(c if c.isprintable() else " " for c in text[start : position + 40])
    lead = "..." if start else ""
    return f"\n    {lead}{shown}\n    {' ' * (len(lead) + position - start)}^"


def parse_expression(text: str, inputs: Collection[str] = (), start: int = 0) -> Parsed:
    """Parse `text[start:]`, which may call the names in `inputs`.

    Each takes one argument, unless `inputs` maps the names to their numbers of arguments.
    """
    parser = _Parser(text, inputs, start)
    expr = parser.sum()
    parser.finish()
    if parser.derivative is not None:
        parser.fail("A derivative cannot stand here.", parser.derivative)
    return Parsed(expr, parser.names, text)


def parse_equation(text: str, inputs: Collection[str] = ()) -> Parsed:
    """Parse a differential equation such as `tau*dV/dt = ...`, and solve it for the derivative."""
    parser = _Parser(text, inputs)
    left = parser.sum()
    if parser.next.kind == "end":
        parser.fail("Expected an equation of the form 'dV/dt = ...'.", parser.tokens[0])
    parser.expect("=")
    right = parser.sum()
    parser.finish()
    if parser.derivative is None:
        parser.fail("Expected a derivative such as dV/dt.", parser.tokens[0])
    rate = solved_for(parser.rate, left, right)
    if rate is None:
        parser.fail("The equation must be linear in its derivative.", parser.derivative)
    return Parsed(rate, parser.names, text, parser.derivative.text)


def solved_for(rate: Expr, left: Expr, right: Expr) -> Expr | None:
    """The solution of `left = right` for `rate`, if the equation is linear in it."""
    rest, term = (left - right).as_independent(rate, as_Add=True)
    if any(call.has(rate) for call in term.atoms(sp.Function, sp.Min, sp.Max)):
        return None
    factor = term.diff(rate)
    if factor == 0 or factor.has(rate):
        return None
    return -(rest + term.xreplace({rate: sp.S.Zero})) / factor


class _Parser:
    """Recursive descent. Each constant is sized as it is built, so none can grow without bound."""

    def __init__(self, text: str, inputs: Collection[str], start: int = 0) -> None:
        if len(text) > MAX_LENGTH:
            raise ParseError(f"The text is too long: {len(text)} characters, over {MAX_LENGTH}.")
        self.text, self.inputs = text, inputs
        self.tokens = list(self._scan(text.translate(_TYPOGRAPHY), start))
        self.index = self.depth = 0
        self.names: dict[str, int] = {}
        self.rate = sp.Dummy(real=True)
        self.derivative: _Token | None = None

    def _scan(self, text: str, position: int) -> Iterator[_Token]:
        while position < len(text):
            match = _TOKEN.match(text, position)
            if match is None:
                stray = _Token("stray", text[position], position)
                self.fail(f"Syntax error: unexpected character {stray.text!r}.", stray)
            token = _Token(
                str(match.lastgroup), match["leibniz"] or match["lagrange"] or match[0], position
            )
            power = match["power"] or "0"
            if token.kind == "number" and (
                len(token.text) > MAX_DIGITS or abs(int(power)) > MAX_DIGITS
            ):
                self.fail(f"A number's digits and exponent are limited to {MAX_DIGITS}.", token)
            if token.kind != "space":
                yield token
            position = match.end()
        yield _Token("end", "", len(text.rstrip()))

    def fail(self, message: str, token: _Token) -> NoReturn:
        raise ParseError(message + pointing_at(self.text, token.position))

    @property
    def next(self) -> _Token:
        return self.tokens[self.index]

    def take(self, *texts: str) -> _Token | None:
        token = self.next
        if token.text not in texts or token.kind == "derivative":
            return None
        self.index += 1
        return token

    def expect(self, text: str) -> None:
        if not self.take(text):
            self.unexpected(repr(text))

    def finish(self) -> None:
        if self.next.kind != "end":
            self.unexpected("an operator")

    def unexpected(self, wanted: str) -> NoReturn:
        token = self.next
        if token.kind == "derivative" and self.derivative is not None:
            self.fail("Write the equation of one variable on each line.", token)
        shown = {"end": "the end of the text", "derivative": "a derivative"}
        found = shown.get(token.kind, repr(token.text))
        starts_value = token.kind in ("name", "derivative") or token.text == "("
        follows_value = wanted != "a value" and starts_value
        hint = " Write a product with '*'." if follows_value else ""
        self.fail(f"Syntax error: expected {wanted}, found {found}.{hint}", token)

    @contextmanager
    def nested(self) -> Iterator[None]:
        self.depth += 1
        if self.depth > MAX_NESTING:
            self.fail(f"The text is nested more than {MAX_NESTING} deep.", self.next)
        yield
        self.depth -= 1

    def built(self, token: _Token, function: Callable[..., Expr], *args: Expr) -> Expr:
        try:
            expr = function(*args)
            is_constant = not (expr.free_symbols or expr.has(AppliedUndef, sp.I, sp.zoo, sp.nan))
            limits.require_real(reduced(expr, {}, {}) if is_constant else expr)
        except InputError as error:
            self.fail(str(error), token)
        except limits.SYMPY_FAULTS:
            self.fail(limits.NO_VALUE, token)
        if expr.func is sp.Mod and expr.args[1] == 0:
            self.fail(limits.NO_VALUE, token)
        if bits(expr) > 8 * MAX_DIGITS:
            self.fail(limits.LARGE_NUMBER, token)
        return expr

    def sum(self) -> Expr:
        first, terms = self.next, [self.product()]
        while sign := self.take("+", "-"):
            terms.append(self.product() if sign.text == "+" else -self.product())
        return self.built(first, sp.Add, *terms) if terms[1:] else terms[0]

    def product(self) -> Expr:
        first, factors = self.next, [self.signed()]
        depth = self.depth
        while operator := self.take("*", "/", "%"):
            if operator.text == "%":
                self.depth += 1  # a chain of remainders nests without brackets
                modulo = FUNCTIONS["mod"][0]
                factors = [self.built(operator, modulo, sp.Mul(*factors), self.signed())]
            elif operator.text == "/":
                factors.append(self.built(operator, sp.Pow, self.signed(), -1))
            else:
                factors.append(self.signed())
        self.depth = depth
        if sum(bits(factor) for factor in factors if factor.is_number) > 16 * MAX_DIGITS:
            self.fail(limits.LARGE_NUMBER, first)
        return self.built(first, sp.Mul, *factors) if factors[1:] else factors[0]

    def signed(self) -> Expr:
        with self.nested():
            if sign := self.take("+", "-"):
                return self.signed() if sign.text == "+" else -self.signed()
            base = self.atom()
            operator = self.take("**", "^")
            return self.built(operator, limits.power, base, self.signed()) if operator else base

    def atom(self) -> Expr:
        token = self.next
        if self.take("("):
            inner = self.sum()
            self.expect(")")
            return inner
        if token.kind in ("operator", "end"):
            self.unexpected("a value")
        self.index += 1
        if token.kind == "number":
            return self.built(token, sp.Rational, *Fraction(token.text).as_integer_ratio())
        if token.kind == "derivative":
            if self.derivative is not None and self.derivative.text != token.text:
                self.fail("Write the equation of one variable on each line.", token)
            self.derivative = token
            return self.rate
        if self.take("("):
            return self.call(token)
        if token.text in CONSTANTS:
            return CONSTANTS[token.text]
        if token.text.lower() in ("nan", "inf"):
            self.fail("NaN and infinity are not allowed.", token)
        return self.symbol(token)

    def symbol(self, token: _Token) -> Expr:
        self.names.setdefault(token.text, token.position)
        return sp.Symbol(token.text, real=True)

    def call(self, token: _Token) -> Expr:
        name = token.text
        if name == "Piecewise":
            piecewise = partial(sp.Piecewise, evaluate=False)
            return self.built(token, piecewise, *self.arguments(self.branch))
        if self.derivative is not None and name == self.derivative.text and self.take("t"):
            self.expect(")")
            return self.symbol(token)
        if name in self.inputs:
            count = self.inputs[name] if isinstance(self.inputs, Mapping) else 1
            function, counts = sp.Function(name, real=True), range(count, count + 1)
        elif name in FUNCTIONS:
            function, counts = FUNCTIONS[name]
        else:
            hint = suggestion(name, [*FUNCTIONS, "Piecewise", *self.inputs])
            hint = hint or " Write a product with '*', or bind a signal with inputs=."
            self.fail(f"Unknown function {name!r}.{hint}", token)
        args = self.arguments(lambda: self.argument(name))
        if len(args) not in counts:
            wanted = f"{counts[0]} to {counts[-1]}" if counts[1:] else counts[0]
            self.fail(f"{name} takes {wanted} argument(s), not {len(args)}.", token)
        return self.built(token, function, *args)

    def arguments(self, item: Callable[[], Expr]) -> list[Expr]:
        items = [item()]
        while self.take(","):
            items.append(item())
        self.expect(")")
        return items

    def argument(self, function: str) -> Expr:
        keyword = {"square": "duty", "sawtooth": "width"}.get(function)
        following = [token.text for token in self.tokens[self.index - 1 : self.index + 2]]
        if following == [",", keyword, "="]:
            self.index += 2
        return self.sum()

    def branch(self) -> tuple[Expr, Expr]:
        self.expect("(")
        value = self.sum()
        self.expect(",")
        condition = self.condition()
        self.expect(")")
        return value, condition

    def condition(self) -> Expr:
        either = [[self.comparison()]]
        while operator := self.take("&", "and", "|", "or"):
            if operator.text in ("|", "or"):
                either.append([])
            either[-1].append(self.comparison())
        return sp.Or(*(sp.And(*both) for both in either))

    def comparison(self) -> Expr:
        if self.take("True"):
            return sp.true
        if self.opens_condition():
            with self.nested():
                self.expect("(")
                inner = self.condition()
                self.expect(")")
            return inner
        left, links = self.sum(), []
        while operator := self.take(*_COMPARISONS):
            right = self.sum()
            is_fixed = not (left.free_symbols or right.free_symbols)
            if is_fixed and not (left.is_Rational and right.is_Rational):  # sympy can loop on it
                self.fail("This compares two constants. Make one of them a parameter.", operator)
            links.append(_COMPARISONS[operator.text](left, right, evaluate=is_fixed))
            left = right
        if not links:
            self.unexpected("a comparison such as '<'")
        return sp.And(*links)

    def opens_condition(self) -> bool:
        """Whether a bracket opens here that holds a condition rather than a value."""
        depth, inner = 0, MAX_LENGTH  # brackets deeper than `inner` belong to another Piecewise
        for token in self.tokens[self.index :]:
            depth += (token.text == "(") - (token.text == ")")
            if depth <= 0:
                return False
            if token.text == "Piecewise":
                inner = min(inner, depth)
            elif token.text == ")" and depth <= inner:
                inner = MAX_LENGTH
            elif depth <= inner and token.text in (*_COMPARISONS, "True"):
                return True
        return False
