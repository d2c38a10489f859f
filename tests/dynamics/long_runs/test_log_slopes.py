"""Slopes beyond the range of doubles. Each expected value is a formula or comes from mpmath."""

import math

import mpmath
import numpy as np
import pytest

import circlemaps as cm
from circlemaps.dynamics.long_runs.log_slopes import log_slopes_at

SLOW = "0.01*dV/dt = -V + a + 0.7*sin(2*pi*0.04*t)"
ENGINES = ["compiled", "numpy"]


@pytest.mark.slow
def test_a_slow_drive_has_a_finite_exponent():
    phi = cm.spike_map(SLOW, params={"a": 1.3})
    # Brette (2004), Proposition 2, over one turn of 1,632 spikes.
    t = phi.orbit(0, 3 * 1632)[-1633:]
    drive = 1.3 + 0.7 * np.sin(2 * np.pi * 0.04 * t)
    expected = np.mean(np.log(drive[:-1] / (drive[1:] - 1)) - np.diff(t) / 0.01)
    assert expected == pytest.approx(-0.549152465676, abs=1e-11)
    assert cm.lyapunov_exponent(phi).per_spike == pytest.approx(expected, abs=1e-11)
    swept = cm.rate_atlas(phi, {"a": [1.3]}, spikes=2**17)
    assert swept.lyapunov.item() == pytest.approx(expected, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("leak", ["-V", "-V*(sin(V)^2 + cos(V)^2)"], ids=["closed", "taylor"])
@pytest.mark.parametrize("tau", [1e-2, 1e-3])
def test_one_spike_after_a_long_silence(engine, leak, tau):
    if leak != "-V" and engine == "numpy" and tau < 1e-2:
        pytest.skip("thousands of steps in Python")
    phi = cm.spike_map(f"{tau}*dV/dt = {leak} + 0.5 + 1.5*Heaviside(t - 10)", engine=engine)
    # The voltage rests at 1/2 until t = 10, and then takes tau*log(3/2) to reach 1.
    expected = math.log(0.5 / 1) - 10 / tau - math.log(1.5)
    assert log_slopes_at(phi, np.zeros(1)) == pytest.approx(expected, rel=1e-12)
    assert phi.derivative(0) == 0


@pytest.mark.slow
@pytest.mark.parametrize("engine", ENGINES)
def test_a_gain_that_overflows(engine):
    """The voltage sits on an unstable rest, so a perturbation grows by exp(1000)."""
    phi = cm.spike_map("dV/dt = 100*V + 100*Heaviside(t - 10)", engine=engine)
    run = phi.core.orbits(phi.core.points(), np.zeros(1), 1, voltage=np.zeros(1), log_slopes=True)
    assert run.log_slopes.item() == pytest.approx(1000 + math.log(2 / 200), rel=1e-13)
    assert phi.derivative(0) == 0  # since the voltage leaves the reset at no speed


@pytest.mark.slow
def test_a_pause_in_a_signal():
    signal = cm.Signal(np.repeat([2.0, 0.0, 2.0], [1, 20, 1]), dt=1.0)
    phi = cm.spike_map("0.01*dV/dt = -V + I(t)", inputs={"I": signal})
    # log φ' is log 2 - interval/0.01, and the first interval is left out.
    each = 0.01 * math.log(2)
    count = math.floor(1 / each)
    last = 21 + count * each
    expected = math.log(2) - (last - each) / 0.01 / (2 * count - 1)
    assert cm.lyapunov_exponent(phi).per_spike == pytest.approx(expected, rel=1e-11)


@pytest.mark.slow
def test_digits_do_not_take_a_tiny_multiplier_for_zero():
    phi = cm.spike_map("0.01*dV/dt = -V + 0.3 + 0.70001*sin(2*pi*0.04*t)")
    with mpmath.workdps(50):
        w, b = 2 * mpmath.pi / 25, mpmath.mpf("0.70001")
        lag = mpmath.atan(w / 100)
        drive = mpmath.mpf("0.3") + b * mpmath.sin(
            lag + mpmath.asin(mpmath.mpf("0.7") / b / mpmath.cos(lag))
        )
        expected = mpmath.log(drive / (drive - 1)) - 2500
        assert abs(cm.lyapunov_exponent(phi, digits=25).per_spike - expected) < 1e-21
    found = cm.lyapunov_exponent(phi)
    assert abs(found.per_spike - expected) <= found.error < 1e-9
    for digits in (None, 20):
        (orbit,) = cm.periodic_orbits(phi, digits=digits)
        assert orbit.stable
        assert orbit.log_multiplier == pytest.approx(float(expected), abs=1e-9)
        assert "exp(-2488.30067" in repr(orbit)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("piece", "expected"),
    [
        ("0.3 + 0.1*tanh(4000*(frac(x) - 0.5))", math.log(1600) - 2400),
        ("0.3 + 0.1*tanh(50*(frac(x) - 0.5))", math.log(20) - 30),
        ("0.2 + 0.1/(1 + exp(-4000*(frac(x) - 0.5)))", math.log(400) - 1200),
        ("0.2 + frac(x)^1000/2", math.log(500) + 999 * math.log(0.2)),
    ],
)
def test_a_formula_whose_derivative_underflows(piece, expected):
    phi = cm.circle_map(f"floor(x) + k + {piece}", params={"k": 1})
    assert cm.lyapunov_exponent(phi).per_spike == pytest.approx(expected, rel=1e-11)
    assert cm.rate_atlas(phi, {"k": [1, 2]}).lyapunov.values == pytest.approx(expected, rel=1e-11)


