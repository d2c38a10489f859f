"""Under a piecewise constant drive the compiled search leaps by a logarithm. numpy's does not."""

import numpy as np
import pytest

import circlemaps as cm


@pytest.mark.slow
def test_leaps_find_the_same_spikes_and_close_calls():
    rng, count = np.random.default_rng(0), 3000
    values = {
        "g": rng.choice([-0.5, 0.1, 1, 1, 30], count),
        "a": rng.choice([0.5, 1, 1.5, 2], count) + rng.choice([0, 1e-9, -1e-6, 0.123], count),
        "b": rng.choice([0, 0.5, 1], count),
        "T": rng.choice([0.1, 1, 2 * np.log(2), 7], count),
    }
    t = rng.choice([0, 0.25, 0.5, 0.77], count) * values["T"]
    equation = "dV/dt = -g*V + abs(g)*(a + b*square(2*pi*t/T))"
    cores = [cm.spike_map(equation, params=values, engine=x).core for x in ("compiled", "numpy")]
    leapt, stepped = (core.orbits(core.points(), t, 1, close_calls=True) for core in cores)
    is_clear = stepped.close_calls == 0
    assert 10 < (~is_clear).sum() < count / 4
    assert (leapt.close_calls == stepped.close_calls).all()
    assert (leapt.status == stepped.status)[is_clear].all()
    np.testing.assert_allclose(leapt.times[is_clear], stepped.times[is_clear], 1e-6)
    fires = np.isfinite(stepped.times)
    assert np.quantile(abs(leapt.times[fires] / stepped.times[fires] - 1), 0.8) < 1e-14
