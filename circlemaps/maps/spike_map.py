"""The map from one spike time to the next."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import sympy as sp

from circlemaps.engine.arithmetic import Arrays
from circlemaps.engine.compiled import Compiled
from circlemaps.engine.crossing import Spike, Stepper
from circlemaps.engine.engine import Engine, require_phases
from circlemaps.engine.kernels import Kernel, best_kernel, general_kernel
from circlemaps.engine.ranges import value_of
from circlemaps.engine.status import Status
from circlemaps.engine.workload import require_time_for
from circlemaps.errors import InputError
from circlemaps.maps.circle_map import CircleMap
from circlemaps.maps.periodic_solution import periodic_solution, precise_periodic_solution
from circlemaps.maps.sampling import PHASES, some_points
from circlemaps.maps.standard_form import standard_form
from circlemaps.memory import require_memory
from circlemaps.model.closed_form import closed_form
from circlemaps.model.constants import applied, as_numbers, guarded, substituted
from circlemaps.model.equation import TIME, VOLTAGE, Equation
from circlemaps.model.functions import Expr
from circlemaps.model.model import Model
from circlemaps.model.parameters import named
from circlemaps.model.period import common_period, component_periods, near_ratio_hint
from circlemaps.model.reading import with_plain_symbols
from circlemaps.model.signal import Signal
from circlemaps.model.values import Floats, Value, exact

_TRIAL_SEGMENTS = 1000  # about a second of the Taylor method in Python
_SPEEDING_UP = 100  # the most by which a run is expected to beat its early pace
_PACE_PERIODS = 1000  # after this many periods, and as many spikes, a run has shown its pace
_PACE_SPIKES = 2**18  # or after this many spikes alone


class SpikeMap(CircleMap):
    """The first time at which a neuron reset at `t` reaches its threshold. See `spike_map`."""

    def __init__(self, model: Model, engine: str = "compiled") -> None:
        signals = list(model.inputs.values())
        super().__init__(Engine(model._equation, engine, signals), model._params)
        self._model = model
        self._check()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if self._engine.source != self._equation:  # an old pickle's model has been read again
            self._engine = Engine(self._equation, self._engine.name, self._engine.signals)

    @property
    def model(self) -> Model:
        """The model, at this map's parameter values."""
        return self._model.at(**self._params._values)

    @property
    def _equation(self) -> Equation:
        return self._model._equation

    @property
    def flow(self) -> Expr:
        """The voltage at `t` of the solution through `V0` at `t0`, in sympy.

        It is None unless the equation is linear, with a closed form. With a piecewise drive, it
        holds until the drive's next switch after `t0`. Parameters stay as symbols, unless the form
        degenerates at their values, as it does at zero leak.

        >>> spike_map("dV/dt = -V + a", params={"a": 2}).flow
        a + (V0 - a)*exp(-t + t0)
        """
        form, values = closed_form(self._equation), self._params.exact_scalars()
        if form is not None and form.expression().xreplace(values).has(sp.nan, sp.zoo):
            drives = (part.xreplace(values) for part in self._equation.drives)
            form = closed_form(Equation(*drives, sp.S.Zero, self._equation.parameters))  # type: ignore[call-arg]
        if form is None:
            return None
        names = {symbol: sp.Symbol(name) for name, symbol in self._params.symbols().items()}
        for name in {"t0", "V0"} & self._params.keys():  # these two are taken
            names[self._params.symbols()[name]] = sp.Symbol(f"{name}_parameter")
        flow = form.readable()
        return None if flow is None else with_plain_symbols(flow.xreplace(names))

    def standard_form(self) -> "SpikeMap":
        """The same map, from the equation of `U = (V - reset)/(threshold - reset)`.

        Its threshold is 1 and its reset is 0 (Brette 2004, §2.5).

        >>> spike_map("dV/dt = -V - 40", threshold=-50, reset=-70).standard_form().model.rhs
        3/2 - U
        """
        return SpikeMap(standard_form(self.model), self._engine.name)

    def periodic_solution(self, t: Any, digits: int | None = None) -> Any:
        """x*(t), the solution to which all others tend under H1 if there is no threshold.

        The neuron fires for ever just if x* exceeds the threshold (Brette 2004, Proposition 5).

        >>> round(spike_map("dV/dt = 8 - V**3").periodic_solution(0), 9)
        2.0
        """
        self._require_single("periodic_solution")
        times = Value.of(t, "t")
        if digits is None:
            found = periodic_solution(self, times.floats)
        else:
            found = precise_periodic_solution(self, times, digits)
        return found if found.ndim else found.item()

    def first_spike(self, V0: Any, t0: Any = 0) -> Any:
        """The first spike of a neuron whose voltage is `V0` at `t0`, or `inf` if there is none.

        Voltages, times and parameters broadcast. `orbit` goes on from the result.

        >>> spike_map("dV/dt = 1").first_spike([0.25, 0.5]).round(12)
        array([0.75, 0.5 ])
        """
        given = Value.of(V0, "V0").floats, Value.of(t0, "t0").floats
        try:
            shape = np.broadcast_shapes(*(x.shape for x in given), self.shape)
        except ValueError:
            raise InputError("The shapes of V0, t0 and the parameters do not broadcast.") from None
        voltages, times = (np.broadcast_to(x, shape).ravel() for x in given)
        points = self._points(shape)
        values = {**dict(zip(self._equation.parameters, points.T, strict=False)), TIME: times}
        threshold = value_of(self._equation.threshold, values, self._engine.signals)
        for i in np.flatnonzero(voltages > threshold)[:1]:
            raise InputError(f"V0 = {voltages[i]:g} is above the threshold at t0 = {times[i]:g}.")
        require_phases(points, times)
        run = self._engine.orbits(points, times, 1, voltage=voltages)
        for i in np.flatnonzero(run.status > Status.NEVER)[:1]:
            raise self._failure(run.status[i], f"after t = {times[i]:.15g}")
        assert run.times is not None
        return run.times.reshape(shape) if shape else float(run.times[0, 0])

    def voltage(self, t: Any, t0: Any = 0, V0: Any = None) -> Any:
        """The voltage at the times `t` of a neuron that fired at `t0`, later resets included.

        With `V0`, the neuron has that voltage at `t0` instead.

        >>> phi = spike_map("dV/dt = 1")
        >>> phi.voltage([0.25, 1.5]).round(12)
        array([0.25, 0.5 ])
        """
        self._require_single("voltage")
        times, start = Value.of(t, "t").floats, float(exact(t0, "t0"))
        if times.min(initial=start) < start:
            raise InputError(
                f"The voltage is known from t0 = {start:g} on, not at {times.min():g}."
            )
        flat = times.ravel()
        require_phases(self._points(), flat)
        found, is_late = np.empty(len(flat)), np.ones(len(flat), bool)
        if V0 is not None:
            initial = float(exact(V0, "V0"))
            first = self.first_spike(initial, start)
            is_late = flat >= first
            early = flat[~is_late]
            found[~is_late] = self._drift(self._equation, 0 * early + start, early, initial)
            start = first
        if is_late.any():
            spikes = self._spikes_until(start, flat.max())
            last = spikes[np.searchsorted(spikes, flat[is_late], side="right") - 1]
            found[is_late] = self._drift(self._equation, last, flat[is_late])
        return found.reshape(times.shape) if times.ndim else float(found[0])

    def _drift(self, equation: Equation, start: Floats, end: Floats, voltage: Any = None) -> Floats:
        """The voltage at each `end`, from a spike or that voltage at `start` and none since."""
        found, pending = np.empty(len(end)), np.arange(len(end))
        for kernel_of in (best_kernel, general_kernel):
            if not len(pending):
                break
            given = None if voltage is None else np.broadcast_to(voltage, end.shape)[pending]
            run = self._run_until(kernel_of(equation), start[pending], end[pending], given)
            for i in np.flatnonzero(np.isin(run.status, (Status.INVALID, Status.BUDGET)))[:1]:
                raise self._failure(run.status[i], f"before t = {end[pending[i]]:.15g}")
            found[pending], pending = run.voltage, pending[run.status == Status.DEGENERATE]
        return found

    def _run_until(self, kernel: Kernel, start: Floats, end: Floats, voltage: Any) -> Spike:
        """A short run comes first, and shows whether at its pace the budget could be enough."""
        points, budget = self._points(start.shape), self._engine.budget()
        trial = self._engine.budget(_TRIAL_SEGMENTS)
        for segments in (trial, budget):
            stepper = Stepper(Arrays(self._engine.signals), kernel, segments)
            with np.errstate(all="ignore"):
                lanes = stepper.prepare(list(points.T[:-1]), points[:, -1])
                run = stepper.next(lanes, 0, start, voltage, end - start)
            covered = run.cycles * points[:, -1] + run.t - start
            is_hopeless = covered * _SPEEDING_UP * budget < (end - start) * trial
            is_open = run.status == Status.BUDGET
            if not is_open.any() or (is_open & is_hopeless).any():
                break
        return run

    def _spikes_until(self, start: float, end: float) -> Floats:
        """The orbit of `start` up to `end`, even if a signal ends before the spike after that."""
        parts, length = [np.array([start])], 16
        cycles, t = np.zeros(1), parts[0]
        require_phases(self._points(), t)
        while True:
            run = self._engine.orbits(self._points(), t, length, cycles=cycles)
            assert run.times is not None
            parts.append(run.times[0][run.times[0] <= end])
            if len(parts[-1]) < length:
                spikes: Floats = np.concatenate(parts)
                reached = run.cycles[0] * self._periods + run.t[0]
                is_late = np.isfinite(run.times[0, len(parts[-1])]) or reached >= end
                if run.status[0] > Status.NEVER and not (is_late or self._engine.signals):
                    raise self._failure(run.status[0], f"after t = {spikes[-1]:.15g}")
                return spikes
            cycles, t, length = run.cycles, run.t, 2 * length
            self._require_reachable(start, end, float(parts[-1][-1]), sum(map(len, parts)))

    def _require_reachable(self, start: float, end: float, now: float, spikes: int) -> None:
        """Refuse an `end` that is too many spikes away, at the pace of those up to `now`."""
        is_compiled = isinstance(self._engine.best, Compiled)
        has_cycled = 0 < _PACE_PERIODS * self._periods < now - start and spikes > _PACE_PERIODS
        # Without a period the neuron may yet fall silent, so it gets longer to show it.
        if has_cycled or spikes > (_PACE_SPIKES if is_compiled else _PACE_SPIKES // 1000):
            needed = spikes * (end - start) / max(now - start, math.ulp(start), 1e-300)
            what = f"The run up to t = {end:g}"
            require_time_for(needed, is_compiled, what)
            require_memory(32 * needed, what)

    def _component_periods(self) -> tuple[Expr, ...]:
        stated = self._model._period
        return (stated,) if stated is not None else component_periods(self._equation.drives) or ()

    def _exact_period(self, values: Mapping[Expr, Expr]) -> Expr:
        periods = self._component_periods()
        if len(periods) == 1:  # it may hold primitives, which only the engines evaluate
            period = substituted(periods[0], values)
            return sp.S.Zero if period.has(sp.zoo, sp.nan) else as_numbers(applied(sp.Abs, period))
        common = common_period(periods, values)
        return sp.S.Zero if common is None else as_numbers(applied(sp.Abs, guarded(common)))

    def _why_no_period(self) -> str:
        hint = near_ratio_hint(self._component_periods(), self._params.exact_scalars())
        return hint or super()._why_no_period()

    def _find_periods(self) -> Floats:
        periods, scalars = self._component_periods(), self._params.exact_scalars()
        values = dict(zip(self._equation.parameters, self._params.floats(), strict=True))
        varying = [p for p in values if p not in scalars and any(x.has(p) for x in periods)]
        if not varying:
            return np.array(float(value_of(self._exact_period(scalars), {})))
        common = periods[0] if len(periods) == 1 else common_period(periods, scalars)
        if common is not None:
            return np.nan_to_num(abs(value_of(common, values)), posinf=0)
        # Whether the parts repeat together depends on the values.
        shape = np.broadcast_shapes(*(values[p].shape for p in varying))
        given = dict(zip(values, self._params._values.values(), strict=True))
        found = np.empty(shape)
        for index in np.ndindex(shape):
            here = {p: given[p].exact(index, shape) for p in varying}
            found[index] = float(value_of(self._exact_period({**scalars, **here}), {}))
        return found

    def _check(self) -> None:
        equation, stated, signals = self._equation, self._model._period, self._engine.signals
        if not self.shape:  # in a sweep, each point gets a status instead
            values = dict(zip(equation.parameters, self._params.floats(), strict=True))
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
        values = some_points(self._params)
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
                if np.any(abs(later - now) > 1e-11 * np.max(abs(np.nan_to_num(now)), initial=0)):
                    raise InputError(f"The {name} does not repeat with the stated period.")

    def _leaves_out_noise(self, swept: Collection[str] = ()) -> bool:
        if "noise" not in self._model._parts or (noise := self._model._system.noise) == 0:
            return False
        symbols = self._params.symbols()
        if any(noise.has(symbols[name]) for name in swept if name in symbols):
            return True
        values = dict(zip(symbols.values(), self._params.floats(), strict=True))
        return bool(value_of(noise, values).any())

    def _texts(self) -> dict[str, str]:
        return self._model._texts()

    def __repr__(self) -> str:
        return "SpikeMap" + repr(self.model).removeprefix("Model")

    def _repr_latex_(self) -> str:
        return self._model._repr_latex_()


def spike_map(
    equations: Any,
    threshold: Any = None,
    reset: Any = None,
    refractory: Any = None,
    params: Mapping[str, Any] | None = None,
    inputs: Mapping[str, Signal] | None = None,
    noise: Any = None,
    initial: Any = None,
    *,
    period: Any = None,
    engine: str = "compiled",
) -> SpikeMap:
    """The spike map of a `Model`, or of the model that these arguments make.

    The map gives the *first* time at which the voltage reaches the threshold: its search takes
    only steps over which the voltage is bounded below the threshold, so no grazing is skipped. A
    touch to within rounding counts as a spike.

    Args:
        engine: `"compiled"` for generated C, which falls back on numpy with a warning if there is
            no compiler, or `"numpy"`.

    >>> phi = spike_map("dV/dt = -V + a + b*sin(2*pi*t)", params={"a": 2.5, "b": 2})
    >>> round(phi(0), 12), phi.period
    (0.293869517611, 1.0)
    """
    options = {
        "threshold": threshold, "reset": reset, "refractory": refractory, "inputs": inputs,
        "noise": noise, "initial": initial, "period": period,
    }  # fmt: skip
    given = {name: value for name, value in options.items() if value is not None}
    if not isinstance(equations, Model):
        return SpikeMap(Model(equations, params=params, **given), engine)
    if given:
        raise InputError(f"{next(iter(given))}= belongs in the Model, which is already made.")
    return SpikeMap(equations.at(**{str(k): v for k, v in named(params, "params").items()}), engine)
