"""The images and slopes of wide balls, which proofs rely on, against the engine of doubles."""

import random

import numpy as np
import pytest
from flint import arb

import circlemaps as cm
from circlemaps.balls.ball_arithmetic import Budget, precision
from circlemaps.balls.ball_maps import ball_map

WAVE = cm.Signal([1.5, 3.5, 0.3, 2.5, 1.5], times=[0, 0.2, 0.5, 0.8, 1], interpolation="linear")
MODELS = {
    "moving": cm.Model(
        "dV/dt = 1.6 - V + 2*sin(2*pi*t)", "1 + 0.3*cos(2*pi*t)", "sin(4*pi*t)/10", 0.14
    ),
    "jumping threshold": cm.Model(
        "dV/dt = 1.7 - V + sawtooth(2*pi*t)", "1 + square(2*pi*t, 0.3)/4", "abs(sin(pi*t))/9", 0.2
    ),
    "jumping reset": cm.Model("dV/dt = 1 - V + 2*max(0, sin(2*pi*t))", reset="square(2*pi*t)/9"),
    "signal": cm.Model("dV/dt = I(t) - V", refractory=0.1, inputs={"I": WAVE}, period=1),
    "corner in V": cm.Model("dV/dt = 1.5 - abs(V - 0.4) + square(2*pi*t)/2"),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_ball_holds_every_image_and_difference_quotient(name):
    phi, rng, slopes = cm.spike_map(MODELS[name], engine="numpy"), random.Random(name), 0
    *values, period = phi.core.exact_point()
    with precision(64):
        f = ball_map(phi.core.formula, values, phi.core.signals, period)
        for middle in (0, 0.3, 0.5, *(rng.random() for _ in range(7))):
            radius = 10 ** rng.uniform(-5, -1.7)
            times = middle + radius * np.linspace(-0.999, 0.999, 40)
            images, found = phi(times), f(arb(middle, radius), Budget(1e5))
            for image in images:
                assert any(part.overlaps(arb(image, 1e-11)) for part in found.parts)
            if found.slope.is_finite():
                slopes += 1
                quotients = np.diff(images) / np.diff(times)
                assert all(found.slope.overlaps(arb(x, 1e-6)) for x in quotients)
    assert slopes >= 6
