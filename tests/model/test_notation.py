"""Equations as people paste them."""

import math

import mpmath
import numpy as np
import pytest
import sympy as sp

import circlemaps as cm

V, t, w = sp.symbols("V t w")


@pytest.mark.parametrize(
    "text",
    [
        "dV/dt = \u2013V² + 2\u22c5sin(2\u2217π\u00d7t)",
        "V\u2032 = \u2014V^2 + 2*sin(2*pi*t);",
        "V\u2019(t) = -V(t)² + 2*np.sin(2*math.pi*t) ;",
        "dV(t)/dt = -V(t)**2 + 2*numpy.sin(2*sympy.pi*t)",
        "-V(t)**2 + 2*sp.sin(2*sp.pi*t) = dV(t) / dt",
        "V'[t] == -V[t]^2 + 2*Sin[2*Pi*t]",
        "dV/dt = -np.square(V) + √4*sin(2*pi*t)\u200b",
        "dV/dt = -np.power(V, 2) + sin(2*pi*t)\u00f72⁻¹",
    ],
)
def test_one_equation_in_many_hands(text):
    assert cm.Model(text).rhs == 2 * sp.sin(2 * sp.pi * t) - V**2


def test_several_variables():
    model = cm.Model(
        "dV(t)/dt = 2 - w(t);\nw\u2032(t) = V[t] - sin²(t);", reset="V = 0; w \u2013= 1;"
    )
    assert model.equations == {"V": 2 - w, "w": V - sp.sin(t) ** 2}
    assert model.resets == {"V": 0, "w": w - 1}


def test_pasted_text_can_be_proved_about():
    phi = cm.spike_map(
        "V\u2032(t) = \u2013V + a² + 2*Sin[2*Pi*t];", params={"a": "√2"}, engine="numpy"
    )
    assert str(cm.rotation_number(phi, prove=True).locking) == "3:2"


@pytest.mark.parametrize("name", ["Pi", "heav", "exprel", "np", "Sin", "σ²", "log10"])
def test_a_name_that_the_user_binds_keeps_its_meaning(name):
    assert cm.Model(f"dV/dt = {name} - V", params={name: 2}).rhs == sp.Symbol(name) - V
    assert cm.Model(f"dV/dt = {name} - V; {name} = 2").rhs == 2 - V
    assert cm.Model(f"dV/dt = {name}(V); {name}(x) = 2 - x").rhs == 2 - V
    assert cm.Model(f"dV/dt = f(V); f({name}) = 2 - {name}").rhs == 2 - V
    assert cm.Model(f"dV/dt = {name}; d{name}/dt = 1").rhs == sp.Symbol(name)
    driven = cm.spike_map(f"dV/dt = {name}(t)", inputs={name: cm.Signal([4], dt=9)}, engine="numpy")
    assert driven(0) == pytest.approx(0.25)
    f = cm.circle_map(f"x + {name}", params={name: 0.25}, engine="numpy")
    assert cm.rotation_number(f, prove=True).certificate.statement.claim["lower"] == "1/4"


def test_a_quotient_of_an_input_is_not_a_derivative():
    inputs = {"dose": cm.Signal([4], dt=9)}
    phi = cm.spike_map("dV/dt = dose(t)/dt", params={"dt": 2}, inputs=inputs, engine="numpy")
    assert phi(0) == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("text", "hint"),
    [
        ("V'' = -V", "second derivative"),
        ("dV/dt = sin⁻¹(t)", "inverse"),
        ("dV/dt = V(t - 1)", "no delays"),
        ("dV/dt = 2*[1 - V]", "Square brackets"),
        ("dV/dt = pi(1 - V)", "Write a product"),
        ("dV/dt = np.max(V, 0)", "Unknown function 'np.max'"),
        ("dV/dt = np.tau", "Unknown constant"),
        ("dV/dt = V²^2", "needs brackets"),
        ("dV/dt = ArcTan[1, V]", "takes 1 argument"),
    ],
)
def test_what_is_still_refused(text, hint):
    with pytest.raises(cm.ParseError, match=hint):
        cm.Model(text)


TRUE = {
    "expm1": mpmath.expm1,
    "log1p": mpmath.log1p,
    "exprel": lambda u: mpmath.expm1(u) / u if u else 1,
}
ARGUMENTS = [0, 1e-200, 1e-17, -3e-16, 1e-9, -1e-5, 0.1, 0.11, -0.9, 3, 500]


@pytest.mark.parametrize("engine", ["numpy", "compiled"])
@pytest.mark.parametrize("name", TRUE)
def test_no_digits_are_lost_near_zero(name, engine):
    f = cm.circle_map(f"x + {name}(a*cos(2*pi*x))", params={"a": 0.1}, engine=engine)
    with mpmath.workdps(150):
        for u in ARGUMENTS[: -2 if name == "log1p" else -1]:
            true = TRUE[name](mpmath.mpf(str(u)))
            assert f.at(a=u)(0) == pytest.approx(float(true), rel=2e-15, abs=0)
            if u:
                assert abs(f.at(a=u)(0, digits=120) - true) <= 1e-119 * abs(true)


@pytest.mark.parametrize(
    ("rate", "true"),
    [
        ("2 + expm1(V)", lambda v: 2 + mpmath.expm1(v)),
        ("1 + log1p(V)", lambda v: 1 + mpmath.log1p(v)),
        ("1/exprel(V - 1/2)", lambda v: 1 / TRUE["exprel"](v - 0.5)),
        ("2 + atan2(1, V - 1/2)", lambda v: 2 + mpmath.atan2(1, v - 0.5)),
        ("1 + heav(V - 1/2)", lambda v: 1 + (v >= 0.5)),
    ],
)
def test_the_new_functions_in_every_engine(rate, true):
    phi = cm.spike_map(f"dV/dt = {rate}", engine="numpy")
    with mpmath.workdps(40):
        time = mpmath.quad(lambda v: 1 / mpmath.mpf(true(v)), [0, 0.5, 1])
        assert phi(0) == pytest.approx(float(time), rel=1e-13)
        assert abs(phi(0, digits=30) - time) < 1e-29
    system = cm.Model(f"dV/dt = {rate} + w; dw/dt = -w")
    first = cm.simulate(system, duration=1.5, engine="numpy")[0][0]
    assert first == pytest.approx(float(time), rel=1e-7)
    if "exprel" in rate:
        with pytest.raises(cm.Error, match="do not cover exprel"):
            phi.enclose(0)
    else:
        assert float(phi.enclose(0)) == pytest.approx(float(time), rel=1e-15)


def test_atan2_in_every_quadrant_and_on_every_axis():
    y, x = (a.ravel() for a in np.meshgrid(*2 * [[-2, -1e-12, 0, 1e-12, 3]]))
    y, x = y[(x != 0) | (y != 0)], x[(x != 0) | (y != 0)]
    f = cm.circle_map("x + atan2(a, b)", params={"a": y, "b": x}, engine="numpy")
    np.testing.assert_allclose(f(0), np.arctan2(y, x), rtol=1e-15)
    assert cm.circle_map("x + atan2(0, -1) + atan2(-1, 0)", engine="numpy")(0) == math.pi / 2
