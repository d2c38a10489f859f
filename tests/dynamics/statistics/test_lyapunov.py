import math
import pickle

import mpmath
import numpy as np
import pytest

import circlemaps as cm
from circlemaps.dynamics.statistics.lyapunov import exponents

LEAKY = cm.spike_map(cm.models.leaky())
SINE = cm.models.sine_circle_map()


@pytest.mark.parametrize("engine", ["compiled", "numpy"])
@pytest.mark.parametrize(
    ("a", "b", "multiplier"), [(1.6, 0.3, 0.79777010549559102), (1.5, 2, 0.51569490774773527)]
)
def test_exponent_of_a_fixed_phase_is_the_log_of_its_multiplier(a, b, multiplier, engine):
    found = cm.lyapunov_exponent(cm.spike_map(cm.models.leaky(a=a, b=b), engine=engine))
    assert (found.periodic, found.spikes) == (True, 1)
    assert found.per_spike == pytest.approx(math.log(multiplier), abs=1e-13)
    assert found.per_time == found.per_spike
    assert pickle.loads(pickle.dumps(found)) == found


def test_proposition_3_on_a_cycle_of_two():
    current = 2.5 + 2 * np.sin(2 * np.pi * np.array([0.14227327234598, 0.41190805111954]))
    expected = -0.5 + np.log(current / (current - 1)).mean()
    found = cm.lyapunov_exponent(LEAKY)
    assert (found.per_spike, found.per_time) == pytest.approx((expected, 2 * expected), abs=1e-12)


@pytest.mark.slow
def test_square_wave_in_other_units_to_forty_digits():
    # Spikes fall where the current is 1.9, so the exponent is log(1.9/0.9) - T/tau.
    phi = cm.spike_map("20*dV/dt = -V + 1.5 - 0.4*square(2*pi*t/23)")
    found = cm.lyapunov_exponent(phi, digits=40)
    with mpmath.workdps(50):
        expected = mpmath.log(mpmath.mpf(19) / 9) - mpmath.mpf(23) / 20
        assert abs(found.per_spike - expected) < 1e-40
        assert abs(found.per_time - expected / 23) < 1e-41


def test_a_barely_attracting_orbit_is_still_exact():
    omega = 0.5 / (2 * math.pi) * (1 - 1e-10)
    expected = math.log(1 - 0.5 * math.sqrt(1 - (1 - 1e-10) ** 2))
    found = cm.lyapunov_exponent(SINE.at(omega=omega, k=0.5))
    assert found.periodic
    assert found.per_spike == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("a", [4, 1.5348236])
def test_a_smooth_unlocked_map_has_exponent_zero(a):
    found = cm.lyapunov_exponent(LEAKY.at(a=a, b=0.3), max_spikes=2**17)
    assert not found.periodic
    assert abs(found.per_spike) <= found.error < 1e-2


def test_zero_is_exact_only_with_a_conjugacy():
    assert cm.lyapunov_exponent(LEAKY.at(a=4, b=1), digits=15).per_spike == 0
    with pytest.raises(cm.UndecidedError, match="digits="):
        cm.lyapunov_exponent(SINE.at(k=5, omega=0.6066), digits=20, max_spikes=1000)


def test_chaos_with_a_known_exponent():
    # The slope is ±2.6 everywhere.
    f = cm.circle_map(
        "Piecewise((2.6*frac(x), frac(x) < 9/13), (3.6 - 2.6*frac(x), True)) + floor(x) + 0.31"
    )
    found = cm.lyapunov_exponent(f)
    assert found.per_spike == pytest.approx(math.log(2.6), abs=1e-12)


def test_the_error_covers_the_scatter_between_chaotic_runs():
    runs = [
        cm.lyapunov_exponent(SINE.at(k=5, omega=0.6066), t0, max_spikes=2**14)
        for t0 in np.linspace(0.1, 0.9, 20)
    ]
    scatter = np.std([run.per_spike for run in runs])
    assert 2 * scatter < np.mean([run.error for run in runs]) < 10 * scatter
    with pytest.raises(cm.BudgetError, match="max_spikes"):
        cm.lyapunov_exponent(SINE.at(k=5, omega=0.6066), tol=1e-6, max_spikes=2**12)


