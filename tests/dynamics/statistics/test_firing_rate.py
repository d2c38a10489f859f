import math
import pickle
from fractions import Fraction

import mpmath
import numpy as np
import pytest

import circlemaps as cm
from circlemaps.dynamics.statistics.quasiperiodic import combinations

LEAKY = cm.spike_map(cm.models.leaky())
WAVES = cm.spike_map(cm.models.two_square_waves())
F1, F2 = 0.5, 8**-0.5


@pytest.mark.parametrize(("current", "c"), [(1.46, (1, 1)), (1.24, (2, -1))])
def test_the_reference_lockings(current, c):
    phi = WAVES.at(I=current)
    assert cm.quasiperiodic_locking(phi) == c
    assert cm.firing_rate(phi) == pytest.approx(c[0] * F1 + c[1] * F2, abs=1e-15)
    assert 20_000 / phi.orbit(0, 20_000)[-1] == pytest.approx(c[0] * F1 + c[1] * F2, abs=1e-4)
    assert cm.attractor_count(phi) == 1


def test_coefficients_follow_the_periods_in_increasing_order():
    swapped = WAVES.at(I=1.24, T1="2*sqrt(2)", T2=2)
    assert cm.drive_periods(swapped) == pytest.approx((2, 8**0.5))
    assert cm.quasiperiodic_locking(swapped) == (2, -1)


def test_a_half_locking_has_two_attractors():
    phi = WAVES.at(I=0.84, A2=0.005)
    assert cm.rotation_number(cm.spike_map(cm.models.square_wave(I=0.84, T=2))).locking == "1:2"
    assert cm.quasiperiodic_locking(phi) == (Fraction(1, 2), 0)
    assert cm.attractor_count(phi) == 2


@pytest.mark.slow
def test_a_perfect_integrator_is_never_locked():
    phi = cm.spike_map("dV/dt = 1 + sin(2*pi*t) + sin(5*t)")  # its rate is 1/T1 all the same
    assert cm.firing_rate(phi) == cm.firing_rate(phi, digits=20) == 1
    assert cm.quasiperiodic_locking(phi) is None
    with pytest.raises(cm.UndecidedError, match="not converged"):
        cm.attractor_count(phi, max_spikes=512)


def test_rates_at_random_match_no_more_often_than_stated():
    rates = np.random.default_rng(1).uniform(0.2, 2, 20_000)
    periods = np.broadcast_to([2, 8**0.5], (len(rates), 2))
    matched = combinations(rates, np.full(len(rates), 1e-6), periods, 1e-2)[1] > 0
    assert 0.003 < matched.mean() < 0.013


def test_three_frequencies():
    periods = np.array([[1, 2**0.5, math.pi]])
    rate = (np.array([3, -2, 1]) / periods / 2).sum(axis=1)
    numerators, q = combinations(rate, np.array([1e-9]), periods, 1e-3)
    assert (numerators.tolist(), q.tolist()) == ([[3, -2, 1]], [2])


def test_periodic_drives():
    assert cm.firing_rate(LEAKY.at(a=2.9)) == 7 / 3
    assert cm.quasiperiodic_locking(LEAKY.at(a=2.9)) == (Fraction(7, 3),)
    assert cm.attractor_count(LEAKY.at(a=2.9)) == 3
    free = cm.firing_rate(LEAKY.at(a=4, b=1))
    assert abs(free - 1 / 0.28777899324299606) <= free.error < 1e-8
    assert pickle.loads(pickle.dumps(free)).error == free.error
    assert cm.quasiperiodic_locking(LEAKY.at(a=4, b=1)) is None
    assert cm.firing_rate(cm.spike_map(cm.models.perfect(b=30))) == pytest.approx(1.2, abs=1e-14)


def test_digits():
    with mpmath.workdps(40):
        for phi, expected in [
            (WAVES, 0.5 + 1 / mpmath.sqrt(8)),
            (LEAKY.at(a=2.9), mpmath.mpf(7) / 3),
            (LEAKY.at(a=4, b=1), 1 / mpmath.mpf("0.2877789932429960581707155142615234")),
            (LEAKY.at(a=2, b=0), 1 / mpmath.log(2)),
        ]:
            assert abs(cm.firing_rate(phi, digits=30) / expected - 1) < 1e-30


def test_silence_is_a_rate_of_zero():
    assert cm.firing_rate(LEAKY.at(a=0.5)) == cm.firing_rate(WAVES.at(I=0.5)) == 0


