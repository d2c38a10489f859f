"""Averages, actions and epochs: by hand, and on the Morris–Lecar neuron."""

import pickle

import numpy as np
import pytest
from scipy.stats import ttest_ind

import circlemaps as cm

RAMP = cm.Signal([0, 1000], dt=1000, interpolation="linear")  # its value is the time
TRAINS = [[5, 100, 200, 300, 400, 500], [101, 204, 308, 400, 509], [102, 208, 316, 403, 515, 600]]
EPOCHS = cm.spike_evoking_epochs(RAMP, TRAINS, window=20, spread=10)


def test_the_average_of_a_sine():
    times = np.linspace(0, 100, 20_001)
    signal = cm.Signal(np.sin(2 * np.pi * times), times=times, interpolation="linear")
    found = cm.spike_triggered_average(signal, [[0.5, 3.1, 99.9], [7.9]], 1, after=0.25, dt=0.05)
    assert found.count == 2
    angles = 2 * np.pi * found.lags
    assert found.lags == pytest.approx(np.linspace(-1, 0.25, 26))
    assert found.mean == pytest.approx(np.sin(angles) * np.cos(0.2 * np.pi), abs=1e-9)
    assert found.sd == pytest.approx(abs(np.cos(angles)) * np.sin(0.2 * np.pi) * 2**0.5, abs=1e-7)


@pytest.mark.parametrize("interpolation", ["hold", "linear"])
def test_the_action_is_the_integral_of_uneven_samples(interpolation):
    random = np.random.default_rng(0)
    times, values = np.cumsum(random.uniform(0.1, 1, 30)), random.normal(size=30)
    signal = cm.Signal(values, times=times, interpolation=interpolation)
    fine = 9 - 6.3 * (np.arange(200_000) + 0.5) / 200_000
    held = values[np.searchsorted(times, fine) - 1]
    expected = held if interpolation == "hold" else np.interp(fine, times, values)
    assert cm.action(signal, 9, 6.3) == pytest.approx(expected.mean(), abs=1e-4)


def test_events_are_sorted_as_by_hand():
    assert EPOCHS.kinds.tolist() == ["reliable"] * 2 + [
        "unreliable",
        "reliable",
        "unreliable",
        "sporadic",
    ]
    assert EPOCHS.times.tolist() == [101, 204, 308, 401, 508, 600]
    assert EPOCHS.spread.tolist() == [2, 8, 16, 3, 15, 0]
    assert EPOCHS.jitter[:3].tolist() == [1, 4, 8]
    assert EPOCHS.participation[-2:] == pytest.approx([1, 1 / 3])
    assert EPOCHS.unreliable.action([2, 20]) == pytest.approx(np.array([[307, 298], [507, 498]]))
    assert [part.times.tolist() for part in EPOCHS.reliable.by_action(5, 2)] == [[101, 204], [401]]
    assert EPOCHS.reliable.average(dt=10).mean == pytest.approx(706 / 3 + np.array([-20, -10, 0]))
    assert EPOCHS[1].signals(dt=10, after=10)[0].values == pytest.approx([184, 194, 204, 214])
    assert (
        repr(pickle.loads(pickle.dumps(EPOCHS))) == "Epochs(3 reliable, 2 unreliable, 1 sporadic)"
    )


def test_a_doublet_is_one_trial_and_a_cut_event_is_left_out():
    trains = cm.SpikeTrains([[100, 103, 295], [298]], start=0, stop=300)
    found = cm.spike_evoking_epochs(RAMP, trains, 20, 10)
    assert (found.participation.tolist(), found.kinds.tolist()) == ([0.5], ["sporadic"])
    assert len(cm.spike_evoking_epochs(RAMP, trains, 20, 10, participation=0.5).reliable) == 1


def test_no_spikes_make_no_epochs():
    found = cm.spike_evoking_epochs(RAMP, [[], []], 20, 10)
    assert (len(found), found.action([1, 2]).shape, found.signals(dt=1)) == (0, (0, 2), [])


def test_the_comparison_is_welchs_test():
    data = cm.compare_epochs(EPOCHS.reliable, EPOCHS.unreliable, [2])
    assert data.action_p.item() == pytest.approx(
        ttest_ind([100, 203, 400], [307, 507], equal_var=False).pvalue
    )
    assert data.epochs.values.tolist() == [3, 2]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "noise", "tau", "sd", "action", "w"),
    [
        (1, 0.1, 7, 3.44, [5.5, 2.6], [0.0144, 0.0157]),
        (2, 0.25, 3, 9.47, [7.0, 4.9], [0.0408, 0.0492]),
    ],
)
def test_reliable_epochs_have_more_action_and_less_w(kind, noise, tau, sd, action, w):
    signal = cm.alpha_filtered_noise(100_000, tau, 0.1, seed=1, sd=sd)
    model = cm.models.morris_lecar(kind, noise=noise, stimulus=signal)
    runs = cm.integrate(model, 100_000, trials=30, dt=0.1, seed=1)
    epochs = cm.spike_evoking_epochs(signal, runs, window=100, spread=20)
    data = cm.compare_epochs(epochs.reliable, epochs.unreliable, 20)
    # Three standard errors of a group of about 100 epochs.
    assert data.action.values[:, 0] == pytest.approx(action, abs=0.55)
    assert data.w.values == pytest.approx(w, rel=0.03)
    assert max(data.action_p.item(), data.w_p.item()) < 0.01
    # Two of the paper's claims fail: the difference lasts to 40 ms, and low action is less precise.
    assert cm.compare_epochs(epochs.reliable, epochs.unreliable, 40).action_p.item() < 0.01
    low, _, high = epochs.reliable.by_action(20)
    assert low.jitter.mean() > 1.3 * high.jitter.mean()
    assert epochs.state("v") == pytest.approx(-20, abs=1e-6)
    assert np.isnan(data.v_p)
    assert cm.spike_triggered_average(signal, runs, 100).count >= epochs.counts.sum()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cm.action([1, 2], 1, 1), "cm.Signal"),
        (lambda: cm.action(RAMP, 5, 10), "needs the signal from -5"),
        (lambda: cm.action(RAMP, 5, 0), "positive"),
        (lambda: cm.spike_triggered_average(RAMP, [[5000]], 10, dt=1), "units"),
        (lambda: cm.spike_triggered_average(RAMP, [[50]], 10), "shorter than the step"),
        (lambda: cm.spike_evoking_epochs(RAMP, [[50]], 10, 5), "two trials"),
        (lambda: cm.spike_evoking_epochs(RAMP, TRAINS, 2000, 5), "units"),
        (lambda: cm.spike_evoking_epochs(RAMP, TRAINS, 10, 5, participation=30), "fraction"),
        (lambda: EPOCHS.action(21), "window"),
        (lambda: EPOCHS.state("w"), "no states"),
        (lambda: EPOCHS.by_action(5, 7), "7 classes"),
        (lambda: cm.compare_epochs(EPOCHS, EPOCHS.sporadic, 5), "at least two"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(cm.InputError, match=message):
        call()
