"""Equilibria, against formulas."""

import math
import pickle

import numpy as np
import pytest
from scipy.optimize import brentq

import circlemaps as cm


def test_morris_lecar_rests_where_its_steady_current_is_the_bias():
    def excess(v):
        m, w = (1 + np.tanh((v + 1.2) / 18)) / 2, (1 + np.tanh((v - 12) / 17.4)) / 2
        return 4.4 * m * (v - 120) + 8 * w * (v + 84) + 2 * (v + 60) - 37.3

    expected = [brentq(excess, *ends) for ends in ((-60, -31), (-31, -10), (-10, 40))]
    found = cm.equilibria(cm.models.morris_lecar(1, noise=0.1))
    assert [x["v"] for x in found] == pytest.approx(expected, rel=1e-10)
    kinds = [(x.kind, x.stable) for x in found]
    assert kinds == [("node", True), ("saddle", False), ("focus", False)]
    assert len(cm.equilibria(cm.models.morris_lecar(1), within={"v": (-30, 0)})) == 1


def test_the_linearised_frequency_of_type_two():
    (rest,) = cm.equilibria(cm.models.morris_lecar(2))
    assert rest.frequency == pytest.approx(0.00712231, rel=1e-6)
    assert repr(pickle.loads(pickle.dumps(rest))).startswith("Equilibrium(stable focus at v = ")
    assert not rest.state.flags.writeable


def test_roots_far_from_the_threshold_and_the_start_are_found():
    lorenz = cm.Model(
        "dx/dt = 10*(y - x); dy/dt = 28*x - y - x*z; dz/dt = x*y - 8/3*z",
        reset=None,
        initial=[1, 1, 1],
    )
    r = math.sqrt(72)
    found = [x.state for x in cm.equilibria(lorenz)]
    np.testing.assert_allclose(found, [[-r, -r, 27], [0, 0, 0], [r, r, 27]], atol=1e-10)


def test_a_voltage_that_is_reset_cannot_rest_above_its_threshold():
    leaky = cm.Model("dV/dt = I - V", params={"I": 0.5})
    assert [x["V"] for x in cm.equilibria(leaky)] == [0.5]
    assert cm.equilibria(leaky.at(I=2)) == ()


@pytest.mark.parametrize(
    "text", ["dx/dt = x^2", "dx/dt = y; dy/dt = -x", "dx/dt = -x^3; dy/dt = -y"]
)
def test_stability_that_the_linearisation_leaves_open_is_not_claimed(text):
    (found,) = cm.equilibria(cm.Model(text, reset=None))
    assert (found.kind, found.stable) == ("non-hyperbolic", None)


@pytest.mark.parametrize(
    "rate", ["exp(x)", "exp(-x^2); dy/dt = -y", "1 - tanh(x)", "1/x", "x^2 + 1e-6"]
)
def test_underflow_poles_and_near_misses_are_no_roots(rate):
    assert cm.equilibria(cm.Model(f"dx/dt = {rate}", reset=None, initial=0.5)) == ()


@pytest.mark.parametrize(
    "text", ["dx/dt = y - x; dy/dt = x - y", "dx/dt = y - x; dy/dt = 0", "dx/dt = max(x, 0)"]
)
def test_a_line_of_equilibria_is_undecided(text):
    with pytest.raises(cm.UndecidedError, match="not isolated"):
        cm.equilibria(cm.Model(text, reset=None))


@pytest.mark.slow
def test_an_angle_needs_a_range():
    theta = cm.Model("dx/dt = 1 - cos(x) + (1 + cos(x))*I", "pi", "-pi", params={"I": -0.25})
    for call in (lambda: cm.equilibria(theta), lambda: cm.bifurcations(theta, {"I": (-1, 1)})):
        with pytest.raises(cm.UndecidedError, match="range for x"):
            call()
    found = [x["x"] for x in cm.equilibria(theta, {"x": (-math.pi, math.pi)})]
    assert found == pytest.approx([-2 * math.atan(0.5), 2 * math.atan(0.5)])
    pendulum = cm.Model("dx/dt = y; dy/dt = 0.5 - sin(x) - y", 3, None)
    found = [x["x"] for x in cm.phase_plane(pendulum, {"x": (0, 4)}).equilibria]
    assert found == pytest.approx([math.pi / 6, 5 * math.pi / 6])


def test_a_drive_of_no_amplitude_is_no_drive():
    assert cm.equilibria(cm.models.leaky(a=0.5, b=0))[0]["V"] == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cm.equilibria("dV/dt = -V"), "cm.Model"),
        (lambda: cm.equilibria(cm.models.leaky(a=2, b=1)), "depend on time"),
        (lambda: cm.equilibria(cm.models.izhikevich(I=[0, 1])), "one value of I"),
        (lambda: cm.equilibria(cm.models.izhikevich(), {"w": (0, 1)}), "'w'"),
        (lambda: cm.equilibria(cm.models.izhikevich(), {"v": (1, 0)}), "low < high"),
        (lambda: cm.equilibria(cm.models.izhikevich(), (-80, 0)), "within"),
        (lambda: cm.equilibria(cm.models.izhikevich(I=0))[0]["V"], "not among v, u"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(cm.InputError, match=message):
        call()
