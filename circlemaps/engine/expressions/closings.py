"""Linear signals whose last sample was joined to their first when the model was made."""

from functools import reduce

import numpy as np

from circlemaps.engine.expressions.ranges import value_of
from circlemaps.errors import InputError
from circlemaps.model.model import Model
from circlemaps.model.parameters import Parameters
from circlemaps.model.signal import Signal

_ROUNDING = 1e-12  # of the time at which the signal ends


def require_closings(model: Model, params: Parameters) -> None:
    """Refuse parameters at which a period ends within the line that closes a signal.

    That line was drawn for another period. A shorter period never reads it, and a longer one runs
    off the signal's end, which the engines report.
    """
    signals = {
        name: given
        for name, given in model.inputs.items()
        if isinstance(given, Signal) and given._closing is not None
    }
    if not signals:
        return
    spans = model._symbolic_spans()
    values = dict(zip(params.symbols().values(), params.floats(), strict=True))
    for name, signal in signals.items():
        length = reduce(np.maximum, (abs(value_of(x, values)) for x in spans[name]), np.zeros(1))
        ends, slack = signal.start + length, _ROUNDING * max(abs(signal.start), abs(signal.end))
        is_inside = (signal.times[-2] + slack < ends) & (ends < signal.end - slack)
        if is_inside.any():
            raise InputError(
                f"The last sample of {name} was joined to its first after "
                f"{signal.end - signal.start:.12g}, but at these parameters it repeats after "
                f"{length[is_inside][0]:.12g}. Make the model again from the samples, with these "
                f"parameters. To stretch the signal with a period T, write {name}(t/T)."
            )