@pytest.mark.slow
def test_a_release_in_the_tail_of_a_pulse():
    phi = cm.spike_map(
        "dV/dt = -V + A*exp(500*(cos(2*pi*t) - 1))", params={"A": 100}, refractory=0.5
    )
    t = phi.orbit(0, 5)[-1]
    at_spike = 100 * math.exp(500 * (math.cos(2 * math.pi * t) - 1))
    expected = math.log(100) - 500 * (math.cos(2 * math.pi * t) + 1) - 0.5 - math.log(at_spike - 1)
    assert cm.lyapunov_exponent(phi).per_spike == pytest.approx(expected, rel=1e-12)
    swept = cm.atlas(phi, {"A": [100]}, lyapunov=True)
    assert swept.lyapunov.item() == pytest.approx(expected, rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("digits", [None, 20])
def test_only_a_superstable_orbit_has_minus_infinity(digits):
    phi = cm.circle_map("x + w - sin(2*pi*x)/(2*pi)", params={"w": 0})
    for w in (0, 0.5, 1):  # the orbit of the critical point closes
        assert cm.lyapunov_exponent(phi.at(w=w), digits=digits).per_spike == -math.inf
    for w in (1e-6, 1e-10, 1e-30):  # φ' = 1 - sqrt(1 - s²) at the fixed point, with s = 2πw
        s = 2 * math.pi * w
        found = cm.lyapunov_exponent(phi.at(w=w), digits=digits)
        assert float(found) == pytest.approx(math.log(s**2 / (1 + math.sqrt(1 - s**2))), rel=1e-13)
    # Released while the input is off, the voltage waits at the reset.
    waits = cm.spike_map("dV/dt = -V + 2 + 2*square(2*pi*t)", refractory=0.4)
    assert cm.lyapunov_exponent(waits, digits=digits).per_spike == -math.inf


def test_the_compiled_logarithm_over_the_whole_range_of_doubles():
    slopes = np.append(np.geomspace(1e-300, 1e300, 5001), [1, 1 + 1e-15, 2**0.5, 2**-0.5, -3])
    phi = cm.circle_map("floor(x) + k*frac(x)", params={"k": slopes})
    run = phi.core.orbits(phi.core.points(), 0 * slopes, 1, log_slopes=True)
    assert run.log_slopes[:, 0] == pytest.approx(np.log(abs(slopes)), rel=6e-16, abs=0)
