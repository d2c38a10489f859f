"""Piecewise drives, reduced and frozen, against numpy's and scipy's own functions."""

import math

import numpy as np
import pytest
import sympy as sp
from scipy.signal import sawtooth, square

import circlemaps as cm
from circlemaps.model.equation import TIME
from circlemaps.model.pieces import Pieces

TIMES = np.random.default_rng(0).uniform(-8, 8, 200)
SAMPLES = [3.0, -1.0, 4.0, 3.0]
PRIMITIVES = {
    "Step": lambda u: int(u >= 0),
    "Magnitude": abs,
    "Select": lambda flag, a, b: a if flag else b,
    "Knot": lambda _, k: 1 + k / 2,
    "Level": lambda _, k: SAMPLES[k],
    "Incline": lambda _, k: 2 * (SAMPLES[k + 1] - SAMPLES[k]),
}
SWITCHES = {"step": PRIMITIVES["Step"], "floor": math.floor, "stretch": lambda u: int(2 * (u - 1))}


def frozen(drive, **arguments):
    """The drive at `TIMES`, worked out switch by switch; and the switches."""
    model, pieces = cm.Model(f"dV/dt = {drive}", **arguments), Pieces()
    smooth = pieces.freeze(model._equation.rate)
    symbols = [TIME, *model._equation.parameters]
    rows = [[time, *model.params.values()] for time in TIMES]
    for switch in pieces.switches:
        argument = sp.lambdify(symbols, switch.argument, [PRIMITIVES, "math"])
        rows = [[*row, SWITCHES[switch.kind](argument(*row))] for row in rows]
        symbols = [*symbols, switch.symbol]
    value = sp.lambdify(symbols, smooth, [PRIMITIVES, "math"])
    return [value(*row) for row in rows], pieces.switches


@pytest.mark.parametrize(
    ("drive", "expected"),
    [
        ("square(t)", square),
        ("square(1 - 2*t, 0.2)", lambda t: square(1 - 2 * t, 0.2)),
        ("sawtooth(t)", sawtooth),
        ("sawtooth(t, 0)", lambda t: sawtooth(t, 0)),
        ("sawtooth(t, width=0.3)", lambda t: sawtooth(t, 0.3)),
        ("t % 3 + mod(t, -2)", lambda t: t % 3 + t % -2),
        ("floor(t) + 2*ceiling(t/3) + frac(t)", lambda t: t + 2 * np.ceil(t / 3)),
        ("abs(t - 1) + sign(t)", lambda t: abs(t - 1) + np.sign(t)),
        ("max(t, 1) + min(t, 2)", lambda t: np.maximum(t, 1) + np.minimum(t, 2)),
        ("abs(sin(t))", lambda t: abs(np.sin(t))),
        ("max(0.3, cos(2*t + 1))", lambda t: np.maximum(0.3, np.cos(2 * t + 1))),
        ("Heaviside(t - 1)*exp(-t)", lambda t: (t >= 1) * np.exp(-t)),
        ("Piecewise((1, t < 1), (t, t >= 1))", lambda t: np.maximum(1, t)),
        (
            "Piecewise((1, -1 < t <= 2), (t, (t > 5) | (t < -6 and t >= -7)), (3, True))",
            lambda t: np.select([abs(t - 0.5) < 1.5, (t > 5) | (abs(t + 6.5) < 0.5)], [1, t], 3),
        ),
    ],
)
def test_switches_known_in_advance(drive, expected):
    values, switches = frozen(drive)
    assert values == pytest.approx(expected(TIMES))
    assert all(switch.slope is not None for switch in switches)


@pytest.mark.parametrize("b", [-2, 0, 0.5, 2])
@pytest.mark.parametrize("a", [-1, 0, 1])
@pytest.mark.parametrize("wave", ["sin", "cos"])
def test_the_arc_on_which_a_sinusoid_is_positive(wave, a, b):
    expected = a + b * getattr(np, wave)(1 - 2 * TIMES) >= 0
    for offset, params in (("a", {"a": a, "b": b}), (a, {"b": b})):
        values, _ = frozen(f"Heaviside({offset} + b*{wave}(1 - 2*t))", params=params)
        assert values == expected.tolist()


def test_a_curved_switch_has_to_be_searched_for():
    values, (switch,) = frozen("abs(t^2 - 2)")
    assert values == pytest.approx(abs(TIMES**2 - 2))
    assert switch.slope is None


def test_the_longest_piecewise():
    text = "Piecewise(" + "".join(f"({k}, t < {k})," for k in range(99)) + "(0, True))"
    pieces = Pieces()
    pieces.freeze(cm.Model(f"dV/dt = {text}")._equation.rate)
    assert len(pieces.switches) == 99


@pytest.mark.parametrize("sign", [1, -1])
def test_a_repeating_signal(sign):
    within = 1 + (sign * TIMES - 1) % 1.5
    knots = 1 + np.arange(4) / 2
    held = np.take(SAMPLES, np.searchsorted(knots, within) - 1)
    for interpolation, expected in (("hold", held), ("linear", np.interp(within, knots, SAMPLES))):
        signal = cm.Signal(SAMPLES, dt=0.5, start=1, interpolation=interpolation)
        values, _ = frozen(f"I({sign}*t)", inputs={"I": signal}, period=1.5)
        assert values == pytest.approx(expected)
