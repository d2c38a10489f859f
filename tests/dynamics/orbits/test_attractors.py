import math
import pickle

import mpmath
import numpy as np
import pytest

import circlemaps as cm

LEAKY = cm.spike_map(cm.models.leaky())
SQUARE = cm.spike_map(cm.models.square_wave())


def arrives(phi, attractor, first_spikes):
    length = attractor.basin.period
    last = phi.orbit(first_spikes, 600)[:, -1:]
    return abs((last - attractor.times + length / 2) % length - length / 2).min(1) < 1e-7 * length


@pytest.mark.parametrize(
    ("phi", "count"),
    [
        (SQUARE.at(T=0.56), 2),
        (SQUARE.at(I=1.2), 3),
        (LEAKY.at(a=2.9), 3),
        (LEAKY.at(a=1.15, b=0.3), 2),
        (LEAKY.at(a=1.39, b=8), 2),
        (cm.spike_map(cm.models.leaky_si(I0=85e-12)), 3),
        (cm.spike_map("dV/dt = -V + 1.1 + 2*sin(2*pi*t)", refractory=0.1), 2),
        (cm.spike_map("dV/dt = -V + 2", threshold="1 + square(2*pi*t)/5"), 2),
        (cm.models.sine_circle_map(omega=1, k=2.5), 2),
    ],
)
def test_basins_agree_with_iteration(phi, count):
    found, rng = cm.attractors(phi), np.random.default_rng(0)
    assert len(found) == count
    assert sum(a.basin.measure for a in found) == pytest.approx(count * phi.period)
    t = rng.uniform(0, count * phi.period, 300)
    for attractor in found:
        assert attractor.basin.contains(attractor.times).all()
        assert (arrives(phi, attractor, t) == attractor.basin.contains(t)).all()
    if isinstance(phi, cm.SpikeMap):
        ((lo, hi),) = cm.IntervalSet(pair for a in found for pair in a.voltage_basin)
        assert lo == pytest.approx(phi.voltage(0))
        v = rng.uniform(lo, hi, 300)
        for attractor in found:
            reached = arrives(phi, attractor, phi.first_spike(v))
            assert (reached == attractor.voltage_basin.contains(v)).all()


def test_coexisting_orbits_are_parted_by_the_unstable_ones():
    found = cm.attractors(cm.circle_map("x + 2 + sin(4*pi*x)/20"))
    assert [a.times[0] for a in found] == pytest.approx([0.25, 1.25, 0.75, 1.75])
    for attractor in found:
        (arc,) = attractor.basin.arcs
        assert arc == pytest.approx(attractor.times[0] + np.array([-0.25, 0.25]), abs=1e-13)
        assert attractor.voltage_basin is None


def test_the_voltage_edges_are_the_runs_that_graze():
    phi = LEAKY.at(a=1.19, b=0.3)
    found = cm.attractors(phi, t0=2.25)
    edges = sorted(x for a in found for pair in a.voltage_basin for x in pair)[1:-1:2]
    start = phi.discontinuities()[0] + 1e-13
    assert edges == pytest.approx(sorted(phi.voltage(2.25, start + k) for k in (0, 1)), abs=1e-11)


def test_digits():
    first, second = cm.attractors(SQUARE.at(T=0.56), digits=40)
    with mpmath.workdps(50):
        assert abs(second.times[0] - first.times[0] - mpmath.mpf("0.56")) < 1e-40
        image = SQUARE.at(T=0.56)(second.times[0], digits=45)
        assert abs(image - second.times[0] - mpmath.mpf("1.12")) < 1e-39


def test_an_unlocked_map_has_none():
    assert len(cm.attractors(LEAKY.at(a=4, b=1))) == 0


def test_results_pickle():
    found = cm.attractors(LEAKY.at(a=2))
    copy = pickle.loads(pickle.dumps(found))
    assert copy == found
    assert copy[1].basin == found[1].basin


@pytest.mark.slow
def test_runs_from_a_voltage():
    phi = cm.spike_map("dV/dt = -V + 2")
    first = math.log(1.5)
    assert phi.first_spike(0.5, t0=3) == pytest.approx(3 + first)
    expected = [2 - 1.5 * math.exp(-0.2), 2 - 2 * math.exp(first - 0.6)]
    assert phi.voltage([0.2, 0.6], V0=0.5) == pytest.approx(expected)
    assert LEAKY.at(a=0.3).first_spike(0) == math.inf
    with pytest.raises(cm.InputError, match="above the threshold"):
        phi.first_spike(1.5)


def test_a_stable_orbit_too_long_for_the_search_is_listed():
    k, x = 3.53, 0.2
    for _ in range(20_000):
        x -= k / (2 * math.pi) * math.sin(2 * math.pi * x)
    phi = cm.models.sine_circle_map(omega=0, k=k)
    found = cm.attractors(phi)
    assert [attractor.orbit.locking.spikes for attractor in found] == [16, 16]
    assert min(abs(attractor.orbit.phases - x % 1).min() for attractor in found) < 1e-10
    assert cm.attractor_count(phi) == 2
    assert not cm.attractors(phi, max_period=8)


@pytest.mark.slow
def test_fractal_basins_say_how_wrong_they_are():
    phi = cm.spike_map(
        "dV/dt = -V + 2.4768", threshold="1 + 0.0369*sin(7.5051*t)", reset="0.4684*cos(7.5051*t)",
        refractory=0.8747,
    )  # fmt: skip
    found, starts = cm.attractors(phi), np.random.default_rng(0).uniform(0, phi.period, 2000)
    ends = phi.orbit(starts, 2000)[:, -1]
    wrong = np.mean([arrives(phi, a, ends) & ~a.basin.contains(starts) for a in found], 1).sum()
    assert wrong > 0.03
    assert found.basin_error == pytest.approx(wrong, abs=0.03)
    assert cm.attractors(SQUARE.at(T=0.56)).basin_error == 0


@pytest.mark.parametrize("k", [1.9999, 2])
def test_an_orbit_about_to_double_still_has_its_basin(k):
    # The map is odd about 0 and shrinks |x| below 1/2 for every k up to 2.
    found = cm.attractors(cm.models.sine_circle_map(omega=0, k=k), max_period=1)
    assert len(found) == 1
    assert found[0].basin.measure == pytest.approx(1, abs=1e-3)
    assert found.orbits.borderline == (k == 2)
