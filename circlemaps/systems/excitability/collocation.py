"""Limit cycles by orthogonal collocation on an adaptive mesh (Doedel 1981).

A cycle is a polynomial of degree four on each interval of a mesh on [0, 1], and is held as its
values at evenly spaced nodes. The unknowns are those, then the period's logarithm, then the
parameter. Unlike shooting, this finds a strongly unstable cycle as easily as a stable one.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.polynomial import legendre, polynomial

from circlemaps.support.arrays import Floats
from circlemaps.systems.excitability.branch_following import CurvePoint, StepBudget, signed_least
from circlemaps.systems.excitability.steady import FieldFamily

INTERVALS, _DEGREE = 80, 4
_PERIOD_WEIGHT = 0.02  # so that a period that grows without bound takes few steps
_NODES = np.linspace(0, 1, _DEGREE + 1)
_TO_POWERS = np.linalg.inv(polynomial.polyvander(_NODES, _DEGREE))
_ROOTS, _WEIGHTS = legendre.leggauss(_DEGREE)
_VALUES = polynomial.polyvander((_ROOTS + 1) / 2, _DEGREE) @ _TO_POWERS
_SLOPES = polynomial.polyvander((_ROOTS + 1) / 2, _DEGREE - 1) @ polynomial.polyder(_TO_POWERS)
_LAST_STEP = 1e-8  # Newton's method squares the error, so after this step only rounding is left
_LOST_MULTIPLIER = 1e-9  # of the largest: a smaller one may be the rounding of the product
_LEAST_DENSITY = 1e-9  # keeps the mesh defined where the estimate of the error is zero


def node_times(mesh: Floats) -> Floats:
    return (mesh[:-1, None] + np.diff(mesh)[:, None] * _NODES[:-1]).ravel()


def nodes_of(x: Floats) -> Floats:
    return x[:-2].reshape(INTERVALS * _DEGREE, -1)


def _closed(x: Floats) -> Floats:
    """The values by interval, node and variable, with both ends of each interval."""
    u = x[:-2].reshape(INTERVALS, _DEGREE, -1)
    return np.concatenate([u, np.roll(u[:, :1], -1, axis=0)], axis=1)


def sampled(x: Floats, mesh: Floats, times: Floats) -> Floats:
    index = np.clip(np.searchsorted(mesh, times, "right") - 1, 0, INTERVALS - 1)
    basis = polynomial.polyvander((times - mesh[index]) / np.diff(mesh)[index], _DEGREE)
    return np.asarray(np.einsum("tk,tkn->tn", basis @ _TO_POWERS, _closed(x)[index]))


def extremes(point: CurvePoint) -> Floats:
    """The least and the greatest value of each variable."""
    fine = polynomial.polyvander(np.linspace(0, 1, 65), _DEGREE) @ _TO_POWERS @ _closed(point.x)
    return np.array([fine.min(axis=(0, 1)), fine.max(axis=(0, 1))])


def swing(point: CurvePoint) -> Floats:
    """The cycle about its mean, weighted so that dot products are integrals."""
    u, weights = nodes_of(point.x), nodes_of(point.weights)
    return np.asarray((u - (u * weights).sum(axis=0)) * np.sqrt(weights)).ravel()


def imparity(point: CurvePoint) -> Floats:
    """How the cycle differs from itself half a period later, at evenly spaced phases."""
    first, second = np.split(sampled(point.x, point.mesh, np.arange(256) / 256), 2)
    return np.asarray(first - second).ravel()


def guess(nodes: Floats, mesh: Floats, period: float, p: float, direction: Floats) -> CurvePoint:
    """A point that is not yet a solution."""
    x, weights = np.append(nodes, [np.log(period), p]), _weights(mesh, nodes.shape[1])
    return CurvePoint(
        x, direction / np.sqrt(weights @ direction**2), weights, {}, False, None, mesh
    )


def _weights(mesh: Floats, size: int) -> Floats:
    return np.append(np.repeat(np.diff(mesh) / _DEGREE, _DEGREE * size), [_PERIOD_WEIGHT, 1])


def equidistributed(edges: Floats, masses: Floats) -> Floats:
    total = np.append(0, np.cumsum(masses))
    return np.interp(np.linspace(0, total[-1], INTERVALS + 1), total, edges)


@dataclass(frozen=True, eq=False)
class Cycles:
    """The `Problem` of periodic solutions."""

    family: FieldFamily
    budget: StepBudget

    def corrected(self, base: CurvePoint, guess: Floats, normal: Floats) -> CurvePoint | None:
        self.budget.spend()
        # The phase is fixed by asking that the change be orthogonal to the motion.
        motion = np.einsum("g,gk,ign->ikn", _WEIGHTS, _VALUES, _SLOPES @ _closed(guess))
        motion[:, 0] += np.roll(motion[:, -1], 1, axis=0)
        rows = np.array([np.append(motion[:, :-1], [0, 0]), normal])
        x = guess
        for _ in range(9):
            try:
                with np.errstate(all="ignore"):
                    step, tangent, *linear = self._newton(x, base.mesh, rows, rows @ (x - guess))
            except np.linalg.LinAlgError:
                break
            if not abs(step).max() < 1:
                break
            x = x - step
            if abs(step).max() < _LAST_STEP:
                tangent /= np.sqrt(base.weights @ tangent**2)
                tangent *= np.sign((base.weights * base.tangent) @ tangent)
                return self._point(replace(base, x=x, tangent=tangent), *linear)
        return None

    def _newton(self, x: Floats, mesh: Floats, rows: Floats, excess: Floats) -> tuple[Any, ...]:
        """Newton's step, the tangent, each interval's transfer matrix, and ∫ trace."""
        u, size = _closed(x), len(self.family.scale)
        spans = (np.diff(mesh) * np.exp(x[-2]))[:, None, None]
        rates, jacobian = self.family.linearised(_VALUES @ u, x[-1])
        blocks = _SLOPES[:, None, :, None] * np.eye(size)[:, None, :] - (
            (spans[..., None] * jacobian[..., :-1])[:, :, :, None, :] * _VALUES[:, None, :, None]
        )
        blocks = blocks.reshape(INTERVALS, _DEGREE * size, -1)
        sides = np.stack(
            [spans * rates, spans * jacobian[..., -1], _SLOPES @ u - spans * rates], -1
        )
        sides = np.concatenate([-blocks[..., :size], sides.reshape(INTERVALS, -1, 3)], axis=-1)
        # Each interval's later nodes, in terms of its first, the period, the parameter and 1.
        later = np.linalg.solve(blocks[..., size:], sides)
        first = np.broadcast_to(np.eye(size, size + 3), (INTERVALS, size, size + 3))
        inner, last = np.concatenate([first, later[:, :-size]], axis=1), later[:, -size:]
        count, each = INTERVALS * size, np.arange(INTERVALS)
        chain = np.zeros((INTERVALS, size, INTERVALS, size))
        chain[each, :, each], chain[each, :, np.roll(each, -1)] = last[..., :size], -np.eye(size)
        reduced = np.einsum("rik,ikc->ric", rows[:, :-2].reshape(2, INTERVALS, -1), inner)
        tail = reduced[..., size:].sum(axis=1) + np.column_stack([rows[:, -2:], -excess])
        system = np.block(
            [
                [chain.reshape(count, count), last[..., size:].reshape(count, 3)],
                [reduced[..., :size].reshape(2, count), tail],
            ]
        )
        goals = np.column_stack([-system[:, -1], np.eye(1, count + 2, count + 1)[0]])
        found = np.linalg.solve(system[:, :-1], goals)
        nodes = inner[..., :size] @ found[:-2].reshape(INTERVALS, size, 2)
        nodes += inner[..., size:] @ np.vstack([found[-2:], [1, 0]])
        step, tangent = np.vstack([nodes.reshape(-1, 2), found[-2:]]).T
        trace = np.trace(jacobian[..., :-1], axis1=-2, axis2=-1) @ _WEIGHTS @ spans.ravel() / 2
        return step, tangent, last[..., :size], trace

    def _point(self, point: CurvePoint, transfers: Floats, trace: float) -> CurvePoint:
        size = transfers.shape[-1]
        if size == 2:  # Liouville's formula
            values = np.exp(np.clip([trace], -300, 300))
        else:
            # Across the flow, the trivial multiplier is absent and cannot spoil the others.
            flow = self.family.linearised(_closed(point.x)[:, 0], point.x[-1])[0]
            across = np.linalg.qr(flow[..., None], "complete")[0][..., 1:]
            product = np.eye(size - 1)
            for factor in np.roll(across, -1, axis=0).mT @ transfers @ across:
                product = factor @ product
                product /= max(1, abs(product).max() / 1e100)
            values = np.linalg.eigvals(product)
        # Beside a huge multiplier the others are rounding error.
        known = values[abs(values) > _LOST_MULTIPLIER * abs(values).max()]
        pairs = np.multiply.outer(known, known)[np.triu_indices(len(known), 1)]
        factors = {"fold": known - 1, "period doubling": known + 1, "torus": pairs - 1}
        tests = {kind: float(np.arcsinh(signed_least(x))) for kind, x in factors.items()}
        return replace(point, tests=tests, stable=bool(abs(values).max() < 1), spectrum=values)

    def reach(self, point: CurvePoint) -> float:
        """A small cycle must not step through its Hopf point, beyond which the branch repeats."""
        return min(0.03, 0.7 * float(np.linalg.norm(swing(point))))

    def adapted(self, point: CurvePoint) -> CurvePoint:
        """The cycle on a mesh whose intervals share the error evenly."""
        widths = np.diff(point.mesh)
        highest = (_TO_POWERS[-1] @ _closed(point.x)) / widths[:, None] ** _DEGREE
        jumps = abs(highest - np.roll(highest, 1, axis=0)).max(1) / (widths + np.roll(widths, 1))
        density = (jumps + np.roll(jumps, -1)) ** (1 / (_DEGREE + 1))
        mesh = equidistributed(
            point.mesh, (density + 0.1 * (density @ widths) + _LEAST_DENSITY) * widths
        )
        mesh = (mesh + point.mesh) / 2
        x, tangent = (
            np.append(sampled(old, point.mesh, node_times(mesh)), old[-2:])
            for old in (point.x, point.tangent)
        )
        weights = _weights(mesh, len(self.family.scale))
        tangent /= np.sqrt(weights @ tangent**2)
        return replace(point, x=x, tangent=tangent, weights=weights, mesh=mesh)
