"""Frozen inputs, against the laws of their processes."""

import math

import numpy as np
import pytest

import circlemaps as cm


@pytest.mark.parametrize("dt", [0.3, 3, 9])
def test_the_alpha_filter_has_its_autocorrelation_at_any_step(dt):
    values = cm.alpha_filtered_noise(400_000 * dt, 3, dt, seed=1, sd=2, mean=5).values - 5
    for lag in (0, 1, 3, 10):
        s = lag * dt / 3
        found = np.mean(values[lag:] * values[: len(values) - lag]) / 4
        assert found == pytest.approx((1 + s) * math.exp(-s), abs=0.03)


def test_it_is_stationary_from_the_start():
    starts = np.array([cm.alpha_filtered_noise(2, 1, 1, seed).values for seed in range(1500)])
    assert starts.var(axis=0) == pytest.approx(1, abs=0.12)


def test_a_seed_fixes_the_beginning():
    short, long = (cm.alpha_filtered_noise(duration, 3, 0.5, seed=4) for duration in (10, 20))
    assert short.values.tolist() == long.values[:21].tolist()
    assert short.values[0] != cm.alpha_filtered_noise(10, 3, 0.5, seed=5).values[0]


@pytest.mark.parametrize("dt", [0.05, 0.5])
def test_the_integral_of_white_noise_does_not_depend_on_the_step(dt):
    signal = cm.white_noise(20_000, dt, seed=2, intensity=3)
    assert np.var(2 * cm.action(signal, np.arange(2, 20_000, 2), 2)) == pytest.approx(18, rel=0.05)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cm.alpha_filtered_noise(10, 0, 0.1), "tau"),
        (lambda: cm.alpha_filtered_noise(10, 1, -0.1), "dt"),
        (lambda: cm.alpha_filtered_noise(10, 1, 0.1, sd=-1), "sd"),
        (lambda: cm.alpha_filtered_noise(10, 1, 0.1, seed="x"), "seed"),
        (lambda: cm.alpha_filtered_noise(1e15, 1, 0.1), "signal"),
        (lambda: cm.white_noise(math.nan, 0.1), "duration"),
        (lambda: cm.white_noise(1, 0.1, mean=[1, 2]), "mean"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(cm.Error, match=message):
        call()
