"""Locking of the rate to a rational combination of a drive's frequencies (Tiesinga 2002)."""

import itertools
from fractions import Fraction
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from circlemaps.dynamics.long_runs import long_run
from circlemaps.dynamics.long_runs.limit_cycle import regime
from circlemaps.dynamics.long_runs.return_maps import exact_periods
from circlemaps.dynamics.statistics.lyapunov import follow
from circlemaps.engine.expressions.ranges import value_of
from circlemaps.errors import InputError, UndecidedError
from circlemaps.maps.circle_map import CircleMap
from circlemaps.maps.map_argument import MapLike, require_map
from circlemaps.model.functions import Expr
from circlemaps.support.activity import shows_activity
from circlemaps.support.arrays import Floats
from circlemaps.support.hints import RealLike

Integers = NDArray[np.int64]
_MOST_CANDIDATES = 2**13
_HIGHEST_ORDER = 256
_ELEMENTS = 2**20
_RATE_ROUNDING = 1e-14  # relative: added to the error of a rate, which may be estimated as 0
_SHRUNK = -25  # the logarithm of a derivative, about 1e-11, that no neutral run is taken to reach
_ZERO_EXPONENT = 1e-9  # an exponent smaller than this may be all rounding
_LAST_CHANCE = 1e-3  # the probability of a match by chance that is accepted after the longest run
_SUGGESTIVE = 0.02  # a match with this probability is too weak to accept, too good to dismiss
_VAGUE = 1e-3  # a relative error of the rate that is too large to rule a locking out
_MOST_SPANNED = 0.05  # of the spacing of the slowest frequency's multiples, by a rate's error


@lru_cache(maxsize=8)
def _candidates(count: int) -> Integers:
    """Rows `(q, p₂, p₃, ...)` for so many frequencies, the simplest first; `p₁` then follows."""
    most = min(_HIGHEST_ORDER, int(2 ** (16 / max(count - 1, 1)) / 2))
    others = np.array(list(itertools.product(range(-most, most + 1), repeat=count - 1)), np.int64)
    weights = np.prod(1 + abs(others), axis=1)
    simplest = np.argsort(weights, kind="stable")[:_MOST_CANDIDATES]
    q = np.arange(1, _HIGHEST_ORDER + 1)
    heights = np.multiply.outer(q, weights[simplest])
    chosen = np.argsort(heights, axis=None, kind="stable")[:_MOST_CANDIDATES]
    rows, columns = np.unravel_index(chosen, heights.shape)
    return np.column_stack([q[rows], others[simplest[columns]]])


def combinations(
    rates: Floats, errors: Floats, periods: Floats, chance: Any
) -> tuple[Integers, Integers]:
    """For each rate, the simplest `Σ pᵢ/(q·Tᵢ)` within its error: the `pᵢ`, and `q` or else 0.

    Any number is close to some combination. So one counts only if the probability is below
    `chance` that a rate at random would be as close to it, or to any that is simpler.
    """
    table = _candidates(periods.shape[1])
    odds = 2 * np.cumsum(table[:, 0])
    numerators, denominators = np.zeros(periods.shape, np.int64), np.zeros(len(rates), np.int64)
    widths = np.nan_to_num((errors + _RATE_ROUNDING * rates) * periods[:, 0], nan=np.inf)
    allowed = np.searchsorted(odds, chance / widths)
    order, size = np.argsort(allowed), _ELEMENTS // len(table)
    order = order[allowed[order] > 0]
    for rows in (order[first : first + size] for first in range(0, len(order), size)):
        tried = table[: allowed[rows].max()]
        ratios = periods[rows, :1] / periods[rows, 1:]
        first = np.outer(rates[rows] * periods[rows, 0], tried[:, 0]) - ratios @ tried[:, 1:].T
        fits = abs(first - np.rint(first)) <= np.outer(widths[rows], tried[:, 0])
        # The multiples of a frequency that the error spans would match any rate at all.
        fits &= np.outer(errors[rows] * periods[rows].max(axis=1), tried[:, 0]) < _MOST_SPANNED
        best = fits.argmax(axis=1)
        is_found = fits.any(axis=1) & (best < allowed[rows])
        whole = np.rint(first[np.arange(len(rows)), best])
        numerators[rows] = np.column_stack([whole, tried[best, 1:]]) * is_found[:, None]
        denominators[rows] = tried[best, 0] * is_found
    return numerators, denominators


