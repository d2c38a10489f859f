"""Pseudo-arclength continuation (Keller 1977), for equilibria and for cycles alike."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from circlemaps.errors import BudgetError
from circlemaps.support.arrays import Floats

_SHORTEST_STEP = 1e-9  # the unknowns have size 1. A branch that needs a shorter step is lost
_CORNER_STEP = 1e-7  # a step this short may turn by any angle, so that a corner can be passed
_AT_EDGE = 1e-12  # a parameter this near to an end of its range is there but for rounding
_AT_CROSSING = 1e-6  # a failure this near to a known point is put down to two branches crossing
_VERTICAL = 1e-5  # a branch on which the parameter moves this slowly counts as turning back
_ZERO_TOLERANCE = 1e-11  # in arclength, for a bifurcation: below the corrector's own tolerance
_SHARP_TURN = 0.985  # the cosine of 10°: a step that turns by more is taken again, shorter
_GENTLE_TURN = 0.996  # the cosine of 5°: after a step that turns by less, the next is longer


@dataclass(frozen=True, eq=False)
class CurvePoint:
    """A solution. Its last unknown is the parameter, scaled to run from 0 to 1."""

    x: Floats
    tangent: Floats
    weights: Floats  # of the inner product, in which the tangent has length 1
    tests: dict[str, float]  # each changes sign at one kind of bifurcation
    stable: bool
    spectrum: Any  # eigenvalues, or multipliers other than the trivial one
    mesh: Any = None


class CurveEquations(Protocol):
    def corrected(self, base: CurvePoint, guess: Floats, normal: Floats) -> CurvePoint | None:
        """The solution on the plane through `guess`, with its tangent the way of the base's."""

    def reach(self, point: CurvePoint) -> float:
        """The longest step from this point."""

    def adapted(self, point: CurvePoint) -> CurvePoint:
        """The same solution, made fit to step from."""


@dataclass
class StepBudget:
    """How many more points may be computed, on all the branches of one kind."""

    left: int
    message: str

    def spend(self) -> None:
        self.left -= 1
        if self.left < 0:
            raise BudgetError(self.message)


class _LostError(Exception):
    pass


def stepped(problem: CurveEquations, base: CurvePoint, step: float) -> CurvePoint | None:
    return problem.corrected(base, base.x + step * base.tangent, base.weights * base.tangent)


def follow(
    problem: CurveEquations,
    start: CurvePoint,
    ending: Callable[[CurvePoint, CurvePoint], str | None],
) -> tuple[list[CurvePoint], list[tuple[str, CurvePoint, bool]], str]:
    """The points from `start` on; the zeros of their tests; and why they end.

    With each zero comes whether the branch turns back there.
    """
    zeros: list[tuple[str, CurvePoint, bool]] = []
    points, base, step = [start], start, problem.reach(start) / 4
    for _ in range(4000):
        if step < _SHORTEST_STEP:
            break
        point = stepped(problem, base, step)
        cosine = 0 if point is None else (base.weights * base.tangent) @ point.tangent
        if (
            point is None
            or (cosine < _SHARP_TURN and step > _CORNER_STEP)
            or _apart(base, point) > 2 * step
        ):
            step /= 2.5
            continue
        end = None
        if not 0 <= point.x[-1] <= 1:
            edge = float(point.x[-1] > 1)
            if abs(base.x[-1] - edge) < _AT_EDGE:
                return points, zeros, "range"
            guess = base.x + (point.x - base.x) * (edge - base.x[-1]) / (point.x - base.x)[-1]
            point = problem.corrected(base, guess, np.eye(1, len(guess), len(guess) - 1)[0])
            if point is None:
                step /= 2.5
                continue
            end = "range"
        try:
            found = _zeros(problem, base, point)
        except _LostError:
            step /= 2.5
            continue
        zeros += found
        points += [*(zero for _, zero, _ in found), point]
        if end := end or ending(base, point):
            return points, zeros, end
        base = problem.adapted(point)
        step = min(problem.reach(base), step * (1.6 if cosine > _GENTLE_TURN else 1))
    return points, zeros, "lost"


def _apart(first: CurvePoint, second: CurvePoint) -> float:
    return float(np.sqrt(first.weights @ (second.x - first.x) ** 2))


def _zeros(
    problem: CurveEquations, base: CurvePoint, point: CurvePoint
) -> list[tuple[str, CurvePoint, bool]]:
    from scipy.optimize import brentq

    reach, found = float((base.weights * base.tangent) @ (point.x - base.x)), []
    known = {0.0: base, reach: point}

    def test(step: float, kind: str) -> float:
        if step not in known:
            nearest = min(known, key=lambda s: abs(s - step))
            near, normal = known[nearest], base.weights * base.tangent
            guess = near.x + (step - nearest) / (normal @ near.tangent) * near.tangent
            if (between := problem.corrected(base, guess, normal)) is None:
                # Where two branches cross, the equations are singular.
                if abs(step - nearest) > _AT_CROSSING:
                    raise _LostError
                known[step] = near
                return 0
            known[step] = between
        return known[step].tests[kind]

    slopes = base.tangent[-1], point.tangent[-1]
    turns = bool(slopes[0] * slopes[1] <= 0 or max(map(abs, slopes)) < _VERTICAL)
    for kind, value in base.tests.items():
        if (value < 0) != (point.tests[kind] < 0):
            root = brentq(test, 0, reach, (kind,), xtol=_ZERO_TOLERANCE, disp=False)
            test(root, kind)
            found.append((root, kind))
    return [(kind, known[root], turns) for root, kind in sorted(found)]


def signed_least(factors: Any) -> float:
    """A continuous stand-in for a real product, with its sign and zeros, that cannot overflow."""
    sizes = abs(factors)
    if not len(sizes) or not sizes.all():
        return float(not len(sizes))
    return float(np.sign(np.prod(factors / sizes).real) * sizes.min())
