"""A run that has not met the whole of a slow drive must not speak for the long run."""

import math

import numpy as np
import pytest

import circlemaps as cm

# The neuron locks 2:1 while the slow wave is high, and 1:1 while it is low.
SLOW = cm.spike_map("dV/dt = -V + 2 + 2*sin(2*pi*t) + 0.5*square(t/T)", params={"T": 300})


@pytest.mark.slow
def test_a_locking_during_half_of_a_slow_wave_is_not_the_rate():
    rate = cm.firing_rate(SLOW, max_spikes=2**17)
    assert abs(rate - 1.5) < rate.error + 1e-3 < 0.03
    leaky = cm.spike_map(cm.models.leaky())
    halves = [cm.lyapunov_exponent(leaky.at(a=a)).per_time for a in (1.5, 2.5)]
    exponent = cm.lyapunov_exponent(SLOW, max_spikes=2**17)
    assert exponent.per_time == pytest.approx(np.mean(halves), abs=5e-3)


@pytest.mark.parametrize(
    "analysis",
    [
        cm.firing_rate,
        cm.lyapunov_exponent,
        cm.quasiperiodic_locking,
        cm.attractor_count,
        cm.interval_distribution,
    ],
)
def test_a_wave_slower_than_any_run_is_undecided(analysis):
    with pytest.raises(cm.UndecidedError, match="too few"):
        analysis(SLOW.at(T=1e7))


@pytest.mark.slow
def test_a_slow_beat_counts_too():
    phi = cm.spike_map("dV/dt = -V + 2.5 + sin(2*pi*t) + sin(2*pi*t*(1 + sqrt(2)/1e8))")
    with pytest.raises(cm.UndecidedError, match=r"beat of length 7\.07"):
        cm.quasiperiodic_locking(phi, max_spikes=4096)


@pytest.mark.slow
def test_a_long_period_with_a_steady_first_half():
    phi = cm.spike_map("dV/dt = -V + 2 + 0.5*square(2*pi*t/T)", params={"T": 2000})
    expected = (1 / math.log(2.5 / 1.5) + 1 / math.log(3)) / 2  # to a spike in each period
    assert cm.firing_rate(phi) == pytest.approx(expected, abs=1 / 2000)
    cells = cm.rate_atlas(phi, {"T": [20, 2000, 1e5]}, spikes=2**17)
    assert abs(cells.rate.values[:2] - expected).max() < 1 / 20
    assert abs(cells.rate.values[1] - expected) < cells.error.values[1] + 1 / 2000
    assert cells.status.values[2] == cm.CellStatus.UNDECIDED


def test_attractors_are_counted_after_the_last_switch():
    phi = cm.spike_map("dV/dt = -V + 2 + 2*sin(2*pi*t) + 0.5*Heaviside(t - 5000)")
    assert cm.attractor_count(phi) == 1  # 3:2 gives way to 2:1


@pytest.mark.slow
def test_an_exponent_waits_for_a_drive_that_changes_smoothly():
    phi = cm.spike_map("dV/dt = -V + 2 + 2*sin(2*pi*t) + max(-0.5, min(t - 5000, 0.5))")
    late = cm.lyapunov_exponent(cm.spike_map(cm.models.leaky(a=2.5)))
    assert cm.lyapunov_exponent(phi).per_spike == pytest.approx(late.per_spike, abs=1e-8)
