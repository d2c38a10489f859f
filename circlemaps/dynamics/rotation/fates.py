"""The attractors of many maps that are not monotone, from the fates of a few orbits of each.

If a map has a negative Schwarzian derivative, each attracting cycle draws in a turning point
(Singer 1978). So orbits start there and beside each jump, and, for other maps, at a spread of
phases. They are followed in rounds of doubling length. An orbit leaves as soon as a cycle captures
it, or it is seen to be chaotic, or it visits the same places as an earlier orbit of its map.
Times are in periods.
"""

import numpy as np

from circlemaps.dynamics.rotation.cycles import CLOSED, CYCLE, NEAR, SAME, confirmed, passage
from circlemaps.maps.graph.landmarks import Landmarks
from circlemaps.maps.interface import MapCore
from circlemaps.maps.sampling import GENERIC_PHASE, in_chunks
from circlemaps.support.arrays import Floats, Indices, Truths
from circlemaps.support.behaviour import Behaviour
from circlemaps.support.status import Status

FIRST_ROUNDS = (8, 16, 32)
"""Lengths in spikes, which decide most maps that have a short cycle."""

LATER_ROUNDS = (64, 128, 256, 512, 1024, 2048, 4096)

_SPREAD = {"explicit": 6, "closed": 6, "taylor": 2}  # starts: fewer where a spike is dear
_LONGEST_CYCLE = 1024  # spikes
_BLOCKS = 8  # of a round, whose scatter gives the error of its exponent
_CLEARLY = 4  # standard errors: with 8 blocks, chance gives that once in 400
# Growths are logarithms of the factor by which a perturbation grows in one round.
_CHAOTIC_GROWTH = 40  # leaving an unstable cycle, from rounding to a whole period, gives only 36
_BOUNDED_GROWTH = 4  # what an orbit that is conjugate to a rotation may show
_NO_GROWTH = 1e-4  # over one turn: room for a neutral cycle, with slopes from differences
_FIRST_MEETING = 64  # the first round with spikes enough to show where an orbit goes
_FIRST_DRIFT = 128  # likewise, to call it quasiperiodic: its bracket took about as many
_FIRST_CHAOS = 512  # likewise, to call it chaotic: most transients are over by then
_MOST_BINS = 256  # of phases, in which the places that an orbit visits are noted
_NUDGE = 1e-9  # moves an orbit off an unstable cycle that it has hit exactly

_ORBIT = np.dtype([("row", np.intp), ("x", float), ("is_spread", bool)])


