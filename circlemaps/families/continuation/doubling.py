"""Period doubling: the curves on which an orbit closes with the multiplier -1.

They are smooth in the space of the phase and both parameters, and are followed there by Keller's
pseudo-arclength method. A *state* is a place in the unit box followed by a phase.
"""

import numpy as np

from circlemaps.families.continuation import arclength
from circlemaps.families.continuation.arclength import Trace
from circlemaps.families.continuation.family import Family
from circlemaps.families.continuation.levels import Point
from circlemaps.support.arrays import Floats

PERIOD_DOUBLING = "period-doubling"
_NUDGE = 1e-7  # for forward differences: near the square root of the equations' rounding
_ROWS, _COLUMNS, _MOST_SEEDS = 9, 65, 400
_LAST_STEP = 1e-11  # Newton's method has converged when its step is this short
_MOST_MISS = 1e-6  # and the equations hold this well: at a jump, steps shrink but misses do not


class Doubling:
    """The period doublings of the orbits of `spikes` spikes."""

    def __init__(self, family: Family, spikes: int) -> None:
        self.family, self.spikes = family, spikes
        self._cells = np.empty((0, 5))  # a state, then the least and greatest advance around it
        count = min(64 * spikes, 512)
        phases = np.tile(np.arange(count + 1) / count, (_COLUMNS, 1))
        for row in np.linspace(0, 1, _ROWS):
            places = np.column_stack([np.linspace(0, 1, _COLUMNS), np.full(_COLUMNS, row)])
            # A glance shows most maps to have no orbit that turns over so steeply.
            if (self._ends(places[::8], phases[::8])[1] < -0.5).any():
                advance, gain = (_corners(x) for x in self._ends(places, phases))
                i, j = np.nonzero((gain.min(axis=0) < -1) & (gain.max(axis=0) > -1))
                states = (i + 0.5) / (_COLUMNS - 1), np.full(len(i), row), (j + 0.5) / count
                ranges = advance.min(axis=0)[i, j], advance.max(axis=0)[i, j]
                self._cells = np.vstack([self._cells, np.column_stack([*states, *ranges])])

    def _ends(self, places: Floats, phases: Floats) -> tuple[Floats, Floats]:
        points = self.family.points(self.family.values(places))
        with np.errstate(all="ignore"):
            times, slopes = self.family.orbits(points, phases, self.spikes)
            return times[..., -1] - phases, slopes.prod(axis=-1)

    def branches(self, cycles: int) -> list[Trace]:
        seeds = self._cells[(self._cells[:, 3] <= cycles) & (cycles <= self._cells[:, 4]), :3]
        found, lines = [], list[Floats]()
        for guess in seeds[:: 1 + len(seeds) // _MOST_SEEDS]:
            seed = self._correct(guess, np.array([0.0, 1, 0]), cycles)
            if seed is None or not 0 <= seed[0][0] <= 1:
                continue
            if any(arclength.distance(line, seed[0][:2]) < arclength.BEND for line in lines):
                continue
            ahead, end = self._follow(*seed, cycles)
            behind, start = (
                ([], end) if end == "closed" else self._follow(seed[0], -seed[1], cycles)
            )
            if ahead or behind:
                states = np.array([*reversed(behind), seed[0], *ahead])
                points = [
                    Point(self.family.values(state[:2]), 0, 0, state[2], PERIOD_DOUBLING)
                    for state in states
                ]
                lost = [(k, p) for k, p in ((start, points[0]), (end, points[-1])) if k == "lost"]
                found.append(Trace(points, lost))
                lines.append(states[:, :2])
        return found

    def _correct(self, state: Floats, normal: Floats, cycles: int) -> tuple[Floats, Floats] | None:
        """Newton's method within a plane. Gives the state and the curve's tangent there."""
        for _ in range(12):
            nudges = np.where(state > 0.5, -_NUDGE, _NUDGE)  # into the box
            states = np.vstack([state, state + np.diag(nudges)])
            advance, gain = self._ends(states[:, :2], states[:, 2:])
            misses = np.hstack([advance - cycles, gain + 1])
            if not np.isfinite(misses).all():
                return None
            jacobian = (misses[1:] - misses[0]).T / nudges
            try:
                step = np.linalg.solve(np.vstack([jacobian, normal]), [*-misses[0], 0])
            except np.linalg.LinAlgError:
                return None
            if not abs(step).max() < 0.1:
                return None
            state = state + step * (abs(normal) != 1)
            if abs(step).max() < _LAST_STEP and abs(misses[0]).max() < _MOST_MISS:
                tangent = np.cross(*jacobian)
                return state, tangent / np.linalg.norm(tangent)
        return None

    def _follow(self, seed: Floats, tangent: Floats, cycles: int) -> tuple[list[Floats], str]:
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
            turn = np.inf if found is None else np.arccos(np.minimum(abs(found[1] @ tangent), 1))
            if found is None or turn * step > arclength.BEND or abs(found[0][:2] - 0.5).max() > 0.5:
                step /= 2
                continue
            if is_last:
                return [*states, found[0]], "border"
            chord = np.array([state, found[0]]) - [0, 0, round(state[2] - seed[2])]
            if len(states) > 8 and arclength.distance(chord, seed) < arclength.BEND / 2:
                return [*states, seed], "closed"
            state, tangent = found[0], found[1] * np.sign(found[1] @ tangent)
            states.append(state)
            step = min(
                step * (2 if 5 * turn * step < arclength.BEND else 1), arclength.LONGEST_STEP
            )
        return states, "lost"


def _corners(nodes: Floats) -> Floats:
    return np.array([nodes[1:, 1:], nodes[1:, :-1], nodes[:-1, 1:], nodes[:-1, :-1]])