@pytest.mark.slow
def test_aperiodic_drives():
    phi = cm.spike_map("dV/dt = -V + 2 + Heaviside(t - 500) + g*t", params={"g": 0})
    assert cm.firing_rate(phi) == pytest.approx(1 / math.log(1.5), rel=1e-9)
    with pytest.raises(cm.UndecidedError, match="settle"):
        cm.firing_rate(phi.at(g=0.01), max_spikes=2**14)
    with pytest.raises(cm.InputError, match="periodic parts"):
        cm.quasiperiodic_locking(phi)


@pytest.mark.parametrize("engine", ["compiled", "numpy"])
def test_a_signal_gives_its_count_over_its_duration(engine):
    signal = cm.Signal([2.0] * 10 + [0.0] * 10, dt=1, start=-5)
    phi = cm.spike_map("dV/dt = -V + I(t)", inputs={"I": signal}, engine=engine)
    assert cm.firing_rate(phi) == pytest.approx(math.floor(10 / math.log(2)) / 20)
    with pytest.raises(cm.EvaluationError):
        cm.firing_rate(phi, t0=30)


def test_frozen_noise_leaves_one_train():
    signal = cm.Signal(np.random.default_rng(0).normal(1.3, 1, 1000), dt=0.3)
    assert cm.attractor_count(cm.spike_map("dV/dt = -V + I(t)", inputs={"I": signal})) == 1


@pytest.mark.slow
def test_a_rate_that_depends_on_the_start_needs_one():
    # Stable fixed points of f - 1 at 0 and of f - 2 at 1/2.
    f = cm.circle_map("x + 1.5 - 0.5*cos(2*pi*x) - 0.05*sin(4*pi*x)")
    with pytest.raises(cm.NotMonotoneError, match="t0="):
        cm.firing_rate(f)
    assert (cm.firing_rate(f, 0.01), cm.firing_rate(f, 0.51)) == pytest.approx((1, 0.5))


def test_return_maps():
    phi = WAVES.at(I=1.17, A1=0.125, A2=0.125)
    locked, free = (cm.phase_return_map(phi, period) for period in cm.drive_periods(phi))
    assert (locked.current.min(), locked.current.max()) == pytest.approx((0.58, 0.78), abs=0.03)
    assert np.ptp(free.current) > 0.99
    current, following = cm.interval_return_map(phi, spikes=10, transient=0)
    assert following == pytest.approx(np.diff(phi.orbit(0, 10))[2:])
    assert current[1:].tolist() == following[:-1].tolist()
    with pytest.raises(cm.InputError, match=r"such as 2 or 2\.828"):
        cm.phase_return_map(phi)


@pytest.mark.slow
def test_the_rate_is_that_after_the_last_switch_however_late():
    phi = cm.spike_map("dV/dt = -V + 2 + step*Heaviside(t - 1e7)", params={"step": 1})
    rate = cm.firing_rate(phi)
    assert abs(rate - 1 / math.log(1.5)) <= rate.error < 1e-6
    assert cm.interval_distribution(phi).mean == pytest.approx(math.log(1.5), rel=1e-7)
    assert cm.firing_rate(phi.at(step=-1.5)) == 0


def test_an_orbit_that_lingers_outside_a_tongue_is_not_taken_for_a_cycle():
    # Past a saddle-node at a*, the phase slips at the rate sqrt((a - a*)*constant).
    edge = "1/(1 - exp(-1)) + 0.3/sqrt(1 + 4*pi**2)"
    far, near = (LEAKY.at(a=f"{edge} + {d}", b=0.3) for d in (1e-7, 1e-13))
    rate, slip = cm.firing_rate(near), (cm.firing_rate(far) - 1) / 1000
    assert abs(rate - 1 - slip) <= rate.error < 1e-6
    exponent = cm.lyapunov_exponent(near)
    assert not exponent.periodic
    assert abs(exponent.per_spike) <= exponent.error


@pytest.mark.slow
def test_a_tiny_mean_input_keeps_its_digits():
    phi = cm.spike_map("dV/dt = a + square(2*pi*t)", params={"a": "1e-25"})
    assert cm.firing_rate(phi) == pytest.approx(1e-25, rel=1e-14, abs=0)
    assert cm.firing_rate(phi.at(a="1e-60")) == pytest.approx(1e-60, rel=1e-14, abs=0)
    assert cm.firing_rate(phi.at(a=0)) == cm.firing_rate(phi.at(a="-1e-60")) == 0


def test_chaos_is_not_counted_as_no_attractor():
    with pytest.raises(cm.UndecidedError, match="chaotic"):
        cm.attractor_count(cm.models.sine_circle_map(k=3))
