import math
from fractions import Fraction

import numpy as np
import pytest

import circlemaps as cm
from circlemaps.balls.ball_arithmetic import Indeterminate, precision
from circlemaps.balls.exact_ranges import EVERYTHING, bounds
from circlemaps.engine.expressions.ranges import value_of
from circlemaps.model.equation import TIME

SIGNALS = {
    "H": cm.Signal([1.5, -2, 0.25, 3], dt=1, start=-2),
    "L": cm.Signal([1.5, -2, 0.25, 3, 1], dt=1, start=-2, interpolation="linear"),
}


def parsed(text):
    inputs = {name: signal for name, signal in SIGNALS.items() if f"{name}(" in text}
    return cm.Model(f"dV/dt = {text}", inputs=inputs)._equation.rate, list(inputs.values())


@pytest.mark.parametrize(
    "text",
    [
        "sin(3*t)", "cos(2*pi*t + 1)", "tan(t/2)", "exp(-t**2)", "log(3 + t)", "sqrt(2 + t)",
        "(3 + t)**(-1/3)", "2**t", "t**3", "1/(3 + t)**2", "tanh(t)", "sinh(t)", "cosh(t)",
        "sech(t)", "atan(t)", "asin(t/2)", "acos(t/2)", "erf(t)", "abs(t)", "max(t, 1/2)",
        "floor(t)", "frac(t)", "square(5*t)", "sawtooth(3*t, 1/2)", "H(t)", "L(t)",
    ],
)  # fmt: skip
def test_bounds_hold_the_values_and_are_tight_at_a_point(text):
    expr, signals = parsed(text)
    with precision(128):
        for lo, hi in np.sort(np.random.default_rng(1).uniform(-2, 2, (20, 2))):
            values = value_of(expr, {TIME: np.linspace(lo, hi, 50)}, signals)
            low, high = bounds(expr, {TIME: (Fraction(lo), Fraction(hi))}, signals)
            assert low <= values.min() + 1e-14
            assert high >= values.max() - 1e-14
            at_point = bounds(expr, {TIME: (Fraction(lo),) * 2}, signals)
            assert np.array(at_point, float) == pytest.approx(values[0], abs=1e-14)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("3*t**2", (0, math.inf)),
        ("2.1 + 2.1*sin(t)", (0, Fraction(21, 5))),
        ("exp(t)", (0, math.inf)),
        ("1/(1 + t**2)", (0, 1)),
        ("tanh(t)*frac(t)", (-1, 1)),
    ],
)
def test_the_whole_line(text, expected):
    with precision(128):
        assert bounds(parsed(text)[0], {TIME: EVERYTHING}) == expected


@pytest.mark.parametrize("text", ["1/t", "log(t)", "sqrt(t)", "asin(2*t)"])
def test_no_value_gives_no_bounds(text):
    with precision(128), pytest.raises(Indeterminate):
        bounds(parsed(text)[0], {TIME: (Fraction(-1), Fraction(1))})
