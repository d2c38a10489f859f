"""The long-run distribution of the intervals between spikes."""

from dataclasses import dataclass, field
from typing import Any, overload

import numpy as np

from circlemaps._pickles import PickledAttributes
from circlemaps.dynamics.long_runs import long_run
from circlemaps.dynamics.long_runs.return_maps import is_steady, settled_spikes
from circlemaps.dynamics.long_runs.time_scales import CYCLES, slowest_cycle
from circlemaps.dynamics.options import checked_bins
from circlemaps.dynamics.statistics.invariant_measure import (
    InvariantMeasure,
    Kind,
    invariant_measure,
    scatter,
)
from circlemaps.engine.crossing.precise import arithmetic, bits_for, checked_digits, published
from circlemaps.errors import InputError, UndecidedError
from circlemaps.maps.circle_map import CircleMap
from circlemaps.maps.map_argument import MapLike, require_map
from circlemaps.model.values import Value, exact
from circlemaps.support.activity import shows_activity
from circlemaps.support.arrays import Floats
from circlemaps.support.bisection import narrowed
from circlemaps.support.hints import Real, RealArray, RealLike, Reals, RealsLike
from circlemaps.support.pictures import picture
from circlemaps.support.results import ReadOnly

_GRID = 4096
_ZOOM = np.linspace(-1, 1, 9)
_CHUNK = 512
_SAME_LENGTH = 1e-13  # relative: intervals this close, a few hundred rounding errors, are equal
_BESIDE = 1e-13  # in periods: how far to each side of an end of the support a node is put
_SLIVER = 1e-12  # a narrower cell, such as that between those two nodes, is left out
_LEAST_JUMP = 1e-8  # in periods: a change of `D` across a root's final bracket that means a jump
_HISTOGRAM_MARGIN = 1e-9  # relative: it keeps the extreme intervals inside the outer bins
_LEAST_ERROR = 1e-12  # claimed for the cdf, since cells as narrow as `_SLIVER` are not resolved


class _Pushed(PickledAttributes):
    """The image of a density of phases under `D(x) = φ(x) - x`.

    `D` is tabulated, with its turning points, only to bracket the roots of `D(x) = interval`.
    """

    def __init__(self, phi: CircleMap, measure: InvariantMeasure) -> None:
        self._phi, self._measure, self._period = phi, measure, float(phi.period)
        grid = np.arange(_GRID + 1) / _GRID
        lengths = self._lengths(grid)
        self.slack = _SAME_LENGTH * max(self._period, abs(lengths).max())
        rises = np.diff(lengths)
        is_flat = abs(rises) < self.slack / 10
        turning = np.flatnonzero(
            (rises * np.roll(rises, 1) <= 0) & ~(is_flat & np.roll(is_flat, 1))
        )
        places, sign = grid[turning], np.sign(np.roll(rises, 1) - rises)[turning, None]
        for width in 4.0 ** -np.arange(20 * bool(len(turning))) / _GRID:
            near = places[:, None] + width * _ZOOM
            places = near[np.arange(len(near)), (sign * self._lengths(near)).argmax(axis=1)]
        ends = np.repeat(measure._support_ends(), 2)
        ends += np.resize([-_BESIDE, _BESIDE], len(ends))
        self._grid = np.unique([*grid, *places % 1, *ends % 1])
        self._table = self._lengths(self._grid)
        masses = np.diff(measure._cdf(self._grid))
        is_held = (masses > 0) & (measure._density((self._grid[1:] + self._grid[:-1]) / 2) > 0)
        is_held &= np.diff(self._grid) > _SLIVER
        taken = np.stack([self._table[:-1], self._table[1:]])[:, is_held]
        self.lower, self.upper = float(taken.min()), float(taken.max())
        is_wide = np.diff(self._grid)[is_held] > 0.9 / _GRID
        flat = np.sort(taken[0][is_wide & (abs(taken[1] - taken[0]) < self.slack / 10)])
        groups = np.split(flat, 1 + np.flatnonzero(np.diff(flat) > self.slack))
        self.atoms = np.array([np.median(group) for group in groups if len(group) > 8])

    def _lengths(self, x: Floats) -> Floats:
        return np.asarray(self._phi(x * self._period) - x * self._period)

    def _roots(self, lengths: Floats) -> tuple[Any, Floats, Floats, Any]:
        """For each crossing of a length by `D`: which length, its bracket, and if `D` rises."""
        is_below = self._table <= lengths[:, None]
        which, cell = np.nonzero(is_below[:, 1:] != is_below[:, :-1])
        rises = is_below[which, cell]
        low, high = narrowed(
            lambda x: (self._lengths(x) <= lengths[which]) != rises,
            self._grid[cell], self._grid[cell + 1], 42,
        )  # fmt: skip
        return which, low, high, rises

    def cdf(self, lengths: Floats) -> Floats:
        for atom in self.atoms:  # rounding would split it
            lengths = np.where(abs(lengths - atom) < self.slack, atom + self.slack, lengths)
        which, roots, _, rises = self._roots(lengths)
        shares = np.where(rises, 1, -1) * self._measure._cdf(roots)
        total = np.bincount(which, shares, len(lengths)) + (self._table[-1] <= lengths)
        return np.asarray(np.clip(total, 0, 1))

    def density(self, lengths: Floats) -> Floats:
        which, low, high, _ = self._roots(lengths)
        is_root = abs(self._lengths(high) - self._lengths(low)) < _LEAST_JUMP * self._period
        core = self._phi.core
        slopes = core.slopes(core.points(low.shape), low * self._period) - 1
        with np.errstate(divide="ignore", invalid="ignore"):
            parts = self._measure._density(low) / abs(slopes) / self._period
        return np.bincount(which, np.where(is_root, parts, 0), len(lengths)).astype(np.float64)

    def std(self, mean: float) -> float:
        scale = self.upper - self.lower
        if scale < self.slack:
            return 0.0
        spread = self._measure.expectation(lambda x: ((self._lengths(x) - mean) / scale) ** 2)
        return float(scale * spread**0.5)


