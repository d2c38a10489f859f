"""Right-hand sides and their derivatives, against sympy."""

import numpy as np
import pytest
import sympy as sp

import circlemaps as cm

x, y, k = sp.symbols("x y k")


@pytest.mark.parametrize(
    ("text", "zero"),
    [
        ("x/(1 - exp(x))", 0),
        ("(x + 40)/10/(1 - exp(-(x + 40)/10))", -40),
        ("32*(13 - x)/100/(exp((13 - x)/4) - 1)", 13),
        ("k*x*(5 - 7*exp(k*x/3))/(1 - exp(k*x/3))", 0),
        ("(x - k)/(3*exp((x - k)/k) - 3)", 2),
        ("(exp(k*x) - 1)/x", 0),
        ("(x/(1 - exp(-x)))**2", 0),
        ("x/(exp(x) - exp(-x))", 0),
        ("sin(3*x)/x + x/sinh(x) + x/tanh(x) + tan(x)/x", 0),
        ("sin(x)/(exp(2*x) - 1)", 0),
        ("(1 - cos(x))/x**2 + (cosh(x) - 1)/x", 0),
        ("log(x)/(x - 1)", 1),
    ],
)
def test_removable_singularities(text, zero):
    field = cm.vector_field(cm.Model(f"dx/dt = {text}", "9*k", None, params={"k": 2}))
    expr = sp.sympify(text).subs(k, 2)
    for offset in (0, 1e-12, -1e-6, 0.01, -0.031, 0.032, 0.3):
        point = sp.Rational(zero + offset) + sp.Rational(1, 10**30)
        value, slope = (float(e.subs(x, point).evalf(30, maxn=300)) for e in (expr, expr.diff(x)))
        assert field([zero + offset])[0] == pytest.approx(value, rel=1e-11, abs=1e-14)
        assert field.jacobian([zero + offset])[0, 0] == pytest.approx(slope, rel=1e-8, abs=1e-9)


def test_a_true_pole_stays():
    field = cm.vector_field(cm.Model("dx/dt = (x + 1)/(1 - exp(x)) + x/sin(x)^2"))
    assert not np.isfinite(field([0])[0])


def test_the_jacobian():
    rates = [
        "x**k*tanh(y) + Max(x, y)/(1 + exp(-x))",
        "sqrt(x)*cos(k*y) - Abs(x - y)*erf(y)/cosh(x)",
    ]
    model = cm.Model([f"dx/dt = {rates[0]}", f"dy/dt = {rates[1]}"], params={"k": 1.5})
    real = {name: sp.Symbol(name, real=True) for name in "xyk"}
    matrix = sp.Matrix([sp.sympify(rate, real) for rate in rates]).jacobian(list(real.values()))
    states = [[0.3, 0.9], [1.2, -0.4]]
    expected = [matrix.subs(zip(real.values(), [*state, 1.5], strict=True)) for state in states]
    found = cm.vector_field(model).jacobian(states, by=["x", "y", "k"])
    assert found == pytest.approx(np.array([m.tolist() for m in expected], dtype=float), rel=1e-12)


def test_subexpressions_and_arrays_of_parameters():
    field = cm.vector_field(cm.models.morris_lecar(v1=[0, 18]))
    assert field.evaluate("2*m_inf", [18, 0]) == pytest.approx([1 + np.tanh(1), 1])
    with pytest.raises(cm.InputError, match="Did you mean 'm_inf'"):
        field.evaluate("minf", [0, 0])
    with pytest.raises(cm.InputError, match="last axis"):
        field([0, 0, 0])
