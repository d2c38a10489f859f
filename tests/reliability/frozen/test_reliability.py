"""Reliability under frozen inputs, against values measured with another simulator."""

import numpy as np
import pytest

import circlemaps as cm

LEAKY = cm.Model("dV/dt = -V + I", params={"I": 0.9}, noise=0.02)
SETTINGS = {"sd": 0.5, "tau": 1, "sigma": 0.1, "dt": 0.01, "trials": 8, "stimuli": 2, "seed": 1}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "noise", "tau", "sd", "usual", "curve"),
    [
        (1, 0.1, 7, 3.44, 0.844, [0.71, 0.90, 0.97, 0.99]),
        (2, 0.25, 3, 9.47, 0.894, [0.53, 0.78, 0.90, 0.95]),
    ],
)
def test_morris_lecar(kind, noise, tau, sd, usual, curve):
    data = cm.reliability_curve(
        cm.models.morris_lecar(kind, noise=noise), 6000,
        sd=[sd, 2, 5, 10, 20], tau=tau, sigma=20, dt=0.1, trials=32, stimuli=12, seed=1,
    )  # fmt: skip
    assert data.reliability[0] == pytest.approx(usual, abs=0.025)
    assert data.reliability.values[1:] == pytest.approx(curve, abs=0.04)
    assert (np.diff(data.reliability[1:]) > 0).all()


@pytest.mark.slow
def test_type_two_has_a_plateau_in_the_correlation_time():
    data = cm.reliability_curve(
        cm.models.morris_lecar(2, noise=0.25), 6000,
        sd=9.47, tau=[1, 8, 12, 20], sigma=20, dt=0.1, trials=32, stimuli=6, seed=2,
    )  # fmt: skip
    brief, *plateau = data.reliability.values
    assert np.ptp(plateau) < 0.03 < min(plateau) - brief


@pytest.mark.slow
def test_a_parameter_and_an_input_take_the_stimulus_alike():
    inputs = {"J": cm.Signal([0], dt=1)}
    driven = cm.Model("dV/dt = -V + 0.9 + J(t)", inputs=inputs, noise=0.02)
    first = cm.reliability_curve(LEAKY, 50, **SETTINGS)
    second = cm.reliability_curve(driven, 50, into="J", **SETTINGS)
    assert first.each.values == pytest.approx(second.each.values, rel=1e-6)
    assert first.error == pytest.approx(abs(first.each[0] - first.each[1]) / 2)


@pytest.mark.slow
def test_without_a_stimulus_only_chance_is_left():
    # Independent trains of rate r, with intervals far longer than sigma, score 2*sqrt(π)*sigma*r.
    settings = SETTINGS | {"sd": [0, 2], "tau": [0, 1], "transient": 100}
    data = cm.reliability_curve(
        cm.Model("dV/dt = I", params={"I": 0.5}, noise=0.2), 500, **settings
    )
    assert data.reliability.dims == ("sd", "tau")
    assert data.reliability[0].values == pytest.approx(2 * np.sqrt(np.pi) * 0.1 * 0.5, rel=0.1)
    assert data.rate[0].values == pytest.approx(0.5, rel=0.03)


@pytest.mark.slow
def test_a_failed_cell_has_no_number():
    model = cm.Model("dV/dt = -V + I - V^2", params={"I": 0.5}, noise=0.02)
    data = cm.reliability_curve(model, 50, **SETTINGS | {"sd": [0.01, 50]})
    assert data.status.values.tolist() == ["ok", "invalid"]
    assert np.isnan(data.reliability.values).tolist() == [False, True]


@pytest.mark.parametrize(
    ("model", "change", "message"),
    [
        (LEAKY, {"into": "J"}, "into"),
        (LEAKY, {"sd": [-1]}, "sd"),
        (LEAKY, {"tau": []}, "tau"),
        (LEAKY, {"trials": 1}, "trials"),
        (LEAKY, {"transient": 20}, "transient"),
        (LEAKY.at(I=[1, 2]), {}, "one model"),
        (cm.Model("dV/dt = -V + I", params={"I": 2}), {}, "no noise"),
    ],
)
def test_bad_input(model, change, message):
    with pytest.raises(cm.InputError, match=message):
        cm.reliability_curve(model, 10, **SETTINGS | change)
