"""Balls that are proved to hold φ(t) and φ'(t). The reasoning is in `engine/balls/enclosure.py`."""

from typing import Any
from weakref import WeakKeyDictionary

from circlemaps.engine.balls.arithmetic import Ball
from circlemaps.engine.balls.enclosure import ExactMap, enclosure
from circlemaps.engine.precise import bits_for
from circlemaps.errors import EvaluationError, InputError
from circlemaps.maps.circle_map import CircleMap
from circlemaps.model.equation import Equation, Lift

_kept: WeakKeyDictionary[CircleMap, ExactMap] = WeakKeyDictionary()


def enclose(phi: CircleMap, t: Any, digits: int = 30) -> Ball:
    """A `flint.arb` that holds φ(t): there is a spike in it, and none between `t` and it.

    For an exact time the ball is good to `digits` significant digits. For a `flint.arb` or a pair
    `(lower, upper)` it holds the images of all those times, jumps included.

    Raises:
        NeverFiresError: if the neuron is proved to stay silent.
        UndecidedError: if more precision does not help, as at an exact grazing.
        BudgetError: if no spike is found with the work allowed.

    >>> import circlemaps as cm
    >>> enclose(cm.spike_map("dV/dt = -V + 2"), 0).str(20, radius=False)  # log 2
    '0.69314718055994530942'
    """
    return _enclosure(phi, t, digits, False)


def enclose_derivative(phi: CircleMap, t: Any, digits: int = 30) -> Ball:
    """A `flint.arb` that holds φ'(t), as `enclose` holds φ(t).

    On an interval with a corner it holds both one-sided derivatives. Across a jump, or for the
    very time of a corner, it raises `UndecidedError`.

    >>> import circlemaps as cm
    >>> enclose_derivative(cm.circle_map("x + sin(2*pi*x)/10"), 0).str(10, radius=False)
    '1.628318531'
    """
    return _enclosure(phi, t, digits, True)


def provable_source(phi: CircleMap, what: str) -> Equation | Lift:
    phi._require_single(what)
    source = phi._engine.source
    if not isinstance(source, Equation | Lift):
        raise InputError(f"{what} needs a formula: nothing can be proved of a C function.")
    if getattr(phi, "_is_fitted", False):
        raise InputError(f"{what} needs an exact model: nothing can be proved of a fitted map.")
    if fault := getattr(getattr(phi, "_model", phi), "_misreading", ""):  # only in an old pickle
        raise InputError(f"{what} needs a model that can be read exactly. {fault}")
    return source


def _enclosure(phi: CircleMap, t: Any, digits: int, slope: bool) -> Ball:
    def predict(time: float) -> float | None:
        try:
            quick = phi._quick
        except EvaluationError:  # doubles spoil a part of the model, but balls need no guess
            return None
        return quick[0](time, quick[1]) if quick else None

    if (exact := _kept.get(phi)) is None:
        source, (*values, period) = provable_source(phi, "enclose"), phi._exact_point()
        exact = _kept[phi] = ExactMap(source, values, phi._engine.signals, period)
    return enclosure(exact, t, bits_for(digits), slope, predict)