@dataclass(frozen=True, eq=False)
class IntervalDistribution(ReadOnly):
    """The distribution of the time from one spike to the next, in the model's own units.

    Attributes:
        kind: That of the `InvariantMeasure` from which it comes.
        lower, upper: The shortest and the longest interval.
        atoms: For `"atoms"`, the sorted intervals of the cycle, which weigh the same. For
            `"density"`, the intervals that whole stretches of phases share, as under a square wave.
        error: An estimate of the largest error of `cdf`.
    """

    kind: Kind
    mean: Real
    lower: Real
    upper: Real
    atoms: np.ndarray | None
    error: float
    _source: Any = field(repr=False)  # sorted doubles, or a `_Pushed`

    plot = picture("interval_density")

    @property
    def std(self) -> float:
        """The standard deviation."""
        if isinstance(self._source, _Pushed):
            return self._source.std(float(self.mean))
        return float(np.std(self._source))

    @overload
    def cdf(self, interval: RealArray) -> Floats: ...
    @overload
    def cdf(self, interval: RealLike) -> float: ...
    def cdf(self, interval: RealsLike) -> Reals:
        """The share of the intervals that are at most this long."""
        if isinstance(self._source, _Pushed):
            return _in_chunks(self._source.cdf, interval)
        sample = self._source
        return _in_chunks(
            lambda x: np.searchsorted(sample, x, side="right") / len(sample), interval
        )

    @overload
    def density(self, interval: RealArray) -> Floats: ...
    @overload
    def density(self, interval: RealLike) -> float: ...
    def density(self, interval: RealsLike) -> Reals:
        """The derivative of `cdf`. It is unbounded where the interval is extreme in the phase."""
        if self.kind == "sample":
            raise UndecidedError(
                "This distribution is known from an orbit, and may have no density. Use .cdf or "
                ".histogram."
            )
        if self.atoms is not None and len(self.atoms):
            raise InputError("The intervals have atoms, and so no density. See .atoms and .cdf.")
        return _in_chunks(self._source.density, interval)

    def histogram(self, bins: int = 100) -> tuple[Floats, Floats]:
        """The mean density in each of so many equal bins, and their edges, as numpy gives them."""
        low, high = float(self.lower), float(self.upper)
        margin = (
            _HISTOGRAM_MARGIN * abs(high)
            if high - low > _HISTOGRAM_MARGIN * abs(high)
            else 0.05 * abs(high) or 0.5
        )
        edges = np.linspace(low - margin, high + margin, checked_bins(bins) + 1)
        return np.diff(self.cdf(edges)) / np.diff(edges), edges

    def __repr__(self) -> str:
        mean, low, high = (f"{float(str(x)):.9g}" for x in (self.mean, self.lower, self.upper))
        return f"IntervalDistribution({self.kind}, mean {mean}, from {low} to {high})"


