"""Measures of spikes on a grid of ticks, against the same measures in whole ticks."""

import itertools
import math
from collections import Counter
from fractions import Fraction

import numpy as np
import pytest

import circlemaps as cm

SEEDS = [range(60), pytest.param(range(60, 3000), marks=pytest.mark.slow)]


class Recording:
    """Trains of ticks of a clock, which may have been running since 1970."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.rate = int(rng.choice([10, 1000, 10_000, 30_000, 44_100, 10**6]))
        self.start = self.rate * int(rng.choice([0, 0, 1, -7, 3600, 86_400, 10**7, 17 * 10**7]))
        self.start += int(rng.choice([0, 3]))
        self.stop = self.start + 60
        self.ticks = [
            sorted(self.start + int(k) for k in rng.choice(61, rng.integers(2, 9), replace=False))
            for _ in range(rng.integers(2, 6))
        ]
        is_multiplied = rng.random() < 0.5  # which rounds twice
        self.trains = [
            np.array(x) * (1 / self.rate) if is_multiplied else np.array(x) / self.rate
            for x in self.ticks
        ]
        self.width = int(rng.choice([1, 2, 3, 5, 7, 10]))
        self.pooled = sorted(itertools.chain(*self.ticks))

    def time(self, *ticks):
        return [tick / self.rate for tick in ticks]


def test_one_spike_in_each_bin_after_an_hour():
    found = cm.psth([np.arange(36000000, 36010000) / 10000], 1e-4, start=3600, stop=3601)
    assert found.counts.tolist() == [1] * 10000


def test_bins_finer_than_doubles_are_refused():
    with pytest.raises(cm.InputError, match="too narrow"):
        cm.psth([[1e9]], 1e-8, 1e9, 1e9 + 1e-5)


@pytest.mark.parametrize("seeds", SEEDS)
def test_histograms(seeds):
    for seed in seeds:
        r = Recording(seed)
        places = [(tick - r.start) // r.width for tick in r.pooled]
        bins = math.ceil(Fraction(60, r.width))
        found = cm.psth(r.trains, *r.time(r.width, r.start, r.stop))
        expected = np.bincount(np.minimum(places, bins - 1), minlength=bins)
        assert found.counts.tolist() == expected.tolist(), seed
        trials = len(r.ticks)
        windows = [places[k : k + trials] for k in range(0, len(places) - trials + 1, trials)]
        spreads = [
            math.prod((trials / n) ** (n / trials) for n in Counter(window).values())
            for window in windows
        ]
        found = cm.precision(r.trains, *r.time(r.width, r.start))
        assert found == pytest.approx(r.width / r.rate * np.mean(spreads), rel=1e-12), seed


@pytest.mark.parametrize("seeds", SEEDS)
def test_patterns(seeds):
    for seed in seeds:
        r = Recording(seed)
        reach, leaders, labels = 2 * r.width, [], []
        for train in r.ticks:
            for label, leader in enumerate([*leaders, train]):
                distances = abs(np.subtract.outer(train, leader))
                if max(distances.min(axis=0).max(), distances.min(axis=1).max()) <= reach:
                    labels.append(label)
                    break
            leaders += [train] * (labels[-1] == len(leaders))
        found = cm.spike_patterns(r.trains, *r.time(reach, r.start - 1))
        assert np.array_equal(np.equal.outer(found, found), np.equal.outer(labels, labels)), seed


@pytest.mark.parametrize("seeds", SEEDS)
def test_events(seeds):
    for seed in seeds:
        r = Recording(seed)
        cuts = np.flatnonzero(np.diff(r.pooled) > r.width) + 1
        events = np.split(np.array(r.pooled), cuts)
        first, last = r.time(r.start - 20, r.stop + 20)
        signal = cm.Signal(np.zeros(100), Fraction(1, r.rate), start=first)
        window, spread, gap = r.time(5, 4, r.width)
        found = cm.spike_evoking_epochs(
            signal, cm.SpikeTrains(r.trains, first, last), window, spread, gap=gap, participation=0
        )
        assert found.counts.tolist() == [len(event) for event in events], seed
        assert (found.kinds == "reliable").tolist() == [np.ptp(x) < 4 for x in events], seed


@pytest.mark.parametrize("seeds", SEEDS)
def test_correlation_and_jitter(seeds):
    for seed in seeds:
        r = Recording(seed)
        # The doubles are this many ticks from what they mean, which bounds the error of both.
        blur = 8 * r.rate * np.spacing(abs(r.stop) / r.rate) + 1e-12

        def product(a, b, width=r.width):
            return np.exp(-((np.subtract.outer(a, b) / (2 * width)) ** 2)).sum()

        pairs = itertools.combinations(r.ticks, 2)
        cosines = [product(a, b) / math.sqrt(product(a, a) * product(b, b)) for a, b in pairs]
        found = cm.correlation_reliability(r.trains, *r.time(r.width))
        assert found == pytest.approx(np.mean(cosines), abs=blur), seed
        offsets = r.rng.integers(-2, 3, 6)
        locked = [r.start + 20 * k + int(offset) for k, offset in enumerate(offsets)]
        period, start = r.time(20, r.start - 5)
        found = cm.phase_jitter([r.time(*locked)], period, start=start)
        assert found == pytest.approx(offsets.std() / 20, abs=blur), seed
