"""Whatever the guess, a validated spike is the first."""

import random

import numpy as np
import pytest
from flint import arb

import circlemaps as cm
from circlemaps.balls.ball_arithmetic import Budget, precision
from circlemaps.balls.ball_maps import ball_map
from circlemaps.balls.predicted_spike import Validator

MOVING = cm.spike_map(
    "dV/dt = a + g*V + b*sin(2*pi*t)",
    threshold="1 + c*cos(4*pi*t)",
    reset="c*sin(2*pi*t)",
    refractory="r",
    params={"a": 2, "g": -1, "b": 2, "c": 0, "r": 0},
)


def in_balls(phi):
    *values, period = phi.core.exact_point()
    return ball_map(phi.core.formula, values, (), period)


def test_no_guess_gives_a_later_crossing():
    rng, accepted = random.Random(0), 0
    spans = {"a": (1.2, 4), "g": (-1, 0.5), "b": (0, 9), "c": (0, 0.3), "r": (0, 0.4)}
    for _ in range(40):
        phi = MOVING.at(**{k: round(rng.uniform(*span), 3) for k, span in spans.items()})
        with precision(192):
            f, t = in_balls(phi), arb(rng.uniform(-2, 2), rng.choice([0, 1e-14]))
            images = [f(x, Budget(1e5)).time for x in (t.lower(), t.upper())]
            validate, first = Validator(f), float(images[0])
            accepted += validate(t, first) is not None
            for guess in (first, np.nan, np.inf, 1e300, *(float(t) + np.linspace(-1, 4, 40))):
                found = validate(t, guess)
                assert found is None or all(found.overlaps(x) for x in images)
    assert accepted > 30


@pytest.mark.parametrize("excess", [1e-3, 1e-12, 1e-40])
def test_a_brief_crossing_is_not_passed_over(excess):
    # V = sin(t) + t/2 has its first peak at 2π/3, just above the threshold.
    phi = cm.spike_map(
        "dV/dt = cos(t) + 1/2", threshold="h", params={"h": f"sqrt(3)/2 + pi/3 - {excess}"}
    )
    with precision(192):
        guess = phi.at(h=1.92)(0)  # past the peak
        assert guess > 5
        assert Validator(in_balls(phi))(arb(0), guess) is None
    assert 2 < phi.enclose(0) < 2.1


@pytest.mark.slow
def test_a_hundred_spikes_to_a_hundred_digits():
    phi, t = cm.spike_map(cm.models.leaky(a=3.5)), 0
    for _ in range(100):
        t = phi.enclose(t, digits=100)
    with precision(400):
        assert abs(t - arb(phi.orbit(0, 100, digits=104)[-1])) < 1e-100
