"""The kind of map that takes a neuron in one variable from spike to spike."""

from collections.abc import Collection, Mapping
from typing import cast

import numpy as np
import sympy as sp

from circlemaps.engine.crossing.doubles import Engine
from circlemaps.engine.expressions.closings import require_closings
from circlemaps.engine.expressions.ranges import value_of
from circlemaps.errors import InputError
from circlemaps.maps.interface import Capability
from circlemaps.maps.kinds.engine_core import FormulaCore
from circlemaps.maps.sampling import PHASES, some_points
from circlemaps.model.constants import applied, as_numbers, guarded, substituted
from circlemaps.model.equation import TIME, VOLTAGE
from circlemaps.model.functions import Expr
from circlemaps.model.model import Model
from circlemaps.model.period import common_period, component_periods, near_ratio_hint
from circlemaps.model.signal import Signal
from circlemaps.support.arrays import Floats
from circlemaps.support.hints import ParamsLike

# The most by which a drive may differ one stated period later, relative to its size. It leaves room
# for the rounding of the phase in a fast or steep drive.
_REPEATS = 1e-11


class NeuronCore(FormulaCore):
    """The core of a `SpikeMap`."""

    description = "a spike map"
    capabilities = FormulaCore.capabilities | {Capability.NEURON}

    def __init__(self, model: Model, engine: str) -> None:
        signals = cast(list[Signal], list(model.inputs.values()))  # one with a synapse has no map
        super().__init__(Engine(model._equation, engine, signals), model._params)
        self._model, self.misreading = model, getattr(model, "_misreading", "")

    @property
    def model(self) -> Model:
        return self._model.at(**cast(ParamsLike, self.params._values))

    def component_periods(self) -> tuple[Expr, ...]:
        stated = self._model._period
        return (stated,) if stated is not None else component_periods(self.equation.drives) or ()

    def exact_period(self, values: Mapping[Expr, Expr]) -> Expr:
        periods = self.component_periods()
        if len(periods) == 1:  # it may hold primitives, which only the engines evaluate
            period = substituted(periods[0], values)
            return sp.S.Zero if period.has(sp.zoo, sp.nan) else as_numbers(applied(sp.Abs, period))
        common = common_period(periods, values)
        return sp.S.Zero if common is None else as_numbers(applied(sp.Abs, guarded(common)))

    def find_periods(self) -> Floats:
        require_closings(self._model, self.params)
        periods, scalars = self.component_periods(), self.params.exact_scalars()
        values = dict(zip(self.equation.parameters, self.params.floats(), strict=True))
        varying = [p for p in values if p not in scalars and any(x.has(p) for x in periods)]
        if not varying:
            return np.array(float(value_of(self.exact_period(scalars), {})))
        common = periods[0] if len(periods) == 1 else common_period(periods, scalars)
        if common is not None:
            return np.nan_to_num(abs(value_of(common, values)), posinf=0)
        # Whether the parts repeat together depends on the values.
        shape = np.broadcast_shapes(*(values[p].shape for p in varying))
        given = dict(zip(values, self.params._values.values(), strict=True))
        found = np.empty(shape)
        for index in np.ndindex(shape):
            here = {p: given[p].exact(index, shape) for p in varying}
            found[index] = float(value_of(self.exact_period({**scalars, **here}), {}))
        return found

    def why_no_period(self) -> str:
        hint = near_ratio_hint(self.component_periods(), self.params.exact_scalars())
        return hint or super().why_no_period()

    def check(self) -> None:
        equation, stated, signals = self.equation, self._model._period, self.signals
        if not self.params.shape:  # in a sweep, each point gets a status instead
            values = dict(zip(equation.parameters, self.params.floats(), strict=True))
            if value_of(equation.refractory, values) < 0:
                raise InputError("The refractory period must not be negative.")
            room = equation.threshold - equation.reset
            if not room.has(TIME) and value_of(room, values, signals) <= 0:
                threshold, reset = (value_of(x, values, signals) for x in equation.drives[1:])
                raise InputError(
                    f"The reset ({reset:g}) must be below the threshold ({threshold:g})."
                )
        if stated is None:
            return
        values = some_points(self.params)
        period = value_of(stated, values)
        if not np.all(period > 0):
            raise InputError(f"period must be positive, not {period.min():g}.")
        t = PHASES * period
        low, high = (value_of(x, {**values, TIME: t}, signals) for x in equation.drives[:0:-1])
        values[VOLTAGE] = low + (high - low) * PHASES[::-1]
        for name, drive in zip(("equation", "threshold", "reset"), equation.drives, strict=True):
            now, later = (
                value_of(drive, {**values, TIME: t + k * period}, signals) for k in (0, 1)
            )
            with np.errstate(invalid="ignore"):
                if np.any(abs(later - now) > _REPEATS * np.max(abs(np.nan_to_num(now)), initial=0)):
                    raise InputError(f"The {name} does not repeat with the stated period.")

    def leaves_out_noise(self, swept: Collection[str] = ()) -> bool:
        if self._model._parts["noise"].expr == 0:
            return False
        noise = self._model._reduced("noise")
        symbols = self.params.symbols()
        if any(noise.has(symbols[name]) for name in swept if name in symbols):
            return True
        values = dict(zip(symbols.values(), self.params.floats(), strict=True))
        return bool(value_of(noise, values).any())

    def texts(self) -> dict[str, str]:
        return self._model._texts()
