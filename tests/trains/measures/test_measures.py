import itertools
import math
import pickle

import numpy as np
import pytest

import circlemaps as cm

RANDOM = np.random.default_rng(0)


def test_spike_trains_are_a_frozen_sequence():
    trains = cm.SpikeTrains([[0.1, 0.5, 0.9], [], [0.2, 0.2]], stop=2)
    assert [train.tolist() for train in trains[::-1]] == [[0.2, 0.2], [], [0.1, 0.5, 0.9]]
    assert trains[-1].tolist() == trains[np.array(2)].tolist() == [0.2, 0.2]
    assert trains.rate == 5 / 6
    np.testing.assert_allclose(trains.intervals, [0.4, 0.4, 0])
    assert trains.between(0.2, 0.5).counts.tolist() == [1, 0, 2]
    copy = pickle.loads(pickle.dumps(trains))
    assert copy == trains
    with pytest.raises(ValueError, match="read-only"):
        copy[0][0] = 0
    with pytest.raises(IndexError):
        trains[3]


@pytest.mark.parametrize(
    "given", [[0.1, 0.2], [[1, np.nan]], [["a"]], [[[1]]], "12", None, [[2, 1]]]
)
def test_what_is_no_set_of_trains_is_refused(given):
    with pytest.raises(cm.InputError):
        cm.SpikeTrains(given)


def test_psth():
    found = cm.psth(cm.SpikeTrains([[0, 0.3, 0.35], [0.1]], stop=0.375), bin=0.1)
    assert found.counts.tolist() == [1, 1, 0, 2]
    np.testing.assert_allclose(found.rate, [5, 5, 0, 2 / (2 * 0.075)])
    assert cm.psth([[], []], bin=1).counts.tolist() == [0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("jitter", "expected"),
    [
        (RANDOM.normal(0, 0.03, (20_000, 5)), 0.03 * math.sqrt(2 * math.pi * math.e)),
        (RANDOM.uniform(-0.1, 0.1, (20_000, 5)), 0.2),
        (RANDOM.uniform(-0.05, 0.05, (20_000, 5)) + RANDOM.choice([0, 0.3], (20_000, 1)), 0.2),
    ],
)
def test_precision_is_the_width_of_the_distribution(jitter, expected):
    trains = jitter + np.arange(1, 6)
    assert cm.precision(trains, bin=0.002) == pytest.approx(expected, rel=0.01)
    assert cm.precision(trains, bin=0.002, start=2.5) == pytest.approx(expected, rel=0.01)


def test_precision_of_few_and_of_repeated_spikes():
    assert cm.precision([[1, 1, 2]] * 3, bin=0.25) == 0.25
    assert cm.precision([[1]], bin=0.25) == 0.25
    assert cm.precision([[1, 2, 2], [2], []], bin=1) == pytest.approx(3 / 2 ** (2 / 3))
    for trains in ([], [[], []], [[1], []]):
        with pytest.raises(cm.InputError, match="as many spikes as trials"):
            cm.precision(trains, bin=1)


@pytest.mark.parametrize("sigma", [1e-9, 0.003, 0.2, 50])
@pytest.mark.parametrize("origin", [0, -1e6])
def test_correlation_is_the_sum_over_all_pairs_of_spikes(sigma, origin):
    trains = [origin + RANDOM.uniform(0, 10, size) for size in (40, 1, 0, 25, 60)]
    trains.append(np.repeat(trains[0][:9], 2))

    def product(a, b):
        return np.exp(-(np.subtract.outer(a, b) ** 2) / (4 * sigma**2)).sum()

    cosines = [
        product(a, b) / math.sqrt(product(a, a) * product(b, b)) if len(a) and len(b) else 0
        for a, b in itertools.combinations(trains, 2)
    ]
    assert cm.correlation_reliability(trains, sigma) == pytest.approx(np.mean(cosines), abs=1e-13)


def test_correlation_of_long_and_of_empty_trains():
    beats = np.arange(20_000.0)
    for sigma in (0.01, 0.1):  # filters apart, and in one long run
        found = cm.correlation_reliability([beats, beats + sigma], sigma)
        assert found == pytest.approx(math.exp(-1 / 4), abs=1e-8)
    assert cm.correlation_reliability([[], [], [1]], 1) == 0
    with pytest.raises(cm.InputError, match="two trials"):
        cm.correlation_reliability([[1]], 1)


def test_phase_jitter_is_equation_5_and_ignores_where_the_circle_is_cut():
    phases = np.array([0.3, 0.8]) + RANDOM.normal(0, [0.01, 0.03], (500, 2))
    times = 2.5 * (phases + np.arange(500)[:, None] * 3 + [0, 1]).ravel()
    expected = math.sqrt(phases.var(axis=0).mean())
    for shift in (0, 0.5):
        assert cm.phase_jitter([times + shift, []], 2.5, "2:3") == pytest.approx(expected)
    with pytest.raises(cm.InputError, match="more than 2 spikes"):
        cm.phase_jitter([[1, 2], []], 1, "2:1")


def test_a_missing_an_extra_or_a_moved_spike_makes_a_distinct_train():
    usual = [np.arange(1, 5) + RANDOM.normal(0, 0.005, 4) for _ in range(3)]
    trains = [[1, 2, 4], *usual, [1, 2, 2.5, 3, 4], [1.2, 2, 3, 4], []]
    assert cm.spike_patterns(trains, 0.1).tolist() == [1, 0, 0, 0, 2, 3, 4]
    assert cm.attractor_reliability(trains, 0.1) == 1 / 5
    assert cm.attractor_reliability(trains, 0.1, start=3.5) == 1 / 2
    assert cm.attractor_reliability([[], []], 0.1) == 1
    assert cm.attractor_reliability(cm.SpikeTrains([[1, 1.99], [1]], stop=2), 0.1) == 1
