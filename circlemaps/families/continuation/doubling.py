"""Period doubling: the curves on which an orbit closes with the multiplier -1.

They are smooth in the space of the phase and both parameters, and are followed there by Keller's
pseudo-arclength method. A *state* is a place in the unit box followed by a phase.

They are looked for on a few rows of the box, in two ways. A cell of phases and columns may show
both the locking and the multiplier at its corners. Where φ folds within one cell it does not, but
then orbits whose multiplier is below -1 appear between two columns, and lead back to the curve.
"""

from typing import NamedTuple

import numpy as np

from circlemaps.families.continuation import arclength
from circlemaps.families.continuation.arclength import Trace, Traced
from circlemaps.families.continuation.family import Family
from circlemaps.families.continuation.levels import Point
from circlemaps.support.arrays import Floats

PERIOD_DOUBLING = "period-doubling"
_NUDGE = 1e-7  # for differences: near the square root of the equations' rounding
_ROWS, _COLUMNS, _MOST_SEEDS = np.linspace(0, 1, 9), np.linspace(0, 1, 65), 400
_LAST_STEP = 1e-11  # Newton's method has converged when its step is this short
_MOST_MISS = 1e-6  # and the equations hold this well: at a jump, steps shrink but misses do not
_EIGHTHS, _ROUNDS = np.arange(1, 8) / 8, 8  # these place an orbit to 1e-7 of a cell
_ALL_BUT_DOUBLING = -1.05  # a multiplier from which Newton's method is safe
_AROUND = np.linspace(-4, 4, 32)  # where a moved orbit is looked for, in steps of the parameter
_MOST_MOVES, _LEAST_MOVE = 200, 1e-10  # an orbit that needs more, or less, ends at a jump


class Solution(NamedTuple):
    """A state at which an orbit closes with the multiplier -1."""

    state: Floats
    tangent: Floats
    falls: tuple[bool, ...]
    """At which spikes φ' < 0. As the slopes' product is -1, this is the same all along a curve."""


