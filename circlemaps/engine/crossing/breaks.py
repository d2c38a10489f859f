"""Close calls: steps on which rounding may have chosen the side of a jump or a corner of φ.

On a smooth piece a small error stays small. At a break it need not: an orbit that tends to a jump
from the left never reaches it, but its rounded copy does, and goes on from the other side. So a
step is a *close call* if

- it ends within `margin` of a break in the formula of a lift, of a reset or of a drive, or
- the voltage comes within `CLOSE` roundings of the threshold at a grazing or at a switch.

Nothing is concluded from an orbit after one. It is followed again with a *bias* of -1 and of +1,
which moves the threshold by `CLOSE` roundings and each spike by the `margin`, both towards earlier
or both towards later spikes. `c/breaks.h` is the same in C.
"""

from collections.abc import Iterable

from circlemaps.engine.expressions.lowering import Lowering, magnitude
from circlemaps.engine.expressions.program import Routine, Stage
from circlemaps.model.equation import TIME, VOLTAGE
from circlemaps.model.functions import Expr
from circlemaps.model.pieces import Pieces
from circlemaps.support.arrays import Floats

CLOSE = 1024
"""Roundings within which a break is close.

That covers the errors of a turn of some hundred spikes. An orbit that is spread over the circle
comes as close by chance once in 1e12 spikes.
"""

_ERROR_FACTOR = 8  # a step's error is only estimated, and the walk's noise is four times it


def margin(error: Floats) -> Floats:
    """A distance that is surely more than the `error` of a step. Both are in periods."""
    return CLOSE * 2.0**-52 + _ERROR_FACTOR * error


def routines(lower: Lowering, formulas: Iterable[Expr]) -> dict[str, Routine]:
    """`clearance`, the time from `t` to the nearest break of the formulas, if they have any."""
    program, pieces = lower.program, Pieces()
    for formula in formulas:
        pieces.freeze(formula)
    t = program.input("t", Stage.POINT)
    now, nearest, of_voltage = lower.bound({TIME: t}), program.infinity, [VOLTAGE]
    for switch in pieces.switches:
        if switch.argument.has(*of_voltage):  # the search for the spike meets these
            of_voltage.append(switch.symbol)
            continue
        u = now(switch.argument)
        piece = now.symbols[switch.symbol] = program.apply(switch.kind, u, value=switch.signal)
        if not switch.argument.has(TIME):  # it changes only when another switch does
            continue
        if switch.kind == "step":
            distance = abs(u)
        else:
            ends = [piece, piece + 1]
            if switch.kind == "stretch":
                ends = [program.apply("knot", end, value=switch.signal) for end in ends]
            distance = program.apply("min", *(abs(u - end) for end in ends))
        distance -= 4 * program.epsilon * magnitude(u)
        speed = abs(now(switch.argument.diff(TIME)))
        is_still = program.step(-speed)
        nearest = program.select(is_still, nearest, program.apply("min", distance / speed, nearest))
    if nearest is program.infinity:
        return {}
    return {"clearance": Routine(Stage.POINT, [t], {"time": nearest})}