class Fates:
    """The search. `follow` the first rounds and then the later ones, and read the `summary`.

    Attributes:
        cycles, rows: Each `CYCLE` that has captured an orbit, and the row of its map.
        may_drift: To be set for the maps whose orbits share a rotation number that was not found
            to be rational. An orbit of theirs that neither gains nor loses is quasiperiodic.
    """

    def __init__(
        self, core: MapCore, points: Floats, marks: Landmarks, workers: int | None
    ) -> None:
        self._core, self._points, self._workers = core, points, workers
        self._corners = marks.corners(-1), marks.corners(1)
        self.cycles, self.rows = np.zeros(0, CYCLE), np.zeros(0, np.intp)
        self.may_drift = np.zeros(len(points), bool)
        self._counts = {
            kind: np.zeros(len(points), np.intp)
            for kind in (Behaviour.CHAOTIC, Behaviour.QUASIPERIODIC, Behaviour.NEUTRAL)
        }
        places = marks.places[np.isfinite(marks.places["height"])]
        # A map that is silent from the bottom of every trough is silent from everywhere.
        fires = (marks.status == Status.OK) | np.isin(np.arange(len(points)), places["row"])
        count = _SPREAD[core.method]
        spread = GENERIC_PHASE + np.arange(count) / count
        orbits = np.zeros(len(places) + count * fires.sum(), _ORBIT)
        orbits["row"] = np.append(places["row"], np.repeat(np.flatnonzero(fires), count))
        orbits["x"] = np.append(places["height"], np.tile(spread, fires.sum())) % 1
        orbits["is_spread"][len(places) :] = True
        orbits = orbits[marks.status[orbits["row"]] <= Status.NEVER]
        self._orbits = orbits[np.argsort(orbits["row"], kind="stable")]

    def follow(self, rounds: tuple[int, ...]) -> None:
        with np.errstate(all="ignore"):
            for length in rounds:
                if len(self._orbits):
                    self._round(length)

    def _round(self, length: int) -> None:
        orbits = self._orbits
        seen = in_chunks(lambda some: self._observed(some, length), orbits, 4 * length)
        orbits["x"] = seen["x"]
        goes_on = np.isfinite(seen["x"])
        goes_on[self._captured(seen)] = False
        orbits["x"] += _NUDGE * (seen["miss"] < CLOSED)
        orbits, seen = orbits[goes_on], seen[goes_on]
        if length >= _FIRST_MEETING:
            goes_on = ~self._judged(orbits, seen, length)
            orbits = orbits[goes_on]
        self._orbits = orbits

    def _observed(self, orbits: np.ndarray, length: int) -> np.ndarray:
        """What one round shows of each orbit."""
        bins = min(length // 2, _MOST_BINS) if length >= _FIRST_MEETING else 0
        seen = np.zeros(len(orbits), [
            ("x", float),  # where it ends
            ("lag", np.intp), ("miss", float),  # spikes since it was nearest there, and how near
            ("turn_growth", float),  # over those spikes
            ("growth", float), ("error", float),  # over the round
            ("visits", bool, (bins,)),
        ])  # fmt: skip
        points, each = self._points[orbits["row"]], np.arange(len(orbits))
        times, logs, _, _ = passage(
            self._core, points, orbits["x"], length, self._workers, careful=False
        )
        seen["x"] = times[:, -1] % 1
        misses = times[:, -2 : -2 - _LONGEST_CYCLE : -1] - times[:, -1:]
        misses -= np.rint(misses)
        misses = np.maximum(abs(misses), CLOSED / 2)  # of equally good lags, the first is taken
        lags = misses.argmin(axis=1)
        seen["lag"], seen["miss"] = lags + 1, misses[each, lags]
        seen["turn_growth"] = logs.sum(axis=1, where=np.arange(length)[::-1] <= lags[:, None])
        if bins:
            blocks = logs.reshape(len(orbits), _BLOCKS, -1).sum(axis=2)
            seen["growth"] = blocks.sum(axis=1)
            seen["error"] = blocks.std(axis=1, ddof=1) * _BLOCKS**0.5
            visits = np.zeros((len(orbits), bins), bool)
            places = (times * bins).astype(np.intp) & (bins - 1)  # `bins` is a power of two
            visits.ravel()[places + bins * each[:, None]] = True
            seen["visits"] = visits
        return seen

    def _captured(self, seen: np.ndarray) -> Indices:
        """The orbits that end on a cycle, which is recorded."""
        contraction = np.maximum(-np.expm1(seen["turn_growth"]), 0)
        # If the multiplier is negative, the cycle lies between the two spikes.
        is_near = seen["miss"] < NEAR * np.maximum(contraction, NEAR)
        which = np.flatnonzero(is_near & (seen["turn_growth"] < _NO_GROWTH))
        rows = self._orbits["row"][which]
        corners = self._corners[0][rows], self._corners[1][rows]
        found = confirmed(
            self._core, self._points[rows], seen["x"][which], seen["lag"][which], corners,
            self._workers,
        )  # fmt: skip
        self.cycles = np.append(self.cycles, found[found["is_captured"]])
        self.rows = np.append(self.rows, rows[found["is_captured"]])
        self._counts[Behaviour.NEUTRAL][rows[found["is_neutral"]]] = 1
        return which[found["is_captured"] | found["is_neutral"]]

    def _judged(self, orbits: np.ndarray, seen: np.ndarray, length: int) -> Truths:
        """Which of the orbits that no cycle has captured need not be followed further."""
        rows, growth, maps = orbits["row"], seen["growth"], len(self._points)
        is_open, is_last = seen["miss"] >= CLOSED, length == LATER_ROUNDS[-1]
        is_chaotic = is_open & (growth > np.maximum(_CHAOTIC_GROWTH, _CLEARLY * seen["error"]))
        is_chaotic &= length >= _FIRST_CHAOS
        is_level = abs(growth) < np.maximum(_BOUNDED_GROWTH, seen["error"])
        drifts = is_open & is_level & self.may_drift[rows] & (length >= _FIRST_DRIFT)
        if is_last:  # as when pieces of the circle are exchanged; a slow passage visits few places
            is_bounded = abs(growth) + seen["error"] < _BOUNDED_GROWTH
            drifts |= is_open & is_bounded & (seen["visits"].mean(axis=1) > 1 / _BLOCKS)
        may_follow = orbits["is_spread"] & (growth > -_BOUNDED_GROWTH)
        follows = _follows(rows, seen["visits"], may_follow, is_chaotic | drifts)
        # Chaos beside another attractor may be a long transient, so it is given every round.
        others = np.bincount(rows[~follows], minlength=maps) - 1
        others += np.bincount(self.rows, minlength=maps)
        is_chaotic &= is_last | (others[rows] == 0)
        for kind, has_it in ((Behaviour.CHAOTIC, is_chaotic), (Behaviour.QUASIPERIODIC, drifts)):
            self._counts[kind] += np.bincount(rows[has_it & ~follows], minlength=maps)
        return np.asarray(follows | is_chaotic | drifts)

    def summary(self) -> dict[str, np.ndarray]:
        """For each map: its `behaviour`, its `attractors`, and its shortest cycle's locking."""
        maps = len(self._points)
        order = np.lexsort((*(self.cycles[k] for k in ("phase", "cycles", "spikes")), self.rows))
        cycles, rows = self.cycles[order], self.rows[order]
        is_first = np.diff(rows, prepend=-1) != 0
        is_new = is_first.copy()
        is_new[1:] |= (np.diff(cycles["spikes"]) != 0) | (np.diff(cycles["cycles"]) != 0)
        is_new[1:] |= np.diff(cycles["phase"]) > SAME
        counts = {Behaviour.LOCKED: np.bincount(rows[is_new], minlength=maps), **self._counts}
        found = {name: np.zeros(maps, np.int64) for name in ("spikes", "cycles")}
        for name, values in found.items():
            values[rows[is_first]] = cycles[name][is_first]
        has_it = [count > 0 for count in counts.values()]
        # Orbits that share a rotation number and never close wind round one and the same set.
        drifting = np.where(has_it[0] & self.may_drift, 0, counts[Behaviour.QUASIPERIODIC] > 0)
        return found | {
            "behaviour": np.select(has_it, list(counts), Behaviour.UNDECIDED),
            "attractors": counts[Behaviour.LOCKED] + counts[Behaviour.CHAOTIC] + drifting,
        }


def _follows(rows: Indices, visits: Truths, may_follow: Truths, is_judged: Truths) -> Truths:
    """Whether each orbit goes where an earlier one of its map does, so that one is enough.

    That is asked of those that `may_follow`, and of pairs that are both judged. Distinct attractors
    share only the bins at their edges, so more than half of the bins in common makes them one.
    """
    follows, sizes = np.zeros(len(rows), bool), visits.sum(axis=1)
    later = np.flatnonzero(may_follow | is_judged)
    for gap in range(1, len(rows)):
        later = later[later >= gap]
        later = later[(rows[later - gap] == rows[later]) & ~follows[later]]
        if not len(later):
            break
        earlier = later - gap
        shared = (visits[later] & visits[earlier]).sum(axis=1)
        is_asked = (may_follow[later] & ~is_judged[later]) | is_judged[earlier]
        follows[later] = is_asked & (2 * shared > np.minimum(sizes[later], sizes[earlier]))
    return follows
