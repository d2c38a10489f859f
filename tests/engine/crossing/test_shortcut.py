"""The approach in single precision loses no crossing and no digit. numpy has no such shortcut."""

import numpy as np
import pytest

import circlemaps as cm

RANGES = {"a": (0.8, 4), "b": (0, 4), "g": (0.05, 3), "w": (0.3, 30)}
MODELS = {
    "one wave": ("dV/dt = -g*V + a + b*sin(w*t)", {}),
    "three waves": ("dV/dt = -g*V + 2*a + b*cos(w*t) + sin(3*w*t + 1) + cos(sqrt(2)*t)", {}),
    "drift": ("dV/dt = a - g/4 + b*cos(w*t)", {}),
    "fading wave": ("dV/dt = -V + 1 + a + b*exp(-g*t)*sin(w*t)", {}),
    "growth": ("dV/dt = (g - 1)*V + 1 + a + b*sin(w*t)", {}),
    "moving": (
        "dV/dt = -g*V + 3 + a",
        {"threshold": "1 + b/9*sin(w*t)", "reset": "cos(w*t)/4", "refractory": "g/7"},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_it_agrees_with_the_general_search(name):
    rng, (equation, options) = np.random.default_rng(5), MODELS[name]
    params = {key: rng.uniform(*limits, 3000) for key, limits in RANGES.items()}
    params["a"] += params["g"]
    t = rng.uniform(0, 2, 3000)
    ours, theirs = (
        cm.spike_map(equation, params=params, engine=engine, **options)
        for engine in ("compiled", "numpy")
    )
    times, slopes = theirs(t), theirs.derivative(t)
    assert np.max(abs(ours(t) - times) / (1 + abs(slopes))) < 2e-12
    assert np.median(abs(ours(t) - times)) < 1e-15
    assert np.median(abs(ours.derivative(t) / slopes - 1)) < 1e-14


@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
@pytest.mark.parametrize("side", [1, -1])
def test_a_peak_that_single_precision_cannot_tell_from_the_threshold(side, scale):
    """V = scale * (t + sin(w t) * 2 / w) first peaks where cos(w t) = -1/2."""
    w, excess = np.linspace(1, 40, 101)[:, None], side * np.logspace(-12, -3, 91)
    peak = 2 * np.pi / 3 / w
    height = scale * (peak + np.sqrt(3) / w)
    phi = cm.spike_map(
        "dV/dt = s*(1 + 2*cos(w*t))",
        threshold="top",
        params={"s": scale, "w": w, "top": height * (1 - excess)},
    )
    if side > 0:
        assert np.all((0.9 * peak < phi(0)) & (phi(0) < peak))
    else:
        assert np.all(phi(0) > 2 * peak)


def test_a_lane_does_not_depend_on_its_neighbours():
    phi = cm.spike_map("dV/dt = -V + a + 2*sin(2*pi*t)", params={"a": 1})
    a = np.random.default_rng(6).uniform(0.5, 4, 500)
    together = phi.at(a=a).orbit(0, 30)
    np.testing.assert_array_equal(phi.at(a=a[::-1][:333]).orbit(0, 30), together[::-1][:333])
    np.testing.assert_array_equal([phi.at(a=x).orbit(0, 30) for x in a[:40]], together[:40])