class Doubling:
    """The period doublings of the orbits of `spikes` spikes."""

    def __init__(self, family: Family, spikes: int) -> None:
        self.family, self.spikes = family, spikes
        self._cells = np.empty((0, 5))  # a state, then the least and greatest advance around it
        self._advances: dict[float, Floats] = {}  # for a row, by column and phase
        count = min(64 * spikes, 512)
        self._phases = np.arange(count + 1) / count
        phases = np.tile(self._phases, (len(_COLUMNS), 1))
        for row in _ROWS:
            places = np.column_stack([_COLUMNS, np.full_like(_COLUMNS, row)])
            # A glance shows most maps to have no orbit that turns over so steeply.
            advance, gain = self._ends(places[::8], phases[::8])
            with np.errstate(invalid="ignore"):
                mean_gain = 1 + np.diff(advance) * count
            if (gain < -0.5).any() or (mean_gain < -0.5).any():
                self._advances[row], gain = self._ends(places, phases)
                advance, gain = _corners(self._advances[row]), _corners(gain)
                i, j = np.nonzero((gain.min(axis=0) < -1) & (gain.max(axis=0) > -1))
                states = (i + 0.5) * _COLUMNS[1], np.full(len(i), row), (j + 0.5) / count
                ranges = advance.min(axis=0)[i, j], advance.max(axis=0)[i, j]
                self._cells = np.vstack([self._cells, np.column_stack([*states, *ranges])])

    def _orbits(self, places: Floats, phases: Floats) -> tuple[Floats, Floats]:
        """`φⁿ(x) - x`, and φ' at each spike, for a row of phases at each place."""
        points = self.family.points(self.family.values(places))
        with np.errstate(all="ignore"):
            times, slopes = self.family.orbits(points, phases, self.spikes)
            return times[..., -1] - phases, slopes

    def _ends(self, places: Floats, phases: Floats) -> tuple[Floats, Floats]:
        advance, slopes = self._orbits(places, phases)
        with np.errstate(all="ignore"):
            return advance, slopes.prod(axis=-1)

    def branches(self, cycles: int) -> Traced:
        found = Traced([], [])
        lines: list[tuple[tuple[bool, ...], Floats]] = []

        def trace(seed: Solution) -> None:
            # Any spike of an orbit may come first.
            falls = min(seed.falls[k:] + seed.falls[:k] for k in range(self.spikes))
            alike = (line for other, line in lines if other == falls)
            if not 0 <= seed.state[0] <= 1 or any(
                arclength.distance(line, seed.state[:2]) < arclength.BEND for line in alike
            ):
                return
            branch = self._through(seed, cycles)
            if len(branch.points) > 1:
                found.branches.append(branch)
                values = np.array([point.values for point in branch.points])
                lines.append((falls, self.family.places(values)))

        along_row = np.array([0.0, 1, 0])
        seeds = self._cells[(self._cells[:, 3] <= cycles) & (cycles <= self._cells[:, 4]), :3]
        for guess in seeds[:: 1 + len(seeds) // _MOST_SEEDS]:
            if seed := self._correct(guess, along_row, cycles):
                trace(seed)
        for state, beyond in self._last_flips(cycles):
            met = [x for _, line in lines for x in arclength.crossings(line, 1, state[1])]
            if any(
                abs(x - (state[0] + beyond) / 2) < _COLUMNS[1] / 2 + arclength.BEND for x in met
            ):
                continue
            if (near := self._approach(state, beyond, cycles)) is None:
                continue
            if seed := self._correct(near, along_row, cycles):
                trace(seed)
            else:
                found.missed.append(self.family.values(near[:2]))
        return found

    def _last_flips(self, cycles: int) -> list[tuple[Floats, float]]:
        """States whose multiplier is below -1, each with a next column that shows none such."""
        found = []
        for row, advances in self._advances.items():
            column, cell = np.nonzero((advances[:, :-1] > cycles) & (advances[:, 1:] <= cycles))
            places = np.column_stack([_COLUMNS[column], np.full(len(column), row)])
            phases, gains = self._closing(places, self._phases[cell], self._phases[1], cycles)
            flips = np.flatnonzero(gains < -1)
            mildest = {int(column[i]): i for i in flips[np.argsort(gains[flips])]}
            found += [
                (np.append(places[i], phases[i]), float(_COLUMNS[beside]))
                for own, i in sorted(mildest.items())
                for beside in (own - 1, own + 1)
                if 0 <= beside < len(_COLUMNS) and beside not in mildest
            ]
        return found

    def _closing(
        self, places: Floats, phases: Floats, width: float, cycles: int
    ) -> tuple[Floats, Floats]:
        """The phases and multipliers of orbits, where G falls through 0 within `width` of a phase.

        The multiplier is NaN if G only jumps there.
        """
        if not len(places):
            return phases, phases
        points = self.family.points(self.family.values(places))
        with np.errstate(all="ignore"):
            for _ in range(_ROUNDS):
                tried = phases[:, None] + width * _EIGHTHS
                is_before = self.family.advance(points, tried, self.spikes, cycles) > 0
                width /= 8
                phases = phases + width * is_before.cumprod(axis=1).sum(axis=1)
            advance, gain = (x[:, 0] for x in self._ends(places, phases[:, None]))
            is_closed = abs(advance - cycles) < _MOST_MISS + 2 * width * abs(gain)
        return phases, np.where(is_closed, gain, np.nan)

    def _approach(self, state: Floats, beyond: float, cycles: int) -> Floats | None:
        """Move an orbit along its row until its multiplier has all but risen to -1, if it does."""
        move = (beyond - state[0]) / 4
        drift = self._drift(state, move)
        for _ in range(_MOST_MOVES):
            place = np.array([[min(max(state[0] + move, 0), 1), state[1]]])
            if abs(move) < _LEAST_MOVE or place[0, 0] == state[0]:
                break
            tried = state[2] + drift * move + abs(move) * (1 + abs(drift) / 4) * _AROUND
            advance = self._ends(place, tried[None])[0][0]
            cells = np.flatnonzero((advance[:-1] > cycles) & (advance[1:] <= cycles))
            cells = cells[np.argsort(abs(_AROUND[cells]))[:1]]
            phases, gains = self._closing(
                place[: len(cells)], tried[cells], tried[1] - tried[0], cycles
            )
            if not (gains < -1).any():
                move /= 3
                continue
            state = np.append(place, phases)
            if gains[0] > _ALL_BUT_DOUBLING:
                return state
            move, drift = (
                np.sign(move) * min(1.5 * abs(move), _COLUMNS[1]),
                self._drift(state, move),
            )
        return None

    def _drift(self, state: Floats, way: float) -> float:
        """How fast the phase of an orbit moves with the column, by implicit differentiation."""
        nudge = np.sign(way) * _LEAST_MOVE
        states = np.array([state, state + np.array([nudge, 0, 0])])
        advance, gain = self._ends(states[:, :2], states[:, 2:])
        return float((advance[1, 0] - advance[0, 0]) / nudge / (1 - gain[0, 0]))

    def _through(self, seed: Solution, cycles: int) -> Trace:
        ahead, end = self._follow(seed, cycles)
        behind, start = list[Floats](), end
        if end != "closed":
            behind, start = self._follow(seed._replace(tangent=-seed.tangent), cycles)
        points = [
            Point(self.family.values(state[:2]), 0, 0, state[2], PERIOD_DOUBLING)
            for state in (*reversed(behind), seed.state, *ahead)
        ]
        ends = (start, points[0]), (end, points[-1])
        return Trace(points, [(why, point) for why, point in ends if why == "lost"])

    def _correct(self, state: Floats, normal: Floats, cycles: int) -> Solution | None:
        """Newton's method within a plane."""
        for _ in range(12):
            nudges = np.where(state > 0.5, -_NUDGE, _NUDGE)  # into the box
            states = np.vstack([state, state + np.diag(nudges), state + 2 * np.diag(nudges)])
            advance, slopes = self._orbits(states[:, :2], states[:, 2:])
            with np.errstate(all="ignore"):
                misses = np.hstack([advance - cycles, slopes.prod(axis=-1) + 1])
            if not np.isfinite(misses).all():
                return None
            # Of second order, since φⁿ can bend by 1/_NUDGE at a doubling.
            jacobian = (4 * misses[1:4] - misses[4:] - 3 * misses[0]).T / (2 * nudges)
            try:
                step = np.linalg.solve(np.vstack([jacobian, normal]), [*-misses[0], 0])
            except np.linalg.LinAlgError:
                return None
            if not abs(step).max() < 0.1:
                return None
            state = state + step * (abs(normal) != 1)
            if abs(step).max() < _LAST_STEP and abs(misses[0]).max() < _MOST_MISS:
                tangent = np.cross(*jacobian)
                falls = tuple((slopes[0, 0] < 0).tolist())
                return Solution(state, tangent / np.linalg.norm(tangent), falls)
        return None

    def _follow(self, start: Solution, cycles: int) -> tuple[list[Floats], str]:
        seed, tangent, falls = start
        states, state, step = list[Floats](), seed, arclength.FIRST_STEP
        for _ in range(arclength.MOST_STEPS):
            if step < arclength.SHORTEST_STEP:
                break
            guess, normal = state + step * tangent, tangent
            overshoot = abs(guess[:2] - guess[:2].clip(0, 1))
            if is_last := overshoot.any():
                axis = int(np.argmax(overshoot / (abs(tangent[:2]) + arclength.TINY)))
                if state[axis] == round(guess[axis]):
                    return states, "border"
                guess, normal = (
                    guess - tangent * overshoot[axis] / abs(tangent[axis]),
                    np.eye(3)[axis],
                )
                guess[axis] = round(guess[axis])
            found = self._correct(guess, normal, cycles)
            if found is None or found.falls != falls:  # the curves of two orbits may all but cross
                step /= 2
                continue
            turn = np.arccos(np.minimum(abs(found.tangent @ tangent), 1))
            if turn * step > arclength.BEND or abs(found.state[:2] - 0.5).max() > 0.5:
                step /= 2
                continue
            if is_last:
                return [*states, found.state], "border"
            chord = np.array([state, found.state]) - [0, 0, round(state[2] - seed[2])]
            if len(states) > 8 and arclength.distance(chord, seed) < arclength.BEND / 2:
                return [*states, seed], "closed"
            state, tangent = found.state, found.tangent * np.sign(found.tangent @ tangent)
            states.append(state)
            step = min(
                step * (2 if 5 * turn * step < arclength.BEND else 1), arclength.LONGEST_STEP
            )
        return states, "lost"


def _corners(nodes: Floats) -> Floats:
    return np.array([nodes[1:, 1:], nodes[1:, :-1], nodes[:-1, 1:], nodes[:-1, :-1]])
