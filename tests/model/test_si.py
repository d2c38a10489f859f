"""A model takes numbers with units in SI."""

import math

import numpy as np
import pytest

import circlemaps as cm

pq = pytest.importorskip("quantities")


def test_every_number_of_a_model_is_converted():
    phi = cm.spike_map(
        "tau*dV/dt = -V + R*I",
        threshold=15 * pq.mV,
        reset=-5 * pq.mV,
        refractory=2 * pq.ms,
        period=50 * pq.ms,
        params={"tau": 9 * pq.ms, "R": 200 * pq.MOhm, "I": 100 * pq.pA},
        engine="numpy",
    )
    assert dict(phi.params) == {"tau": 0.009, "R": 2e8, "I": 1e-10}
    assert phi.period == 0.05
    assert phi(1 * pq.ms) == pytest.approx(0.003 + 0.009 * math.log(5))
    for taus in ([10, 20] * pq.ms, [10 * pq.ms, 0.02 * pq.s]):
        assert phi.at(tau=taus)(0) == pytest.approx(0.002 + np.array([0.01, 0.02]) * math.log(5))


def test_the_axes_of_an_atlas_are_converted():
    f = cm.circle_map("x + a", params={"a": 0.1}, engine="numpy")
    assert list(cm.atlas(f, {"a": [250, 500] * pq.ms})["a"].values) == [0.25, 0.5]


def test_a_temperature_with_another_zero_is_refused():
    with pytest.raises(cm.InputError, match="kelvins"):
        cm.Model("dV/dt = T", params={"T": 20 * pq.degC})
