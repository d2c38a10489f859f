"""What all maps have in common."""

import copy
import ctypes
import math
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import mpmath
import numpy as np
import sympy as sp

from circlemaps.engine import compiled
from circlemaps.engine.compiled import Compiled
from circlemaps.engine.engine import Engine, require_phases
from circlemaps.engine.fixed_parts import require_faithful_doubles
from circlemaps.engine.kernels import Foreign, best_kernel, general_kernel
from circlemaps.engine.precise import precise_orbit
from circlemaps.engine.status import Status
from circlemaps.engine.workload import require_time_for
from circlemaps.errors import (
    Error,
    InputError,
)
from circlemaps.maps import jumps
from circlemaps.maps.failures import failure
from circlemaps.maps.graph import Graph, graph_over_period
from circlemaps.maps.interval_set import IntervalSet
from circlemaps.maps.jumps import Jump
from circlemaps.maps.noise_warning import warn_that_noise_is_left_out
from circlemaps.memory import require_memory
from circlemaps.model.equation import Equation
from circlemaps.model.functions import Expr
from circlemaps.model.model import Model
from circlemaps.model.parameters import Parameters
from circlemaps.model.values import Floats, Value, whole_number

if TYPE_CHECKING:
    from circlemaps.maps.hypotheses import Hypotheses

_PLAIN_NUMBERS = (float, int, np.float64)


