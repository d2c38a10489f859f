"""Detecting the period of a drive."""

import math

import pytest
import sympy as sp

import circlemaps as cm
from circlemaps.model.period import common_period, component_periods


def components(drive, **arguments):
    return component_periods(cm.Model(f"dV/dt = -V + {drive}", **arguments)._equation.drives)


def period(drive, **arguments):
    model = cm.Model(f"dV/dt = -V + {drive}", **arguments)
    return common_period(component_periods(model._equation.drives), model._params.exact_scalars())


@pytest.mark.parametrize(
    ("drive", "expected"),
    [
        ("sin(2*pi*t)", 1),
        ("cos(1 - 3*t)", 2 * sp.pi / 3),
        ("sin(2*pi*(t + 1)/3)", 3),
        ("sin(2*t) + cos(3*t)", 2 * sp.pi),
        ("sin(2*pi*t/0.4) + square(2*pi*t/0.6)", sp.Rational(6, 5)),
        ("sin(sqrt(2)*t) + sin(sqrt(8)*t)", sp.sqrt(2) * sp.pi),
        ("sin(t)^2", sp.pi),
        ("abs(sin(t))", sp.pi),
        ("sin(t)*cos(t)", sp.pi),
        ("square(2*t)*sin(t)^2", sp.pi),
        ("max(0, sin(t))", 2 * sp.pi),
        ("V*exp(cos(t + sin(2*t)))", 2 * sp.pi),
        ("sin(V + t)", 2 * sp.pi),
        ("t - 3*floor(t/3)", 3),
        ("mod(floor(t), 2)", 2),
        ("Piecewise((1, t % 5 < 1), (0, True))", 5),
    ],
)
def test_the_least_period(drive, expected):
    assert period(drive) == expected


@pytest.mark.parametrize(
    "drive", ["t", "t*sin(t)", "sin(t^2)", "sin(V*t)", "Heaviside(t - 1)", "floor(t)", "exp(-t)"]
)
def test_aperiodic_drives(drive):
    assert components(drive) is None


def test_a_constant_drive_has_no_components():
    assert components("2 + sin(1)") == ()


@pytest.mark.parametrize("other", ["sqrt(2)", "1.4142135623730951"])
def test_quasiperiodic_drives(other):
    assert len(components(f"sin(t) + sin({other}*t)")) == 2
    assert period(f"sin(t) + sin({other}*t)") is None


@pytest.mark.parametrize(("value", "expected"), [(1.5, 3), (-1.5, 3), ("sqrt(2)", None)])
def test_periods_that_are_parameters(value, expected):
    assert period("sin(2*pi*t) + square(2*pi*t/T)", params={"T": value}) == expected


def test_the_period_is_positive_and_a_zero_frequency_has_none():
    assert period("sin(w*t)", params={"w": -2}) == sp.pi
    assert period("sin(abs(w)*t)", params={"w": -2}) == sp.pi
    assert period("sin(w*t) + cos(t)", params={"w": 0}) == 2 * sp.pi


def test_threshold_and_reset_count():
    assert period("2", threshold="2 + sin(pi*t)", reset="sin(2*pi*t/3)") == 6


def test_a_signal_repeats_only_with_a_stated_period():
    inputs = {"I": cm.Signal([1, 2, 3], dt=0.5)}
    assert components("I(t)", inputs=inputs) is None
    assert period("I(t)", inputs=inputs, period=1.5) == sp.Rational(3, 2)


def test_frequencies_that_miss_a_ratio_by_rounding_are_pointed_out():
    w, equation = 2 * math.pi * 10, "dV/dt = 20 - V + sin(a*t) + sin(b*t)"
    phi = cm.spike_map(equation, params={"a": w, "b": 3 * w}, engine="numpy")
    with pytest.raises(cm.InputError, match=r"ratio 1:3.*period=0\.1,"):
        cm.rotation_number(phi)
    assert cm.spike_map(equation, params=phi.params, period=0.1, engine="numpy").period == 0.1
    with pytest.raises(cm.InputError, match="If it has a period"):
        cm.rotation_number(phi.at(b=math.sqrt(2) * w))
