"""Models that are ordinary in the laboratory, and far from 1 in some number."""

import math
from fractions import Fraction

import mpmath
import numpy as np
import pytest

import circlemaps as cm

LEAKY = "dV/dt = -g*V + a + b*sin(2*pi*t/T)"
# -V + 2.5 + 2 sin(2πt), with 20 mV from reset to threshold and 10 ms for the unit of time.
IN_SI_UNITS = {
    "equations": "C*dV/dt = -(V - E)/R + I0 + I1*sin(2*pi*f*t)",
    "params": {"C": 1e-10, "R": 1e8, "E": -0.07, "I0": 5e-10, "I1": 4e-10, "f": 100},
    "threshold": -0.05,
    "reset": -0.07,
}
FIRST_SPIKE = "0.2938695176111647812413919463879637152429985254633"


def leaky(engine="compiled", **params):
    return cm.spike_map(LEAKY, params={"g": 1, "a": 2.5, "b": 2, "T": 1} | params, engine=engine)


def by_formula(t0, a, b, T, span):
    """The first crossing of the textbook solution, bracketed on a fine grid and then bisected."""
    w = 2 * math.pi / T

    def gap(t):
        now, then = (a + b * (np.sin(w * s) - w * np.cos(w * s)) / (1 + w * w) for s in (t, t0))
        return 1 - now + then * np.exp(t0 - t)

    grid = t0 + np.linspace(0, span, 400_001)
    first = np.argmax(gap(grid) <= 0)
    low, high = grid[first - 1 : first + 1]
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if gap(middle) > 0 else (low, middle)
    return high


@pytest.mark.parametrize("engine", ["compiled", "numpy"])
def test_si_units(engine):
    phi = cm.spike_map(**IN_SI_UNITS, engine=engine)
    assert phi.period == 0.01
    assert phi(0) == pytest.approx(float(FIRST_SPIKE) / 100, rel=1e-13)
    assert cm.rotation_number(phi).locking == "2:1"
    assert cm.firing_rate(phi) == pytest.approx(200, rel=1e-12)


def test_si_units_throughout_the_theory():
    phi = cm.spike_map(**IN_SI_UNITS)
    with mpmath.workdps(50):
        assert abs(100 * phi(0, digits=40) / mpmath.mpf(FIRST_SPIKE) - 1) < 1e-39
    (stable,) = (orbit for orbit in cm.periodic_orbits(phi) if orbit.stable)
    assert stable.phases == pytest.approx([0.14227327234598, 0.41190805111954], abs=1e-12)
    assert cm.rotation_number(phi, prove=True).certificate is not None
    edges = cm.locking_interval(phi, "2:1", over={"I0": (4e-10, 6e-10)})
    expected = np.array([2.4279632563107001, 2.6846113281579019]) * 2e-10
    assert [edges.lower, edges.upper] == pytest.approx(expected, rel=1e-11, abs=0)


@pytest.mark.parametrize("engine", ["compiled", "numpy"])
@pytest.mark.parametrize("T", [1e-3, 1e3])
def test_a_drive_a_thousand_times_faster_or_slower(engine, T):
    for t0 in np.array([0.1, 0.3, 0.52]) * T:
        expected = by_formula(t0, 2.5, 2, T, span=0.6 if T < 1 else 40)
        assert leaky(engine, T=T)(t0) == pytest.approx(expected, rel=1e-12)


def test_the_rate_under_a_fast_drive_is_that_of_its_mean():
    assert cm.firing_rate(leaky(T=1e-3)) == pytest.approx(1 / math.log(2.5 / 1.5), rel=2e-3)


def test_thousands_of_spikes_in_a_cycle():
    """The rate follows a slow input, so the count is the integral of the steady rate."""
    current = 3 + np.sin(2 * np.pi * np.arange(1000) / 1000)
    count = 1000 * np.mean(1 / np.log(current / (current - 1)))
    phi = leaky(a=3, b=1, T=1000)
    assert 1 / cm.rotation_number(phi).value == pytest.approx(count, abs=0.05)
    atlas = cm.atlas(phi, over={"a": [3]}, tol=1e-9, progress=False)
    assert 1 / atlas.rotation.item() == pytest.approx(count, abs=0.05)


