import math

import numpy as np
import pytest
from scipy import stats

import circlemaps as cm


def test_triangle_wave():
    wave = cm.random_triangle_wave(100, ramps=(0.01, 0.05), seed=1)
    assert stats.kstest(np.diff(wave.times), stats.uniform(0.01, 0.04).cdf).pvalue > 0.001
    assert set(abs(np.diff(wave.values))) == {2}
    assert 100 <= wave.end < 100.05
    short = cm.random_triangle_wave(1, ramps=(0.01, 0.05), seed=1)
    np.testing.assert_array_equal(short.times, wave.times[: len(short)])
    with pytest.raises(cm.InputError, match="ramps"):
        cm.random_triangle_wave(1, ramps=(0.05, 0.01))


def test_filtered_noise_is_uniform_with_the_correlation_of_its_gaussian():
    values = cm.uniform_filtered_noise(2000, tau=0.01, dt=0.005, seed=1).values
    assert stats.kstest(values[::20], stats.uniform(-1, 2).cdf).pvalue > 0.001
    expected = 6 / math.pi * math.asin(math.exp(-1) / 2)
    assert np.corrcoef(values[2:], values[:-2])[0, 1] == pytest.approx(expected, abs=0.01)


def test_a_family_is_affine_in_its_parameter():
    family = cm.StimulusFamily(cm.Signal([-1, 1], dt=1), mean=(2, 4), amplitude=(0, -1))
    assert family.at(0.5).values.tolist() == [3.5, 2.5]
    train = cm.simulate(family.model("dV/dt = I(t)").at(p=0.5), 1.7, engine="numpy")[0]
    np.testing.assert_allclose(train, [1 / 3.5, 2 / 3.5, 3 / 3.5, 1.2, 1.6])


def test_a_family_may_have_no_amplitude_but_must_depend_on_its_parameter():
    basis = cm.Signal([-1, 1], dt=1)
    model = cm.StimulusFamily(basis, mean=(1, 3), amplitude=0).model("dV/dt = I(t)")
    assert cm.spike_map(model.at(p=0.5), engine="numpy")(0) == pytest.approx(0.5)
    with pytest.raises(cm.InputError, match="depends on p"):
        cm.StimulusFamily(basis, mean=2, amplitude=1).model("dV/dt = I(t)")
