import warnings

import numpy as np
import pytest

import circlemaps as cm

MODEL = cm.Model(
    "dV/dt = -V + a + b*sin(2*pi*t)", params={"a": 1.6, "b": 0.3, "sigma": 0.3}, noise="sigma"
)
PHI = cm.spike_map(MODEL)
OVER, BOX = {"a": [1.5, 1.6]}, {"a": (1.5, 1.7)}
ANALYSES = {
    "firing_rate": lambda phi: cm.firing_rate(phi, digits=20),
    "invariant_measure": cm.invariant_measure,
    "interval_distribution": cm.interval_distribution,
    "lyapunov_exponent": cm.lyapunov_exponent,
    "rotation_number": cm.rotation_number,
    "rotation_interval": cm.rotation_interval,
    "periodic_orbits": cm.periodic_orbits,
    "attractors": cm.attractors,
    "attractor_count": cm.attractor_count,
    "quasiperiodic_locking": cm.quasiperiodic_locking,
    "phase_return_map": lambda phi: cm.phase_return_map(phi, spikes=10),
    "interval_return_map": lambda phi: cm.interval_return_map(phi, spikes=10),
    "is_rational_rotation": lambda phi: cm.is_rational_rotation(phi, digits=None),
    "check_conjugacy": lambda phi: cm.check_conjugacy(phi, "x"),
    "conjugacy": lambda phi: cm.conjugacy(phi.at(a=4), digits=None),
    "reachable_set": cm.reachable_set,
    "surviving_attractors": lambda phi: cm.surviving_attractors(phi, 0.001),
    "prove_locking": lambda phi: cm.prove_locking(phi, "1:1"),
    "enclose_lyapunov_exponent": cm.enclose_lyapunov_exponent,
    "atlas": lambda phi: cm.atlas(phi, OVER).spikes.values,
    "rate_atlas": lambda phi: cm.rate_atlas(phi, OVER).rate.values,
    "orbit_diagram": lambda phi: cm.orbit_diagram(phi, OVER, bins=4).density.values,
    "locking_interval": lambda phi: cm.locking_interval(phi, "1:1", BOX),
    "staircase": lambda phi: cm.staircase(phi, BOX, order=1),
    "locked_fraction": lambda phi: cm.locked_fraction(phi, BOX, order=1),
    "tongue": lambda phi: cm.tongue(phi, "1:1", BOX | {"b": (0.1, 0.2)}),
    "tongues": lambda phi: cm.tongues(phi, BOX | {"b": (0.1, 0.2)}, order=1),
}


def heard(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call()
    return result, [each for each in caught if each.category is cm.NoiseWarning]


@pytest.mark.parametrize("name", ANALYSES)
def test_each_analysis_warns_once_at_the_users_line_and_answers_as_without_noise(name):
    found, (warning,) = heard(lambda: ANALYSES[name](PHI))
    assert warning.filename == __file__
    assert f"{name} gives the answer without noise" in str(warning.message)
    assert any(f"cm.{x}" in str(warning.message) for x in ("simulate", "noisy_", "spike_density"))
    quiet, none = heard(lambda: ANALYSES[name](PHI.at(sigma=0)))
    assert not none
    assert repr(found) == repr(quiet)


def test_sweeping_the_noise_itself_warns():
    assert heard(lambda: cm.rate_atlas(PHI.at(sigma=0), {"sigma": [0, 0.1]}))[1]
    assert heard(lambda: cm.atlas(PHI.at(sigma=0), {"sigma": [0, 0.1]}))[1]


@pytest.mark.parametrize(
    "call",
    [
        lambda: cm.simulate(MODEL, 5, trials=2, seed=1),
        lambda: cm.reliability_case(MODEL, 50),
        lambda: cm.noisy_atlas(MODEL, OVER, 20, 2, seed=1),
        lambda: cm.spike_density(MODEL, OVER, 20, 2, bin=0.5, seed=1),
        lambda: cm.drive_periods(PHI),
        lambda: PHI(np.zeros(2)),
    ],
)
def test_calls_that_mean_the_noise_or_do_not_depend_on_it_are_silent(call):
    assert not heard(call)[1]