@pytest.mark.parametrize("engine", ["compiled", "numpy"])
@pytest.mark.parametrize("start", [1e9, -1e9])
def test_start_times_near_a_billion(engine, start):
    assert leaky(engine)(start) - start == pytest.approx(float(FIRST_SPIKE), abs=np.spacing(1e9))
    cubic = cm.spike_map("dV/dt = -V**3 + 2 + sin(2*pi*t)", engine=engine)
    assert cubic(start) - start == pytest.approx(0.410239699544976, abs=np.spacing(1e9))


def test_a_late_start_keeps_every_digit():
    with mpmath.workdps(60):
        assert abs(leaky()(10**9, digits=45) - 10**9 - mpmath.mpf(FIRST_SPIKE)) < 1e-35


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["compiled", "numpy"])
def test_zero_amplitude(engine):
    phi, interval = leaky(engine, b=0), math.log(2.5 / 1.5)
    assert phi(0.3) == pytest.approx(0.3 + interval, rel=1e-14)
    rotation = cm.rotation_number(phi, tol=1e-7)
    assert rotation.lower <= interval <= rotation.upper
    assert rotation.locking is None
    assert cm.lyapunov_exponent(phi).per_spike == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("engine", ["compiled", "numpy"])
@pytest.mark.parametrize("g", [0, 1e-300, 1e-17])
def test_zero_leak(engine, g):
    """The charge between spikes is 1, and five spikes take two cycles, whatever the start."""
    phi = leaky(engine, g=g)
    spike = phi(0)
    assert 2.5 * spike + (1 - math.cos(2 * math.pi * spike)) / math.pi == pytest.approx(1, 1e-14)
    rotation = cm.rotation_number(phi)
    assert rotation.lower <= Fraction(2, 5) <= rotation.upper
    assert g or rotation.locking is None


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["compiled", "numpy"])
def test_scales_that_would_underflow_are_right_or_refused(engine):
    equation = "dV/dt = w*(-V + s*(2.5 + 2*sin(2*pi*w*t)))"
    phi = cm.spike_map(equation, threshold="s", params={"s": 1, "w": 1}, engine=engine)
    for s, w in [(1e-60, 1e-15), (1, 1e-60), (1e-60, 1e-100), (1e60, 1e20)]:
        assert phi.at(s=s, w=w).orbit(0, 3)[-1] * w == pytest.approx(1.33071362999226, rel=1e-13)
    with pytest.raises(cm.EvaluationError, match="1e-62"):
        phi.at(s=1e-200)(0)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["compiled", "numpy"])
def test_an_upswing_far_faster_than_the_clock_resolves(engine):
    """From -10 mV on, the rest of the spike takes under 1e-7 ms, so the cutoff cannot matter."""
    phi = cm.spike_map(
        "10*dV/dt = -(V + 65) + 2*exp((V + 50)/2) + mu + 5*sin(2*pi*t/50)",
        params={"mu": 17, "top": 20}, threshold="top", reset=-65, refractory=2, engine=engine,
    )  # fmt: skip
    assert cm.rotation_number(phi.at(mu=14)).locking == "1:1"
    if engine == "numpy":
        return
    atlas = cm.atlas(phi, {"mu": [14, 17], "top": [-10, 20]}, tol=1e-3)
    assert (atlas.status.sel(mu=14) == cm.CellStatus.LOCKED).all()
    assert (atlas.status.sel(mu=17) != cm.CellStatus.NEUTRAL).all()
    np.testing.assert_allclose(atlas.rotation, [[1, 1], [0.6175, 0.6175]], atol=1.1e-3)
    rate = cm.firing_rate(phi, max_spikes=5000)
    assert rate == pytest.approx(0.03241, rel=1e-3)  # by scipy, over 500 spikes


@pytest.mark.slow
def test_bursts_between_long_silences_are_locked():
    """The input is below 1 for over 50 time constants a cycle, so each burst starts afresh."""
    phi = cm.spike_map("dV/dt = -V + a + sin(t/100)", params={"a": 1})
    atlas = cm.atlas(phi, {"a": np.append(np.linspace(0.2, 1.95, 2000), 44 / 23)}, tol=1e-8)
    assert (atlas.status == cm.CellStatus.LOCKED).all()
    assert (atlas.cycles == 1).all()