class CircleMap:
    """A map φ of times with `φ(t + period) = φ(t) + period`: the lift of a map of the circle.

    Make one with `spike_map` or `circle_map`. A spike map under an aperiodic drive is one too,
    with the period None. Maps never change: `at` gives a new one.
    """

    def __init__(self, engine: Engine, params: Parameters) -> None:
        self._engine, self._params = engine, params

    def __call__(self, t: Any, digits: int | None = None) -> Any:
        """φ(t): the first spike after one at `t`, or `inf` if there is none.

        Times and parameters broadcast. With `digits`, the results are mpmath numbers that are
        right to that many significant digits.

        >>> import circlemaps as cm
        >>> phi = cm.spike_map("dV/dt = -V + 2")
        >>> round(phi(0), 12)  # log 2
        0.69314718056
        """
        if (
            digits is None
            and type(t) in _PLAIN_NUMBERS
            and abs(t) < 2**53
            and (quick := self._quick)
        ):
            image: float = quick[0](t, quick[1])
            if image == image:
                return image
        return _unpacked(self._follow(t, 1, digits, "times")[..., 0])

    def derivative(self, t: Any, digits: int | None = None) -> Any:
        """φ'(t), from the flow's own linearisation (Brette 2004, Proposition 2).

        At a corner or a jump it is one of the one-sided derivatives; where φ is `inf`, so is φ'.
        """
        if isinstance(self._engine.source, Foreign):
            raise InputError("A map that is a C function has no derivative: give it as a formula.")
        return _unpacked(self._follow(t, 1, digits, "slopes")[..., 0])

    def orbit(self, t0: Any, n: int, digits: int | None = None) -> Any:
        """The `n + 1` times from `t0`, on the last axis; `inf` once the neuron is silent.

        Phases are carried apart from whole periods, so late spikes lose no accuracy to their size.

        >>> import circlemaps as cm
        >>> cm.circle_map("x + 1/4").orbit(0, 3)
        array([0.  , 0.25, 0.5 , 0.75])
        """
        return self._follow(t0, whole_number(n, "n", 0), digits, "orbit")

    def enclose(self, t: Any, digits: int = 30) -> Any:
        """A `flint.arb` that is proved to contain φ(t), for a time or a ball of times."""
        from circlemaps.maps.enclosure import enclose

        return enclose(self, t, digits)

    def enclose_derivative(self, t: Any, digits: int = 30) -> Any:
        """A `flint.arb` that is proved to contain φ'(t), for a time or a ball of times."""
        from circlemaps.maps.enclosure import enclose_derivative

        return enclose_derivative(self, t, digits)

    def hypotheses(self, window: Any = None) -> "Hypotheses":
        """Which of Brette's (2004) hypotheses hold: by algebra or interval bounds, not by samples.

        With `window=(start, end)`, the inequalities are asked only of those times.

        >>> import circlemaps as cm
        >>> found = cm.spike_map(cm.models.leaky(a=2.5, b=2)).hypotheses()
        >>> found.leaky, found.above_reset, found.continuous, found.fires
        (True, True, False, True)
        >>> found.conditions["continuous"]
        a > Abs(b) + 1
        """
        from circlemaps.maps.hypotheses import hypotheses

        return hypotheses(self, window)

    def range(self, digits: int | None = None, *, n: int = 1) -> IntervalSet:
        """The phases at which a spike can follow another: the image of φ, modulo the period.

        With `n`, it is the image of φⁿ. Under H1 or H2, φ increases on that once `n` spikes span a
        period (Brette 2004, Theorem 3, corrected). It is empty if the neuron never fires.

        >>> import circlemaps as cm
        >>> cm.circle_map("floor(x) + frac(x)/2 + 1/4").range()
        IntervalSet([(0.25, 0.75)], period=1)
        """
        return jumps.range_of_map(self, n, digits)

    def discontinuities(self, window: Any = None, digits: int | None = None) -> Any:
        """The times of the `jumps`, as a sorted array.

        >>> import circlemaps as cm
        >>> cm.spike_map(cm.models.leaky_two_harmonics()).discontinuities()
        array([0.79925092])
        """
        times = [jump.time for jump in jumps.jumps(self, window, digits, "discontinuities")]
        return np.array(times, float if digits is None else object)

    def jumps(self, window: Any = None, digits: int | None = None) -> tuple[Jump, ...]:
        """Each jump in `[0, period)` or in `window`, with its `time` and both one-sided limits.

        They are found in doubles, where a jump below 1e-9 of the period or the window is not seen;
        `hypotheses().continuous` proves whether there is any.

        >>> import circlemaps as cm
        >>> (jump,) = cm.circle_map("floor(x) + frac(x)/2 + 1/4").jumps()
        >>> jump.time, round(jump.left, 12), round(jump.right, 12)
        (0.0, -0.25, 0.25)
        """
        return jumps.jumps(self, window, digits, "jumps")

    def restricted(self, t: Any, digits: int | None = None) -> Any:
        """φ restricted to its range. Outside it an array gets NaN, and a single time raises."""
        return jumps.restricted(self, t, digits)

    def inverse(self, s: Any, digits: int | None = None) -> Any:
        """The time in the range that φ takes to `s`; failing that, the latest time that it does.

        If the range has two, it is the one that a run begun long before can reach. Where `s` is not
        in the range an array gets NaN, and a single time raises.

        Raises:
            NotMonotoneError: if there are two in the range, and old runs do not single one out.

        >>> import circlemaps as cm
        >>> phi = cm.spike_map(cm.models.leaky())
        >>> round(phi.inverse(phi(0.25)), 12)
        0.25
        """
        return jumps.inverse(self, s, digits)

    def at(self, /, **params: Any) -> Self:
        """The map at other parameter values, which may be arrays. Nothing is compiled again."""
        other = copy.copy(self)
        other._params = self._params.changed(params)
        other._check()
        return other

    @property
    def params(self) -> Mapping[str, Any]:
        """The parameters' values."""
        return self._params

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape to which the parameters broadcast: `()` for a single map."""
        return self._params.shape

    @property
    def period(self) -> Any:
        """The period, as a float or an array, or None if the drive has none."""
        return _unpacked(self._periods.copy()) if self._periods.all() else None

    @property
    def flow(self) -> Expr:
        """The voltage in closed form, or None. See `SpikeMap.flow`."""
        return None

    def low_level_callable(self) -> Any:
        """φ as a `scipy.LowLevelCallable` of signature `double (double, void *)`.

        It gives `inf` where the neuron never fires, and NaN where a call would raise an error.
        It is compiled even for a map on the numpy engine, and is safe to call from any thread.
        """
        from scipy import LowLevelCallable

        self._require_single("low_level_callable")
        engine, source = self._engine, self._engine.source
        best = engine.backend(best_kernel(source), "compiled")
        if not isinstance(best, Compiled):
            raise Error("low_level_callable needs a C compiler, and none works here.")
        general = None
        if isinstance(source, Equation) and best_kernel(source).kind == "closed":
            general = engine.backend(general_kernel(source), "compiled")
        data = best.call_data(
            self._points(), best.budget + 16 * engine.samples, compiled.ENDLESS,
            general if isinstance(general, Compiled) else None,
        )  # fmt: skip
        pointer = ctypes.c_void_p(ctypes.addressof(data))
        pointer.keeps_alive = data, self  # type: ignore[attr-defined]
        return LowLevelCallable(best.call, pointer)

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("_periods", "_quick", "_graph")}

    # What a kind of map supplies.

    @cached_property
    def _periods(self) -> Floats:
        """The period at each parameter point, or 0. It broadcasts to `shape`."""
        return self._find_periods()

    def _find_periods(self) -> Floats:
        return np.ones(())

    def _exact_period(self, values: Mapping[Expr, Expr]) -> Expr:
        """The period, or 0, at these exact values of the parameters' symbols."""
        return sp.S.One

    def _check(self) -> None:
        """Raise if the parameters' values make no map."""

    def _leaves_out_noise(self, swept: Collection[str] = ()) -> bool:
        """Whether the model has noise here, or may have as these parameters vary."""
        return False

    def _texts(self) -> dict[str, str]:
        """The arguments, other than parameters and signals, that make this map again."""
        return {}

    # What the analyses build on.

    @cached_property
    def _graph(self) -> Graph:
        """The branches over one period, of a single map that has one."""
        return graph_over_period(self)

    def _points(self, shape: tuple[int, ...] | None = None) -> Floats:
        """The engine's row for each element of `shape`, to which the parameters broadcast."""
        shape = self.shape if shape is None else shape
        require_faithful_doubles(self._engine.source, self._params)
        require_memory(8.0 * math.prod(shape) * (len(self._params) + 8), "The array")
        points = np.empty((*shape, len(self._params) + 1))
        for i, column in enumerate([*self._params.floats(), self._periods]):
            points[..., i] = column
        return points.reshape(-1, points.shape[-1])

    def _exact_point(self, index: tuple[int, ...] = (), shape: tuple[int, ...] = ()) -> list[Expr]:
        """One of those rows, exactly."""
        values = self._params.exact(index, shape)
        symbols = self._params.symbols().values()
        return [*values, self._exact_period(dict(zip(symbols, values, strict=True)))]

    def _require_single(self, what: str) -> None:
        if self.shape:
            raise InputError(
                f"{what} takes one map, but the parameters have the shape {self.shape}. "
                "Choose a point with phi.at(...), or sweep with cm.atlas."
            )

    def _why_no_period(self) -> str:
        return " If it has a period, state it with period=."

    def _require_period(self, what: str) -> float:
        """The period of a single map that has one."""
        self._require_single(what)
        if self.period is None:
            raise InputError(
                f"{what} needs a periodic drive, and no period was found in this one."
                + self._why_no_period()
            )
        return float(self.period)

    def _failure(self, status: int, when: str) -> Error:
        return failure(status, when, self._engine)

    @cached_property
    def _quick(self) -> tuple[Any, Any] | None:
        """A direct call for one float. It gives NaN where the full path has to take over."""
        engine = self._engine
        if self.shape or not isinstance(engine.best, Compiled):
            return None
        data = engine.best.call_data(self._points(), compiled.SHORT, compiled.SHORT, None)
        return engine.best.call, ctypes.byref(data)

    def _follow(self, t: Any, n: int, digits: int | None, want: str) -> Any:
        is_over = np.asarray(np.asarray(t, object) == math.inf) if _may_be_infinite(t) else None
        start = Value.of(t if is_over is None else np.where(is_over, 0, np.asarray(t, object)), "t")
        try:
            shape = np.broadcast_shapes(start.floats.shape, self.shape)
        except ValueError:
            raise InputError(
                f"Times of shape {start.floats.shape} do not broadcast with parameters of shape "
                f"{self.shape}."
            ) from None
        going = np.ones(shape, bool) if is_over is None else np.broadcast_to(~is_over, shape)
        if digits is not None:
            return self._follow_precisely(start, going, n, digits, want)
        points, times = self._points(shape), np.broadcast_to(start.floats, shape).ravel()
        if is_over is not None:
            points, times = points[going.ravel()], times[going.ravel()]
        require_phases(points, times)
        run = self._engine.orbits(
            points, times, n, times=want != "slopes", slopes=want == "slopes", lead=want == "orbit"
        )
        found = run.times if run.slopes is None else run.slopes
        assert found is not None
        if want == "orbit":
            found = np.asarray(found.base)
            found[:, 0] = times
        for i in np.flatnonzero(run.status > Status.NEVER)[:1]:
            last = found[i][np.isfinite(found[i])][-1] if want == "orbit" else times[i]
            raise self._failure(run.status[i], f"after t = {last:.15g}")
        if is_over is None:
            return found.reshape(*shape, found.shape[-1])
        result = np.full((*shape, found.shape[-1]), np.inf)
        result[going] = found
        return result

    def _follow_precisely(self, start: Value, going: Any, n: int, digits: int, want: str) -> Any:
        source, shape = self._engine.source, going.shape
        if isinstance(source, Foreign):
            raise InputError("A map that is a C function works in doubles only, without digits=.")
        require_time_for(n, is_compiled=False)
        require_memory(300.0 * going.size * (n + 1), "The orbit")
        result = np.full((*shape, n + (want == "orbit")), mpmath.inf, object)
        for index in filter(going.__getitem__, np.ndindex(shape)):
            orbit = precise_orbit(
                source, self._engine.signals, self._exact_point(index, shape),
                start.exact(index, shape), n, digits, want == "slopes",
            )  # fmt: skip
            if orbit.status > Status.NEVER:
                raise self._failure(orbit.status, f"after t = {float(orbit.times[-1]):.15g}")
            found = {"orbit": orbit.times, "times": orbit.times[1:], "slopes": orbit.slopes}[want]
            result[index][: len(found)] = found
        return result


def _may_be_infinite(t: Any) -> bool:
    """Whether `t` holds the `inf` of a silent neuron, whose image is `inf` again."""
    try:
        array = np.asarray(t)
    except ValueError:
        return False
    return array.dtype.kind in "fO" and bool(np.any(array == math.inf))


def _unpacked(array: Any) -> Any:
    return array if array.ndim else array.item()


def require_map(phi: object, what: str, over: object = None) -> CircleMap:
    """The map that the public function `what` was given, with the `over=` of a sweep if any."""
    if isinstance(phi, Model) and phi._why_no_map():
        raise InputError(
            f"{what} takes a map, and this model has none: {phi._why_no_map()}. Simulate it, and "
            "see cm.fit_circle_map."
        )
    if not isinstance(phi, CircleMap):
        raise InputError(
            f"{what} takes a map, not {type(phi).__name__}. Make one with cm.spike_map or "
            "cm.circle_map."
        )
    if phi._leaves_out_noise([str(name) for name in over] if isinstance(over, Mapping) else ()):
        warn_that_noise_is_left_out(what)
    return phi