def test_coexisting_attractors_have_their_own_exponents():
    f = cm.circle_map("x - 0.02*sin(4*pi*x) - 0.01*sin(2*pi*x)")
    for t0, sign in ((0.1, 1), (0.45, -1)):
        expected = math.log(1 - 0.08 * math.pi - sign * 0.02 * math.pi)
        assert cm.lyapunov_exponent(f, t0).per_spike == pytest.approx(expected, abs=1e-13)


def test_proposition_3_under_a_quasiperiodic_drive():
    phi = cm.spike_map(cm.models.two_square_waves())
    t = phi.orbit(0, 50_000)[100:] - 1e-9
    current = 1.46 - 0.4 * np.sign(np.sin(np.pi * t)) - 0.4 * np.sign(np.sin(np.pi * t / 2**0.5))
    rate = 0.5 + 8**-0.5
    found = cm.lyapunov_exponent(phi, max_spikes=2**16)
    expected = -1 / rate + np.log(current / (current - 1)).mean()
    assert found.per_spike == pytest.approx(expected, abs=2e-4)
    assert found.per_time == pytest.approx(found.per_spike * rate, rel=1e-6)


def test_a_signal_is_averaged_from_its_start_to_its_end():
    signal = cm.Signal(np.resize([0, 3.0, 3.0], 300), dt=0.5, start=7)
    phi = cm.spike_map("dV/dt = -V + I(t)", inputs={"I": signal})
    found = cm.lyapunov_exponent(phi)  # φ' is 0 at the start, where there is no input
    first, last = phi.orbit(7, found.spikes)[[1, -1]]
    assert signal.end - last < 1
    assert found.per_spike == pytest.approx(math.log(1.5) - (last - first) / (found.spikes - 1))


def test_the_batch_marks_silence_and_matches_the_multipliers():
    family = LEAKY.at(a=[0.5, 1.6, 4], b=0.3)
    found = exponents(family.core, family.core.points())
    assert np.isnan(found["per_spike"][0])
    assert found["per_spike"][1] == pytest.approx(math.log(0.79777010549559102), abs=1e-10)
    assert abs(found["per_spike"][2]) <= found["error"][2] < 1e-3


def test_refusals():
    with pytest.raises(cm.NeverFiresError):
        cm.lyapunov_exponent(LEAKY.at(a=0.5))
    for bad in ({"tol": 0}, {"max_spikes": 3}, {"digits": 0}, {"t0": "soon"}):
        with pytest.raises(cm.InputError):
            cm.lyapunov_exponent(LEAKY, **bad)
    with pytest.raises(cm.InputError, match="one map"):
        cm.lyapunov_exponent(LEAKY.at(a=[2, 3]))


def test_iterates_that_stand_still_have_no_exponent_per_time():
    exponent = cm.lyapunov_exponent(cm.models.sine_circle_map(omega=0, k=2), max_spikes=4096)
    assert np.isnan(exponent.per_time)


@pytest.mark.parametrize("inside", [1e-8, 1e-11, 1e-12])
def test_the_error_beside_a_saddle_node_covers_the_rounding(inside):
    edge = "1/(1 - exp(-1)) - 0.3/sqrt(1 + 4*pi**2)"
    phi = cm.spike_map(cm.models.leaky(a=f"{edge} + {inside}", b=0.3))
    rough, fine = cm.lyapunov_exponent(phi), cm.lyapunov_exponent(phi, digits=15)
    assert abs(rough.per_spike - fine.per_spike) < rough.error < 1e-2 * abs(fine.per_spike)
    assert "±" in repr(rough)


def test_a_folded_map_that_lingers_has_no_cycle():
    # f(x) - x has the minimum omega - k/(2*pi), so a fixed point exists only if that is negative.
    lingering, locked = (
        cm.lyapunov_exponent(cm.models.sine_circle_map(omega=f"1.2/(2*pi) + {d}", k=1.2))
        for d in (1e-12, -1e-12)
    )
    assert (lingering.periodic, locked.periodic) == (False, True)
    assert abs(locked.per_spike + math.sqrt(4 * math.pi * 1.2e-12)) < locked.error
