"""Functions of a phase that answer in doubles or in many digits."""

from collections.abc import Callable
from typing import Any

import numpy as np

from circlemaps.engine.crossing.precise import arithmetic, bits_for
from circlemaps.maps.graph.polish import published_within
from circlemaps.model.values import Value
from circlemaps.support.activity import activity
from circlemaps.support.arrays import Floats


def on_phases(
    phase: Any,
    digits: int | None,
    in_doubles: Callable[[Floats], Floats],
    in_digits: Callable[[list[Any]], list[Any]],
    *,
    lifted: bool,
) -> Any:
    """A function on `[0, 1)`, extended with period 1 or, if `lifted`, to gain 1 in each period.

    With `digits` the answers are mpmath numbers, right to that many decimal places, except that an
    array of floats gets floats.
    """
    given = Value.of(phase, "phase")
    shape = given.floats.shape
    if digits is None or (shape and given._exact is None):
        whole = np.floor(given.floats.ravel())
        found = (in_doubles(given.floats.ravel() - whole) + lifted * whole).reshape(shape)
        return found if shape else float(found)
    bits = bits_for(digits) + 20
    xp = arithmetic(bits + 20 + int(np.frexp(abs(given.floats).max(initial=1))[1]))
    numbers = [xp.number(given.exact(index, shape)) for index in np.ndindex(shape)]
    with activity("evaluating to many digits"):
        values = in_digits([x - xp.floor(x) for x in numbers])
    result, error = np.empty(len(numbers), object), xp.context.mpf(10) ** -digits
    result[:] = [
        published_within(xp.context.mpf(value) + lifted * xp.floor(x), bits, digits, error)
        for x, value in zip(numbers, values, strict=True)
    ]
    return result.reshape(shape) if shape else result[0]
