"""Equilibria as a curve in state and parameter, and the nature of a Hopf point."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from circlemaps.model.model import Model
from circlemaps.support.arrays import Floats
from circlemaps.systems.excitability.autonomous import eigenvalues, is_ill_conditioned, solved
from circlemaps.systems.excitability.branch_following import CurvePoint, StepBudget, signed_least
from circlemaps.systems.field import VectorField

_NO_DIGITS = 1e14  # a condition number at which a short Newton step no longer shows a root
_ZERO_VALUE = 1e-14  # of the range: a value that misses 0 only by rounding is given as 0
_LAST_STEP = 1e-10  # after a Newton step this short, only rounding is left
_ON_AXIS = 1e-5  # real over imaginary part. Loose: it need only tell a Hopf point from a saddle
_DIFFERENCE = 2e-4  # near the fourth root of a double's rounding, as suits a second difference
_DIFFERENCE_ROUNDING = 1e-7  # relative: above that rounding divided by the square of the step


@dataclass(frozen=True, eq=False)
class FieldFamily:
    """A model along one parameter, in variables of size 1 and a parameter from 0 to 1."""

    model: Model
    name: str
    low: float
    high: float
    scale: Floats

    def value(self, p: float) -> float:
        value = float((1 - p) * self.low + p * self.high)
        is_zero = self.low <= 0 <= self.high and abs(value) < _ZERO_VALUE * (self.high - self.low)
        return 0.0 if is_zero else value

    def field(self, p: float) -> VectorField:
        return self._field._at(**{self.name: self.value(p)})

    @cached_property
    def _field(self) -> VectorField:
        return VectorField(self.model)

    def linearised(self, y: Floats, p: float) -> tuple[Floats, Floats]:
        """The rates, and their derivatives by the variables and then by the parameter."""
        field, states = self.field(p), y * self.scale
        jacobian = field.jacobian(states, by=[*self.model.variables, self.name])
        units = np.append(self.scale, self.high - self.low) / self.scale[:, None]
        return field(states) / self.scale, jacobian * units


@dataclass(frozen=True, eq=False)
class Steady:
    """The `Problem` whose unknowns are a state and the parameter."""

    family: FieldFamily
    budget: StepBudget

    def start(self, state: Floats, p: float) -> CurvePoint | None:
        x = np.append(state / self.family.scale, p)
        jacobian = self.family.linearised(x[:-1], p)[1]
        if not np.isfinite(jacobian).all():
            return None
        rows = abs(jacobian).max(axis=1, keepdims=True)
        tangent = np.linalg.svd(jacobian / np.where(rows > 0, rows, 1))[2][-1]
        return _point(x, tangent * (1 if tangent[-1] >= 0 else -1), jacobian)

    def corrected(self, base: CurvePoint, guess: Floats, normal: Floats) -> CurvePoint | None:
        self.budget.spend()
        x, step = guess, np.ones(1)
        for _ in range(10):
            rates, jacobian = self.family.linearised(x[:-1], x[-1])
            if abs(step).max() < _LAST_STEP:
                bordered = np.vstack([jacobian, base.tangent])
                if rates.any() and is_ill_conditioned(bordered, _NO_DIGITS):
                    break
                tangent = solved(bordered, np.eye(len(x))[-1])
                return _point(x, tangent, jacobian) if np.isfinite(tangent).all() else None
            step = solved(np.vstack([jacobian, normal]), np.append(rates, normal @ (x - guess)))
            if not abs(step).max() < 1:
                break
            x = x - step
        return None

    def reach(self, point: CurvePoint) -> float:
        return 0.01

    def adapted(self, point: CurvePoint) -> CurvePoint:
        return point


def _point(x: Floats, tangent: Floats, jacobian: Floats) -> CurvePoint:
    values = eigenvalues(jacobian[:, :-1])
    sums = np.add.outer(values, values)[np.triu_indices(len(values), 1)]
    tests = {"fold": signed_least(values), "Hopf": signed_least(sums)}
    tangent, is_stable = tangent / np.linalg.norm(tangent), bool(values.real.max() < 0)
    return CurvePoint(x, tangent, np.ones(len(x)), tests, is_stable, values)


def critical_mode(family: FieldFamily, point: CurvePoint) -> tuple[float, Any] | None:
    """The angular frequency and eigenvector at a Hopf point; None at a neutral saddle."""
    values, vectors = np.linalg.eig(family.linearised(point.x[:-1], point.x[-1])[1][:, :-1])
    is_critical = abs(values.real) < _ON_AXIS * values.imag
    if not is_critical.any():
        return None
    return float(values[is_critical.argmax()].imag), vectors[:, is_critical.argmax()]


def is_subcritical(family: FieldFamily, point: CurvePoint, omega: float, q: Any) -> bool | None:
    """Whether the first Lyapunov coefficient is positive; None if it is lost in its error.

    The formula is the invariant one in Kuznetsov's Elements of Applied Bifurcation Theory.
    """
    y, p, size = point.x[:-1], point.x[-1], len(q)
    a = family.linearised(y, p)[1][:, :-1]
    values, vectors = np.linalg.eig(a.T)
    left = vectors[:, abs(values - 1j * omega).argmin()]
    left = left / (left @ q)

    def coefficient(h: float) -> tuple[float, float]:
        # Differences of the exact Jacobian along Re q and Im q give the forms B and C.
        shifts = h * np.array([q.real, -q.real, q.imag, -q.imag])
        j = family.linearised(y + shifts, p)[1][..., :-1]
        along = (j[0] - j[1] + 1j * (j[2] - j[3])) / (2 * h)  # B(q, ·)
        cubic = (j.sum(axis=0) - 4 * a) @ q / h**2  # C(q, conj q, q)
        mean = along @ np.linalg.lstsq(a, along @ q.conj())[0]
        double = along.conj() @ np.linalg.lstsq(2j * omega * np.eye(size) - a, along @ q)[0]
        terms = np.array([cubic, -2 * mean, double]) @ left
        return float(terms.sum().real), float(abs(terms).sum())

    (coarse, _), (fine, magnitude) = coefficient(2 * _DIFFERENCE), coefficient(_DIFFERENCE)
    doubt = 3 * abs(coarse - fine) + _DIFFERENCE_ROUNDING * (magnitude + omega)
    return fine > 0 if abs(fine) > doubt else None
