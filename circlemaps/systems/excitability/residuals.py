"""Checking a supposed equilibrium in more digits, where doubles cannot tell.

Newton's method in doubles stops when its step is short. But if two rates share a huge term, such
as `(1 - x)*exp(y)` at `y = 100`, the Jacobian loses all else to rounding, and the step is short
although the rates are far from zero. The rates at a true equilibrium need not be small either,
once its state is rounded. In enough digits, the length of the step tells the two apart.
"""

from typing import Any

import numpy as np

from circlemaps.engine.expressions.arithmetic import Lanes, Multiprecision, Number
from circlemaps.engine.systems.system_kernel import evaluation
from circlemaps.support.arrays import Floats
from circlemaps.systems.excitability.autonomous import is_ill_conditioned
from circlemaps.systems.field import VectorField

_DOUBTFUL = 1e10  # a condition number below which a step in doubles has several true digits
_SHORT = 1e-4  # of a variable's size: the blur of a root of up to the fourth order
_SLOW = 1e-2  # a ratio of two short steps that a simple root would beat by far
_ASTRAY = 1e3  # a step of so many sizes leaves the region that is searched
_SPARE_BITS = 200  # beyond twice the range of the Jacobian's entries
_MOST_ITERATIONS = 12  # from a state that is near a root at all, Newton's method needs few
_FAR_SMALLER = 1e-3  # a margin: a rate that is not near a root changes little over so short a way


def is_doubtful(field: VectorField, state: Floats, scale: Floats) -> bool:
    """Whether a short Newton step in doubles fails to show that the state is near a root."""
    jacobian = field.jacobian(state) * (scale + abs(state))
    return bool(field(state).any()) and is_ill_conditioned(jacobian, _DOUBTFUL)


def confirmed(field: VectorField, state: Floats, scale: Floats) -> Floats | None:
    """The root that the state soon leads to; the state itself at a multiple root; or None."""
    sizes = abs(np.nan_to_num(field.jacobian(state) * (scale + abs(state))))
    powers = np.frexp(sizes[sizes > 0] if sizes.any() else 1.0)[1]
    numbers = _Digits(field, _SPARE_BITS + 2 * int(np.ptp(powers)))
    y = numbers.context.matrix(state.tolist())
    lengths: list[float] = []
    for _ in range(_MOST_ITERATIONS):
        if (step := numbers.newton_step(y)) is None:
            break
        y -= step
        lengths.append((abs(_rounded(step)) / (scale + abs(state))).max())
        # Short steps that shrink slowly are those of a multiple root, whose place is blurred.
        if len(lengths) == 2 and lengths[0] <= _SHORT and lengths[1] > _SLOW * lengths[0]:
            return state
        if lengths[-1] < 2.0 ** (-_SPARE_BITS // 2):
            return _rounded(y)
        if not lengths[-1] < _ASTRAY:
            return None
    # If the Jacobian is singular in any digits, only the rates themselves can tell.
    is_root = lengths[0] <= _SHORT if lengths else _are_rates_least(field, state, scale)
    return state if is_root else None


def _are_rates_least(field: VectorField, state: Floats, scale: Floats) -> bool:
    """Whether each rate is far smaller than it is a short way off."""
    around = state + 10 * _SHORT * (scale + abs(state)) * np.eye(len(state))
    return bool((abs(field(state)) <= _FAR_SMALLER * abs(field(around)).max(axis=0)).all())


def _rounded(column: Any) -> Floats:
    return np.array([float(x) for x in column])


class _Digits(Multiprecision):
    """A field in mpmath's numbers. Its inputs are idle, so their tables may stay in doubles."""

    def __init__(self, field: VectorField, bits: int) -> None:
        super().__init__(bits)
        self._field, self._tables = field, field._numbers

    def stretch(self, signal: int, x: Number) -> Number:
        return self.number(float(self._tables.stretch(signal, float(x))))

    def knot(self, signal: int, k: Number) -> Number:
        return self.number(float(self._tables.knot(signal, float(k))))

    def level(self, signal: int, k: Number) -> Number:
        return self.number(float(self._tables.level(signal, float(k))))

    def incline(self, signal: int, k: Number) -> Number:
        return self.number(float(self._tables.incline(signal, float(k))))

    def newton_step(self, y: Any) -> Any:
        """An mpmath column like `y`, or None if the Jacobian is singular or has no value."""
        system, size, found = self._field._system, len(y), []
        parameters = [self.number(float(p)) for p in self._field.model._params.floats()]
        for by in ((), system.states):
            routines = evaluation(system, system.rates, by)
            lanes: Lanes = {}
            self.run(routines["prepare"], lanes, *parameters)
            found.append(list(self.run(routines["values"], lanes, self.zero, *y).values()))
        rates, entries = found
        if not all(map(self.finite, rates + entries)):
            return None
        rows = [entries[i * size : (i + 1) * size] for i in range(size)]
        try:
            return self.context.lu_solve(rows, rates)
        except (ZeroDivisionError, TypeError):  # mpmath's second is for a column of zeros
            return None
