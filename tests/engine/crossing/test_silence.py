import math

import numpy as np
import pytest

import circlemaps as cm
from circlemaps.engine.crossing.silence import stays_silent

# A square wave of amplitude A and period T swings a leaky voltage by A*tanh(T/4).
EDGE = 1 - 0.4 * math.tanh(0.5) - 0.4 * math.tanh(0.5**0.5)


def shown(phi, now=200.0):
    points = phi.core.points()
    times = np.full(len(points), now), np.zeros(len(points))
    return stays_silent(phi.core.formula, (), points, *times).tolist()


@pytest.mark.parametrize("engine", ["compiled", "numpy"])
def test_two_square_waves_on_either_side_of_the_edge(engine):
    phi = cm.spike_map(cm.models.two_square_waves(), engine=engine)
    assert phi.at(I=EDGE - 1e-3)(0.0) == math.inf
    assert phi.at(I=EDGE + 1e-2)(0.0) < math.inf


@pytest.mark.slow
def test_with_digits_and_a_refractory_period():
    text = "dV/dt = -V + 0.5 - 0.4*square(pi*t) - 0.4*square(pi*t/sqrt(2))"
    phi = cm.spike_map(text, refractory=0.3)
    assert phi(0.0) == phi(0, digits=20) == math.inf


def test_the_bound_is_sharp_and_never_wrong():
    offsets = np.array([-0.1, -1e-4, 1e-9, 0.1])
    waves = cm.spike_map(cm.models.two_square_waves(I=EDGE + offsets))
    edge = 1 - 2 / math.hypot(1, 7) - 1 / math.hypot(1, math.pi)
    sines = cm.spike_map("dV/dt = -V + a + 2*sin(7*t) + cos(pi*t)", params={"a": edge + offsets})
    assert shown(waves) == shown(sines) == [True, True, False, False]


def test_a_transient_that_may_still_fire_is_not_silence():
    phi = cm.spike_map(cm.models.two_square_waves(I=EDGE - 1e-3))
    assert shown(phi, now=2.0) == [False]


@pytest.mark.parametrize(
    ("rate", "threshold"),
    [
        ("-V**3 - V + a + 4*sin(20*t) + 0.3*sin(pi*t)", "1"),
        ("-V + (a/4 + 0.6*sin(7*t) + 0.3*sin(pi*t))*(3 - V)", "1"),
        ("-V + a + sin(7*t)", "1 + 0.2*sin(pi*t)"),
    ],
)
def test_other_leaky_models(rate, threshold):
    phi = cm.spike_map(f"dV/dt = {rate}", threshold=threshold, params={"a": [0.1, 2]})
    assert shown(phi) == [True, False]


def test_no_leak_shows_nothing():
    assert shown(cm.spike_map("dV/dt = V - 1.5 + sin(7*t) + sin(pi*t)")) == [False]
