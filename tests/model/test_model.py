"""Models from text and from sympy."""

import pickle

import numpy as np
import pytest
import sympy as sp

import circlemaps as cm

V, t, a = sp.symbols("V t a")
u = sp.Function("u")
SIGNAL = cm.Signal([1, 2, 3], dt=0.5)


@pytest.mark.parametrize(
    "equation",
    [
        -V + a + 2.1 * sp.sin(t),
        -sp.Function("V")(t) + a + 2.1 * sp.Function("sin")(t),
        sp.Eq(2 * u(t).diff(t) + 2 * u(t), 2 * a + 4.2 * sp.sin(t)),
        -sp.Symbol("V", positive=True) + sp.Symbol("a", real=True) + 2.1 * sp.sin(t),
        ["dV/dt = -V + a + 2.1*sin(t)"],
    ],
)
def test_sympy_and_text_agree(equation):
    text = cm.Model("dV/dt = -V + a + 21/10*sin(t)", params={"a": 2})
    assert cm.Model(equation, params={a: 2})._equation == text._equation


@pytest.mark.parametrize(
    "drive",
    [
        sp.E + sp.GoldenRatio * sp.Symbol("pi"),
        sp.Heaviside(t - 1) + sp.Max(t, 1) + sp.Mod(t, 2) + abs(sp.sin(t)),
        sp.Piecewise((1, (t < 1) | (t > 3)), (t, True)),
        cm.sawtooth(t, 0.3) + sp.cot(t) + sp.erfc(t),
    ],
)
def test_a_sympy_model_prints_as_text_that_makes_it_again(drive):
    model = cm.Model(drive - V, threshold=2 + sp.cos(t), refractory=0.1)
    assert cm.Model(**model._texts())._equation == model._equation
    assert model._repr_latex_().startswith("$")


@pytest.mark.parametrize(
    ("equation", "arguments", "message"),
    [
        (2, {}, "text or sympy"),
        (["dV/dt = 1", "dV/dt = 2"], {}, "more than one equation"),
        (sp.I * V, {}, "real"),
        (sp.asin(2) * V, {}, "real"),
        (sp.gamma(V), {}, "gamma cannot be used"),
        (sp.Pow(9, 9**9, evaluate=False), {}, "exponent"),
        (sp.Piecewise((1, a), (0, True)), {"params": {"a": 1}}, "comparison"),
        (sp.Eq(u(t).diff(t, 2), 1), {}, "first derivative"),
        (u(t) - V, {}, "Unknown function"),
        ("dt/dt = 1", {}, "cannot be called t"),
        ("dV/dt = Piecewise((1, t < 1))", {}, "all other times"),
        ("dV/dt = square(t, 2)", {}, "between 0 and 1"),
        ("dV/dt = a", {}, "Unknown name 'a'"),
        ("dV/dt = tua", {"params": {"tau": 1}}, "Did you mean 'tau'"),
        ("dV/dt = 1", {"params": {"a": 1}}, "'a' does not appear"),
        ("dV/dt = V", {"params": {"V": 1}}, "cannot be a parameter"),
        ("dV/dt = a", {"params": [1]}, "must be a dict"),
        ("dV/dt = a", {"params": {"a": np.nan}}, "'a' must be finite"),
        ("dV/dt = a*b", {"params": {"a": [1, 2], "b": [1, 2, 3]}}, "do not broadcast"),
        ("dV/dt = 1", {"threshold": "V"}, "threshold cannot depend on V"),
        ("dV/dt = 1", {"threshold": "1 +"}, "threshold: Syntax error"),
        ("dV/dt = 1", {"reset": 1}, "below the threshold"),
        ("dV/dt = 1", {"threshold": "sin(t)", "reset": "sin(t)"}, "below the threshold"),
        ("dV/dt = 1", {"refractory": "t"}, "refractory cannot depend on t"),
        ("dV/dt = 1", {"refractory": -1}, "negative"),
        ("dV/dt = 1", {"noise": -1}, "negative"),
        ("dV/dt = 1", {"period": 0}, "positive"),
        ("dV/dt = I(t)", {}, "inputs="),
        ("dV/dt = I(t)", {"inputs": {"I": [1, 2]}}, "must be a cm.Signal"),
        ("dV/dt = I", {"inputs": {"I": SIGNAL}}, r"as I\(t\)"),
        ("dV/dt = I(t)", {"inputs": {"I": SIGNAL}, "period": "I(1)"}, "cannot depend on I"),
        ("dV/dt = sin(t)", {"inputs": {"sin": SIGNAL}}, "name is taken"),
    ],
)
def test_bad_models(equation, arguments, message):
    with pytest.raises(cm.InputError, match=message):
        cm.Model(equation, **arguments)


def test_at_changes_a_copy():
    model = cm.Model("dV/dt = tau + self", params={"tau": 1, "self": 2})
    assert dict(model.at(self="1/3").params) == {"tau": 1, "self": sp.Rational(1, 3)}
    assert dict(model.params) == {"tau": 1, "self": 2}
    with pytest.raises(cm.InputError, match="Did you mean 'tau'"):
        model.at(tua=1)


def test_a_parameter_may_be_called_v_if_the_variable_is_not():
    model = cm.Model("du/dt = V - u", params={"V": 2})
    assert model.variable == "u"
    assert len(model._equation.rate.free_symbols) == 2


def test_pickling():
    model = cm.Model(
        "dV/dt = -V + a*I(t) + max(b, square(t)) + Piecewise((t % 2, t < 1), (abs(t), True))",
        threshold="2 + Heaviside(t - 1)",
        params={"a": [1.0, 2.0], "b": "sqrt(2)"},
        inputs={"I": SIGNAL},
        period=1.5,
    )
    copy = pickle.loads(pickle.dumps(model))
    assert (repr(copy), copy._equation, copy.rhs) == (repr(model), model._equation, model.rhs)
    assert copy.at(a=3).params["b"] == sp.sqrt(2)
    for array in (copy.params["a"], copy.inputs["I"].values, copy.inputs["I"].times):
        assert not array.flags.writeable
