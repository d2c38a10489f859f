"""The correlation between Gaussian-filtered spike trains."""

from itertools import pairwise

import numpy as np

from circlemaps.errors import InputError
from circlemaps.support.arrays import Floats
from circlemaps.support.hints import RealLike
from circlemaps.trains.spike_trains import Integers, Trains, as_trains

# A product of two filters is a Gaussian, which the trapezoidal rule with nodes σ/2 apart
# integrates with a relative error of 2*exp(-4π²) = 1e-17 (Poisson's summation formula).
_REACH = 18  # nodes; beyond them a filter is below 1e-17
_CHUNK = 2**13  # spikes


def correlation_reliability(trains: Trains, sigma: RealLike) -> float:
    """The reliability `R` of Schreiber et al. (2003), as in Yu, Li and Kuske (2013, eq. 2.2).

    Each train is convolved with a Gaussian of standard deviation `sigma`, and `R` is the mean over
    all pairs of the cosine between them: 1 for identical trains. Spikes are not binned, and the
    result is exact to rounding, in a time that grows with the number of spikes, not of pairs.
    A pair with an empty train scores 0, and a repeated time counts as two spikes.

    >>> round(correlation_reliability([[0.0], [2.0]], sigma=1), 12)  # exp(-2**2 / 4)
    0.367879441171
    """
    given = as_trains(trains)
    width = given._length(sigma, "sigma")
    if len(given) < 2:
        raise InputError(f"Reliability compares at least two trials, but there are {len(given)}.")
    times, trial, firing = given.times, given.trials, np.count_nonzero(given.counts)
    if firing < 2:
        return 0.0
    squares = _squared_norms(times, np.ones(len(times)), trial, width)
    # The squared norm of the sum of the unit vectors is their number plus twice the sum over pairs.
    order = np.argsort(times)
    weights = 1 / np.sqrt(squares[trial[order]])
    total = _squared_norms(times[order], weights, np.zeros_like(trial), width)[0]
    return float(np.clip((total - firing) / (len(given) * (len(given) - 1)), 0, 1))


def _squared_norms(times: Floats, weights: Floats, group: Integers, sigma: float) -> Floats:
    """For each group of sorted times, the integral of the square of their filtered sum."""
    is_apart = (np.diff(times) > (_REACH + 1) * sigma) | (np.diff(group) != 0)
    firsts = np.flatnonzero(np.append(True, is_apart))  # of runs whose filters meet no others
    cuts = [*firsts[np.unique(firsts // _CHUNK, return_index=True)[1]], len(times)]
    norms = np.zeros(group[-1] + 1)
    for begin, end in pairwise(cuts):
        heads = firsts[np.searchsorted(firsts, begin) : np.searchsorted(firsts, end)]
        sizes = np.diff(heads, append=end)
        position = 2 * ((times[begin:end] - np.repeat(times[heads], sizes)) / sigma)
        node = np.rint(position).astype(np.int64)
        lengths = node[np.cumsum(sizes) - 1] + 2 * _REACH + 1
        origins = np.cumsum(lengths) - lengths
        nodes = node + np.repeat(origins, sizes)
        filtered = _filtered(nodes, position - node, weights[begin:end])
        np.add.at(norms, group[heads], np.add.reduceat(filtered**2, origins))
    return norms


def _filtered(nodes: Integers, offsets: Floats, weights: Floats) -> Floats:
    found, span = np.zeros(nodes[-1] + 2 * _REACH + 1), np.arange(2 * _REACH + 1)
    for first in range(0, len(nodes), _CHUNK):
        part, lowest = slice(first, first + _CHUNK), nodes[first]
        values = np.exp((span - _REACH - offsets[part, None]) ** 2 / -8) * weights[part, None]
        sums = np.bincount(((nodes[part, None] - lowest) + span).ravel(), values.ravel())
        found[lowest : lowest + len(sums)] += sums
    return found