def _in_chunks(function: Any, interval: Any) -> Any:
    lengths = Value.of(interval, "interval").floats
    flat = lengths.ravel()
    parts = [function(flat[first : first + _CHUNK]) for first in range(0, len(flat), _CHUNK)]
    found = np.concatenate([flat[:0], *parts]).reshape(lengths.shape)
    return found if lengths.ndim else float(found)


@shows_activity("finding the distribution of intervals")
def interval_distribution(
    phi: MapLike, t0: RealLike | None = None, *, digits: int | None = None
) -> IntervalDistribution:
    """The long-run distribution of the interspike intervals, for any drive.

    With a period it is the image of the `invariant_measure` under `φ(t) - t`. If the rotation
    number is irrational, all orbits share it (Brette 2004, §3.2). Without a period it is that of a
    long orbit.

    Args:
        t0: The first spike. It matters only where attractors coexist.
        digits: For `mean` and a cycle's `atoms` as mpmath numbers. The rest stays in doubles.

    >>> import circlemaps as cm
    >>> interval_distribution(cm.spike_map("dV/dt = -V + 2.5 + 2*sin(2*pi*t)"))
    IntervalDistribution(atoms, mean 0.5, from 0.269634779 to 0.730365221)
    """
    phi = require_map(phi, "interval_distribution")
    phi.core.require_single("interval_distribution")
    digits = checked_digits(digits)
    if phi.period is None and is_steady(phi):
        settled_spikes(phi, t0, 2, 0)
        length = phi(0, digits=digits)
        atoms = np.array([length])
        return IntervalDistribution("atoms", length, length, length, atoms, 0, atoms.astype(float))
    if phi.period is None:
        if digits is not None:
            raise InputError("digits= needs a periodic drive: a long orbit has only a few digits.")
        return _of_long_run(phi, long_run.late_start(phi, t0)[0])
    measure = invariant_measure(phi, t0, digits=digits)
    if measure._form is None:
        lengths = measure._intervals
        error = measure.error if measure.kind == "atoms" else max(measure.error, scatter(lengths))
        return _of_orbit(measure.kind, lengths, error, digits)
    pushed, mean = _Pushed(phi, measure), measure._form.rotation * float(phi.period)
    if digits is not None:
        xp, rotation = arithmetic(bits_for(digits) + 20), measure._form.rotation
        rotation = xp.number(exact(rotation, "The rotation number"))
        mean = published(rotation * xp.number(phi.core.exact_point()[-1]), xp.bits, digits)
    error = max(4 * measure.error, _LEAST_ERROR)
    return IntervalDistribution(
        "density",
        mean if digits else float(mean),
        pushed.lower,
        pushed.upper,
        pushed.atoms,
        error,
        pushed,
    )


def _of_long_run(phi: CircleMap, start: float) -> IntervalDistribution:
    core, points = phi.core, phi.core.points()
    has_end = long_run.has_end(phi)
    for usual in (2**17, 2**20):
        spikes = long_run.run_lengths(core, None, usual)[-1]
        lengths = np.diff(settled_spikes(phi, start, spikes, None))
        share = 0 if has_end else float(slowest_cycle(core, points)[0] / lengths.sum())
        if share * CYCLES <= 1:
            # The last cycle is incomplete, which parts of equal length need not show.
            return _of_orbit("sample", lengths, max(scatter(lengths), share))
    raise long_run.too_short(phi)


def _of_orbit(
    kind: Kind, lengths: Any, error: float, digits: int | None = None
) -> IntervalDistribution:
    ordered = np.sort(lengths)
    if digits is None:
        mean, (lower, upper) = float(ordered.mean()), ordered[[0, -1]].tolist()
    else:
        xp = arithmetic(bits_for(digits) + 20)
        mean = published(xp.context.fsum(ordered) / len(ordered), xp.bits, digits)
        lower, upper = ordered[[0, -1]]
    atoms = ordered if kind == "atoms" else None
    return IntervalDistribution(kind, mean, lower, upper, atoms, error, ordered.astype(np.float64))
