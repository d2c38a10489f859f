"""Every analysis agrees on whether a map keeps order, and with a brute-force search."""

import numpy as np
import pytest

import circlemaps as cm
from circlemaps.maps.graph.order import fires_in_order, keeps_order, keeps_order_at
from circlemaps.maps.interface import KnownOrder
from circlemaps.maps.kinds.python_function import PythonCore

# The drive is a + b*sin(2*pi*t), the threshold 1 + up*frac(t), and the reset shift*frac(t).
NAMES = ("a", "b", "up", "shift", "pause")
MODEL = cm.Model(
    "dV/dt = -V + a + b*sin(2*pi*t)", threshold="1 + up*frac(t)", reset="shift*frac(t)",
    refractory="pause", params=dict(zip(NAMES, (2, 1, 0, 0, 0), strict=True)),
)  # fmt: skip


def neuron(*values):
    return cm.spike_map(MODEL).at(**dict(zip(NAMES, values, strict=True)))


def largest_fall(a, b, up, shift, pause, steps=2000):
    """How far φ falls on the spikes of runs two periods old, from the solution on a grid."""
    t = np.arange(12 * steps) / steps
    phase, w = np.arange(12 * steps) % steps / steps, 2 * np.pi
    forced = a + b * (np.sin(w * t) - w * np.cos(w * t)) / (1 + w**2)
    threshold, decay, images = 1 + up * phase, np.exp(-t), np.empty(steps, int)
    for i in range(steps):
        j = i + round(pause * steps)
        v = forced[j:] + (shift * phase[i] - forced[j]) * decay[: len(t) - j]
        images[i] = j + np.flatnonzero(v >= threshold[j:])[0]
    spikes = start = np.arange(steps)
    while (spikes - start).min() < 2 * steps:
        spikes = images[spikes % steps] + spikes // steps * steps
    heights = images[np.unique(spikes % steps)]
    heights = np.append(heights, heights + steps)
    return np.max(np.maximum.accumulate(heights) - heights) / steps


CASES = {
    "H2, the threshold jumps down": ((2, 1, 0.5, 0, 0), True),
    "H2, the threshold jumps up, with a pause": ((2, 1, -0.5, 0, 0.1), True),
    "H2, the reset jumps down": ((2, 1, 0, 0.5, 0), True),
    "H1 alone, the threshold jumps up": ((1.39, 8, -0.1, 0, 0), True),
    "H1 alone, the reset jumps down": ((1.39, 8, 0, 0.1, 0), True),
    "the reset jumps up": ((3, 0.5, 0, -0.6, 0), False),
    "a leak, but the threshold jumps down": ((5, 15, 8, 0, 0), False),
}


@pytest.mark.parametrize(("values", "is_kept"), CASES.values(), ids=CASES)
def test_all_analyses_agree_with_brute_force(values, is_kept):
    assert (largest_fall(*values) < 0.005) == is_kept
    phi = neuron(*values)
    assert keeps_order(phi) == fires_in_order(phi) == is_kept
    assert phi.core.known_order(phi.core.points()).is_kept[0] == is_kept
    assert bool(phi.hypotheses().increasing) == is_kept
    status = cm.atlas(phi, {"a": [values[0]]}).status.item()
    assert (status != cm.CellStatus.NOT_MONOTONE) == is_kept
    if is_kept:
        rotation, orbits = cm.rotation_number(phi), cm.periodic_orbits(phi)
        assert all(orbit.locking == rotation.locking for orbit in orbits)
        assert orbits.complete == (rotation.locking is not None)
    else:
        assert not cm.periodic_orbits(phi, max_period=1).complete
        with pytest.raises(cm.NotMonotoneError):
            cm.rotation_number(phi, prove=True)


@pytest.mark.slow
def test_bounds_never_claim_an_order_that_brute_force_refutes():
    rng, shown, refuted = np.random.default_rng(1), 0, 0
    for _ in range(120):
        values = rng.uniform([2, -9, -0.4, -0.5, 0], [4, 9, 0.8, 0.5, 0.3]).round(2)
        values[2:] *= rng.random(3) < [0.8, 0.6, 0.3]
        core, falls = neuron(*values).core, largest_fall(*values) > 0.005
        is_shown = core.known_order(core.points()).is_kept[0]
        assert not (falls and is_shown), values
        assert not (falls and keeps_order_at(core, core.points(), 4096)[0]), values
        shown, refuted = shown + is_shown, refuted + falls
    assert min(shown, refuted) > 5


@pytest.mark.parametrize(
    ("parts", "is_kept"),
    [
        ({"threshold": "1 + square(t)/2"}, True),  # H2 does not mind the threshold
        ({"reset": "sin(t)/4", "refractory": 0.1}, True),
        ({"reset": "frac(t)/4"}, True),
        ({"reset": "frac(-t)/4"}, False),
        ({"reset": "square(t)/4"}, False),
    ],
)
def test_a_drive_without_a_period_has_the_same_conditions(parts, is_kept):
    phi = cm.spike_map(cm.Model("dV/dt = -V + 3 + sin(t) + sin(sqrt(2)*t)/2", **parts))
    assert phi.period is None
    assert keeps_order(phi) == is_kept


@pytest.mark.slow
def test_a_pulse_between_the_samples_is_seen_by_every_analysis_of_one_map():
    model = cm.Model("dV/dt = -V + 2 + sin(2*pi*t)/2", reset="square(2*pi*(t - 0.3001), 1e-6)/2")
    phi = cm.spike_map(model)
    assert phi(0.3001005) < phi(0.3001 - 1e-6) - 0.1
    with pytest.raises(cm.NotMonotoneError):
        cm.rotation_number(phi)
    assert not cm.periodic_orbits(phi, max_period=1).complete


@pytest.mark.parametrize(("k", "is_kept"), [(0.25, True), (-0.25, False)])
@pytest.mark.parametrize("saw", ["frac(x)", "(x - floor(x))"])
def test_bounds_know_which_way_a_lift_jumps(saw, k, is_kept):
    f = cm.circle_map(f"x + 0.4 - k*{saw}", params={"k": k})
    assert (f(1.0) > f(1 - 1e-9)) == is_kept
    assert f.core.known_order(f.core.points()).is_kept[0] == keeps_order(f) == is_kept


def notched(x):
    """A rotation, but for a fold that is 2e-5 wide."""
    return x + 0.25 - 1e-4 * np.maximum(0, 1 - abs(x % 1 - 0.3001) / 1e-5)


def test_a_kind_of_map_may_supply_its_breakpoints_and_its_order():
    class Marked(PythonCore):
        def breakpoints(self, grid):
            return np.array([0.3001])

    class Known(PythonCore):
        def known_order(self, points):
            return KnownOrder(np.zeros(len(points), bool), np.ones(len(points), bool))

    kinds = PythonCore, Marked, Known
    found = [keeps_order(cm.CircleMap(kind(notched, {}, 1))) for kind in kinds]
    assert found == [True, False, False]