def attracts(found: np.ndarray) -> Any:
    """Whether these `long_run.AVERAGES` show an exponent that is clearly negative.

    A neutral run's derivative stays bounded, so that of an open orbit must have fallen far.
    """
    has_shrunk = found["closed"] | (found["exponent"] * found["spikes"] < _SHRUNK)
    return has_shrunk & (found["exponent"] + found["exponent_error"] < -_ZERO_EXPONENT)


def locked_combination(
    found: Any, periods: list[Expr], chance: float = 1e-5
) -> tuple[Fraction, ...] | None:
    """The combination to which one run's `long_run.AVERAGES` show a locking, if any."""
    if not attracts(found):
        return None
    rate, error = 1 / found["interval"], found["interval_error"] / found["interval"] ** 2
    lengths = np.array([[value_of(period, {}) for period in periods]])
    (numerators,), (q,) = combinations(np.array([rate]), np.array([error]), lengths, chance)
    return tuple(Fraction(int(p), int(q)) for p in numerators) if q else None


@shows_activity("looking for a locking")
def quasiperiodic_locking(
    phi: MapLike, t0: RealLike | None = None, *, max_spikes: int | None = None
) -> tuple[Fraction, ...] | None:
    """The fractions `c` with `firing rate = Σ c/T`, one for each of the `drive_periods`; or None.

    A locking needs a negative Lyapunov exponent, and a rate that equals the combination to within
    its error. That error must be so small that a match by chance, with this combination or a
    simpler one, has a probability below 1e-3. None thus means that the neuron is not locked, or
    only to a combination too complicated for `max_spikes` to resolve.

    A periodic drive has one period, and the fraction is its spikes per cycle.

    Raises:
        NeverFiresError: if the neuron falls silent.
        UndecidedError: if a simple combination can be neither confirmed nor ruled out.

    >>> import circlemaps as cm
    >>> quasiperiodic_locking(cm.spike_map(cm.models.two_square_waves(I=1.24)))
    (Fraction(2, 1), Fraction(-1, 1))
    """
    phi = require_map(phi, "quasiperiodic_locking")
    phi.core.require_single("quasiperiodic_locking")
    periods, start = exact_periods(phi), long_run.start_of(phi, t0)
    long_run.run_lengths(phi.core, max_spikes)
    if not periods:
        raise InputError(
            "quasiperiodic_locking needs a drive that is made of periodic parts, and none was "
            "found. cm.firing_rate works for any drive."
        )
    if len(periods) == 1:
        return _periodic(phi, t0, max_spikes)
    for found in long_run.ever_longer(phi, start, max_spikes):
        combination = locked_combination(found, periods)
        is_neutral = abs(found["exponent"]) + found["exponent_error"] < _ZERO_EXPONENT
        if combination is not None or is_neutral:
            return combination
    if (combination := locked_combination(found, periods, _LAST_CHANCE)) is not None:
        return combination
    is_vague = found["interval_error"] > _VAGUE * found["interval"]
    if attracts(found) and (is_vague or locked_combination(found, periods, _SUGGESTIVE)):
        raise UndecidedError(
            f"After {found['spikes']:,} spikes the rate is not known well enough to tell. That "
            "needs a larger max_spikes=."
        )
    return None


def _periodic(phi: CircleMap, t0: Any, max_spikes: int | None) -> tuple[Fraction] | None:
    if (known := regime(phi)) is not None:
        locking = known.locking
        return (1 / locking.rotation,) if locking is not None and locking.cycles else None
    found = follow(phi, t0, max_spikes, -1)
    cycles = round(found["interval"] * found["spikes"] / phi.period)
    is_locked = found["closed"] and attracts(found) and cycles
    return (Fraction(int(found["spikes"]), cycles),) if is_locked else None
