"""Spliced stimuli and spectra."""

import numpy as np
import pytest

import circlemaps as cm

PULSE = cm.Signal([1, 2, 3, 4], dt=1, start=-2, interpolation="linear")


def test_an_epoch_is_kept_up_to_its_own_event():
    assert cm.splice(PULSE, [1, 3], 6, background=9).values.tolist() == [2, 3, 2, 3, 4, 9, 9]


def test_only_the_background_is_shifted_to_set_the_mean():
    background = [cm.Signal([5, 6, 7], dt=1), cm.Signal([-1, -2], dt=1)]
    found = cm.splice(PULSE, [10, 30], 50, background, seed=1, mean=0.5)
    assert cm.action(found, 50, 50) == pytest.approx(0.5)
    assert found.values[[8, 9, 10, 11, 28, 29, 30, 31]].tolist() == [1, 2, 3, 4] * 2
    again = cm.splice(PULSE, [10, 30], 50, background, seed=1)
    assert set(again.values[12:28]) == {5, 6, 7, -1, -2}


def test_quiet_epochs_keep_clear_of_every_trial():
    trains = cm.SpikeTrains([[30], [60]], start=0, stop=100)
    pieces = cm.quiet_epochs(cm.Signal(np.arange(101), dt=1), trains, length=12, margin=5)
    assert [piece.values[[0, -1]].tolist() for piece in pieces] == [
        [5, 17], [35, 47], [65, 77], [77, 89],
    ]  # fmt: skip


def test_the_spectrum_of_filtered_noise():
    signal = cm.alpha_filtered_noise(200_000, tau=3, dt=0.5, seed=1, sd=2, mean=7)
    found = cm.power_spectrum(signal, segment=400)
    f, power = found.frequencies[2:80], found.power[2:80]
    assert power == pytest.approx(8 * 4 * 3 / (1 + (2 * np.pi * 3 * f) ** 2) ** 2, rel=0.15)
    assert np.trapezoid(found.power, found.frequencies) == pytest.approx(4, rel=0.04)


def test_the_peak_of_a_spliced_rhythm_and_of_uneven_samples():
    found = cm.power_spectrum(cm.splice(PULSE, np.arange(5, 1000, 10), 1000))
    assert found.peak == pytest.approx(0.1, abs=1e-3)
    times = np.cumsum(np.random.default_rng(0).uniform(0.1, 0.3, 2000))
    wave = cm.Signal(np.sin(np.pi * times), times=times, interpolation="linear")
    assert cm.power_spectrum(wave).peak == pytest.approx(0.5, abs=3e-3)
    assert np.isnan(cm.power_spectrum(cm.Signal([0.1] * 9, dt=1)).peak)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cm.splice([], [1], 5), "empty"),
        (lambda: cm.splice([1, 2], [1], 5), "must be signals"),
        (lambda: cm.splice(PULSE, [3, 1], 5), "increasing"),
        (lambda: cm.splice(PULSE, [7], 5), "outside"),
        (lambda: cm.splice(cm.Signal([1, 2], dt=1, start=5), [1], 5), "time 0"),
        (lambda: cm.splice(PULSE, [2], 3, mean=0), "no background"),
        (lambda: cm.quiet_epochs(PULSE, [[0]], 1, -1), "margin"),
        (lambda: cm.power_spectrum(PULSE, segment=100), "segment"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(cm.InputError, match=message):
        call()
