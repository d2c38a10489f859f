"""Closed forms, checked by substitution in their equations."""

import random

import pytest
import sympy as sp

import circlemaps as cm
from circlemaps.model import exponential_sums
from circlemaps.model.closed_form import closed_form
from circlemaps.model.equation import START_TIME, START_VOLTAGE, TIME, VOLTAGE
from circlemaps.model.pieces import Pieces


def equation(rate, **arguments):
    params = {name: 1 for name in "abc" if sp.Symbol(name) in sp.sympify(rate).free_symbols}
    return cm.Model(f"dV/dt = {rate}", params=params, **arguments)._equation


def assert_vanishes(expr):
    draw = random.Random(0)
    for _ in range(6):
        point = {
            symbol: sp.Integer(draw.randint(0, 1))
            if symbol.name.startswith("k")
            else sp.Rational(draw.randint(1, 2000), 997)
            for symbol in sorted(expr.free_symbols, key=str)
        }
        assert abs(expr.xreplace(point).evalf(40, maxn=60)) < 1e-25


@pytest.mark.parametrize(
    "rate",
    [
        "a",
        "-V + a + b*sin(2*pi*t)",
        "(a - V + cos(b*t + 1))/c",
        "a + b*cos(2*pi*t) + t^2",
        "-V + sin(t)^3*cos(2*t) + sin(-a*t)*sin(b*t)",
        "-a*V + t^2*exp(-b*t)*sin(3*t + c)",
        "-V + (1 + t)*exp(-t)",
        "-V + exp(-t)*cos(t)",
        "V + 2^t + cosh(t) + sinh(a*t)",
        "-V + a*square(t) + sawtooth(2*t, 1/3)",
        "-V*(2 + square(t)) + abs(sin(t))",
        "-V + Heaviside(t - 1)*(t - 1)*exp(1 - t)",
        "Piecewise((1 - V, t < 1), (sin(t) - 2*V, True))",
    ],
)
def test_the_flow_solves_its_equation(rate):
    given = equation(rate)
    flow = closed_form(given).expression()
    assert_vanishes(flow.diff(TIME) - Pieces().freeze(given.rate).xreplace({VOLTAGE: flow}))
    assert_vanishes(flow.xreplace({TIME: START_TIME}) - START_VOLTAGE)


@pytest.mark.slow
def test_the_threshold_and_its_derivative():
    given = equation("2 - V", threshold="2 + t*exp(-t)*sin(2*t + 1)^2")
    threshold = closed_form(given).threshold
    assert_vanishes(exponential_sums.as_expression(threshold, TIME) - given.threshold)
    slope = exponential_sums.as_expression(exponential_sums.differentiated(threshold), TIME)
    assert_vanishes(slope - given.threshold.diff(TIME))


@pytest.mark.parametrize(
    "rate",
    ["V^2 + 1", "V*(V + 1)", "abs(V)", "V*sin(t)", "-V + exp(sin(t))", "-V + sin(t^2)", "-V + 1/t",
     "-V + (-2)^t", "-V + t^50", "-V + abs(t^2 - 2)", "(sin(t) + sin(pi*t) + sin(a*t))^16"],
)  # fmt: skip
def test_equations_without_one(rate):
    assert closed_form(equation(rate)) is None
