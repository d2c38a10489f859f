"""Upstrokes whose rate overflows long before the threshold."""

from contextlib import suppress

import mpmath as mp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import circlemaps as cm

ENGINES = ["compiled", "numpy"]
STEEP = "10*dv/dt = -(v + 65) + d*exp((v + 50)/d) + 20 + b*sin(2*pi*t/10)"


def steep(engine, d, b=0):
    return cm.spike_map(STEEP, threshold=0, reset=-65, params={"d": d, "b": b}, engine=engine)


def interval(d):
    d = mp.mpf(d)
    places = [-65, -55, *(-50 + k * d for k in (-100, -30, -10, 0, 5, 10, 20, 40, 100))]
    return mp.quad(lambda v: 10 / (20 - (v + 65) + d * mp.exp((v + 50) / d)), places)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("d", [0.01, 0.001])
def test_the_spike_time_is_the_integral(engine, d):
    assert steep(engine, d)(0) == pytest.approx(float(interval(d)), rel=1e-12)


@pytest.mark.slow
def test_many_digits():
    with mp.workdps(30):
        assert abs(steep("numpy", 0.01)(0, digits=20) - interval("0.01")) < 1e-18


@pytest.mark.parametrize("engine", ENGINES)
def test_a_driven_spike_and_its_slope(engine):
    def spike(start):  # the voltage only rises, so it serves as the independent variable
        def pace(v, t):
            return 10 / (-45 - v + 0.01 * np.exp((v + 50) / 0.01) + 2 * np.sin(np.pi * t / 5))

        run = solve_ivp(pace, (-65, -49), [start], "DOP853", rtol=1e-13, atol=1e-13, max_step=0.05)
        return run.y[0, -1]

    phi, slope = steep(engine, 0.01, 2), (spike(1.001) - spike(0.999)) / 0.002
    assert phi(1) == pytest.approx(spike(1), abs=1e-10)
    assert phi.derivative(1) == pytest.approx(slope, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("factor", ["(v + 20)**2", "(-20 - v)"])
def test_an_upstroke_that_stops_below_the_threshold_is_no_spike(factor):
    phi = cm.spike_map(f"dv/dt = {factor}*(1 + exp((v + 50)/0.01))", threshold=0, reset=-65)
    with suppress(cm.EvaluationError):  # the rate overflows on the way
        assert phi(0) == np.inf
