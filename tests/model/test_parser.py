"""The equation language: what it means, and what it refuses."""

import builtins
import re

import pytest
import sympy as sp

import circlemaps as cm

V, t = sp.symbols("V t")


def rhs(text, **params):
    return cm.Model(f"dV/dt = {text}", params=params).rhs


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 - 2 - 3*V", -1 - 3 * V),
        ("V/2/4", V / 8),
        ("-V^2", -(V**2)),
        ("2^3^2", 512),
        ("2**-1*V", V / 2),
        ("2.1 + .5e1 + 1.E-2", sp.Rational(711, 100)),
        ("−V + 2·sin(2×π*t)", 2 * sp.sin(2 * sp.pi * t) - V),
        ("ln(t) + sqrt(V)", sp.log(t) + sp.sqrt(V)),
        ("-V(t) + 1", 1 - V),
        ("square(t, duty=0.25)", cm.square(t, sp.Rational(1, 4))),
        ("exp(-t*log(2)/0.0001)", sp.exp(-10000 * t * sp.log(2))),
    ],
)
def test_meaning(text, expected):
    assert rhs(text) == expected


@pytest.mark.parametrize(
    "text", ["2*dV/dt = 4 - 2*V", "V' = 2 - V", "dV / dt + V = 2", "3*(dV/dt + V) = 6", "2-V = V'"]
)
def test_the_equation_is_solved_for_its_derivative(text):
    assert cm.Model(text).rhs == 2 - V


@pytest.mark.parametrize(
    "name", ["I", "E", "S", "N", "O", "e", "gamma", "beta", "lambda", "zoo", "τ", "t0", "p1", "k0"]
)
def test_names_that_python_or_sympy_reserve_are_ordinary(name):
    assert rhs(f"{name}^2 - V", **{name: 2}) == sp.Symbol(name) ** 2 - V


@pytest.mark.parametrize(
    ("marked", "message"),
    [
        ("dV/dt = -V + ▸* 2", "expected a value"),
        ("dV/dt = 2▸V", "Write a product with '*'"),
        ("dV/dt = sin(t▸", "expected ')'"),
        ("dV/dt = 1 ▸$ 2", "unexpected character"),
        ("dV/dt = ▸sinn(t)", "Did you mean 'sin'?"),
        ("dV/dt = 1 - ▸v", "Did you mean 'V'?"),
        ("dV/dt = 1 - ▸PI", "Did you mean 'pi'?"),
        ("dV/dt = ▸e^t", "exp(...)"),
        ("dV/dt = ▸sin(t, 2)", "takes 1 argument"),
        ("dV/dt = ▸NaN", "NaN"),
        ("dV/dt = 1 + ▸dw/dt", "one variable"),
        ("▸dV/dt^2 = 1", "linear in its derivative"),
        ("▸-V + 1", "dV/dt = ..."),
        ("dV/dt = " + "V + " * 40 + "▸?", "unexpected character"),
    ],
)
def test_the_caret_is_under_the_fault(marked, message):
    with pytest.raises(cm.InputError, match=re.escape(message)) as error:
        cm.Model(marked.replace("▸", ""))
    *_, shown, caret = str(error.value).splitlines()
    assert shown[caret.index("^") :] == marked.partition("▸")[2]


@pytest.mark.parametrize(
    "text",
    ["V/0", "0/0", "log(0)", "sqrt(-1)", "(-8)^(1/3)", "asin(2)", "tan(pi/2)", "t % 0",
     "1/floor(0.5)", "1/sawtooth(pi)", "sqrt(square(4))"],
)  # fmt: skip
def test_parts_without_a_real_value(text):
    with pytest.raises(cm.ParseError, match="no finite real value"):
        rhs(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("9**9**9", "exponent"),
        ("2^(V + 1e9)", "exponent"),
        ("(V^9999)^9999", "exponent"),
        ("exp(1e9*log(2))", "exponent"),
        ("exp(1e9*log(2*V))", "exponent"),
        ("exp(1)^(1e9*log(2))", "exponent"),
        ("exp(V)^(1e9*log(2)/V)", "exponent"),
        ("1e999999999", "exponent"),
        ("exp(exp(exp(exp(9))))", "too large"),
        ("10^300*10^300", "too large"),
        ("sqrt(1." + "7" * 500 + ")", "too many digits"),
        ("V+" * 5000 + "V", "too long"),
        ("(" * 50 + "V" + ")" * 50, "nested"),
        ("-" * 5000 + "V", "nested"),
        ("t" + "%2" * 1000, "nested"),
        ("sign(" * 30 + "t" + ")" * 30, "parts"),
        ("Piecewise(" + "".join(f"({k},t<{k})," for k in range(100)) + "(0,True))", "branches"),
    ],
    ids=lambda value: value[:24],
)
def test_limits(text, message):
    with pytest.raises(cm.InputError, match=message):
        rhs(text)


@pytest.mark.parametrize(
    "text", ["open('f')", "V.real", "eval(V)", "[V][0]", "lambda: 1", "V if t else 1", "1; 2"]
)
def test_python_is_not_the_language(text):
    with pytest.raises(cm.ParseError):
        rhs(text)


def test_text_is_never_evaluated(monkeypatch):
    text = "dV/dt = -V + {0}*square(t) + Piecewise(({0}, t < 1), (2.5, True))"
    cm.Model(text.format("warm"), params={"warm": "sqrt(3)"})  # sympy imports on first use
    calls = []
    with monkeypatch.context() as patch:
        for name in ("eval", "exec", "compile"):
            patch.setattr(builtins, name, lambda *args, **_: calls.append(args))
        cm.Model(text.format("fresh"), threshold="1 + fresh", params={"fresh": "sqrt(2)"})
    assert not calls
