"""f–I curves, against formulas and measured periods."""

import math

import numpy as np
import pytest

import circlemaps as cm

LEAKY = cm.Model("dV/dt = I - V", params={"I": 0}, refractory=0.5)


def test_the_leaky_integrator_in_any_order():
    data = cm.fi_curve(LEAKY, {"I": [2, 0.5, 1.0001, 2]})
    expected = [1 / (0.5 + math.log(I / (I - 1))) if I > 1 else 0 for I in data.I.values]  # noqa: E741
    assert data.rate.values == pytest.approx(expected, rel=1e-7)
    assert data.can_rest.values.tolist() == [False, True, False, False]


def test_resting_on_the_threshold_is_undecided():
    data = cm.fi_curve(LEAKY, {"I": [1]})
    assert (data.status.item(), math.isnan(data.rate.item())) == ("undecided", True)


def test_type_one_starts_from_the_rate_zero():
    data = cm.fi_curve(cm.models.morris_lecar(1), {"I": 37.629452 + np.array([-1e-3, 1e-3, 4e-3])})
    assert data.rate[0] == 0
    assert data.rate[2] / data.rate[1] == pytest.approx(2, rel=0.02)  # the square-root law
    rate = cm.fi_curve(cm.models.morris_lecar(1), {"I": [38]}).rate.item()
    assert 1 / rate == pytest.approx(319.18507, rel=1e-6)


def test_type_two_jumps_and_is_bistable():
    data = cm.fi_curve(cm.models.morris_lecar(2), {"I": [67.1, 67.31, 67.312, 68, 68.07, 68.08]})
    assert data.status.values.tolist() == ["rest"] * 2 + ["periodic"] * 4
    assert data.can_rest.values.tolist() == [True] * 5 + [False]
    assert data.rate[2] > 0.003
    assert 1 / data.rate.sel(I=68).item() == pytest.approx(148.38716, rel=1e-6)


def test_bursts_are_counted_whole():
    model = cm.models.izhikevich(c=-50, d=2)
    data = cm.fi_curve(model, {"I": [10]})
    spikes = cm.simulate(model, 3000)[0]
    first, second = np.flatnonzero(np.diff(spikes) > 20)[-2:]
    assert data.spikes.item() == second - first > 1
    assert data.rate.item() == pytest.approx((second - first) / (spikes[second] - spikes[first]))


def test_a_variable_that_rests_near_zero_does_not_fail():
    data = cm.fi_curve(cm.models.adaptive_exponential(), {"I": [0, 1000]})
    assert data.status.values.tolist() == ["rest", "periodic"]


@pytest.mark.slow
def test_slow_convergence_is_not_called_irregular():
    text = "dx/dt = -y - z; dy/dt = x + 0.2*y; dz/dt = 0.2 + z*(x - c)"
    rossler = cm.Model(text, 0, None, params={"c": 2}, initial=[1, 1, 0])
    data = cm.fi_curve(rossler, {"c": [2.83, 2.84, 5.7]})  # the period doubles at 2.8324
    assert data.status.values.tolist() == ["periodic", "periodic", "irregular"]
    assert data.spikes.values.tolist() == [1, 2, 0]
    receptor = cm.fi_curve(cm.models.stretch_receptor(), {"I_bias": [-2.5e-9]})
    assert receptor.status.item() == "periodic"
    assert 1 / receptor.rate.item() == pytest.approx(0.104423, abs=1e-6)


@pytest.mark.slow
def test_oscillations_without_spikes_and_blow_ups_are_told_apart():
    text = "dx/dt = x*g - y; dy/dt = y*g + x; g = 1 - k*(x^2 + y^2)"
    data = cm.fi_curve(
        cm.Model(text, 2, None, params={"k": 1}, initial=[1, 0]), {"k": [-1, 0.1, 1]}
    )
    assert data.status.values.tolist() == ["failed", "periodic", "subthreshold"]
    assert data.rate.values == pytest.approx([math.nan, 1 / (2 * math.pi), 0], nan_ok=True)


@pytest.mark.parametrize(
    ("model", "over", "message"),
    [
        (LEAKY, {"I": []}, "I"),
        (LEAKY, {"I": [[1, 2]]}, "flat"),
        (LEAKY, {"I": [math.nan]}, "I"),
        (cm.Model("dV/dt = I - V", params={"I": 0}, noise=0.1), {"I": [2]}, "without noise"),
        (cm.Model("dV/dt = rate", params={"rate": 0}), {"rate": [2]}, "rename"),
        (cm.models.leaky(a=2, b=0), {"b": [0, 1]}, "depend on time"),
    ],
)
def test_bad_input(model, over, message):
    with pytest.raises(cm.InputError, match=message):
        cm.fi_curve(model, over)
