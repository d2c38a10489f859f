"""Circle maps that are given outright: by a formula, or by a C function."""

import ctypes
from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy as sp

from circlemaps.engine import compiled
from circlemaps.engine.engine import Engine
from circlemaps.engine.kernels import Foreign
from circlemaps.engine.ranges import value_of
from circlemaps.errors import InputError
from circlemaps.maps.circle_map import CircleMap
from circlemaps.maps.sampling import PHASES, some_points
from circlemaps.model.constants import as_numbers, substituted
from circlemaps.model.equation import TIME, Lift
from circlemaps.model.functions import Expr, reduced
from circlemaps.model.model import as_text
from circlemaps.model.notation import Scope
from circlemaps.model.parameters import Parameters, named
from circlemaps.model.reading import read_expression, with_plain_symbols
from circlemaps.model.values import Floats, exact

_SIGNATURES = ("double (double, void *)", "double (double)")
_USUAL_VARIABLES = ("x", "theta", "θ", "t", "phi")


class ExplicitMap(CircleMap):
    """A lift given by a formula. See `circle_map`."""

    def __init__(
        self,
        lift: Any,
        params: Mapping[str, Any] | None,
        variable: str | None,
        period: Any,
        engine: str,
    ) -> None:
        bound = {str(name) for name in named(params, "params")}
        scope = Scope({*bound, str(variable)})
        self._lift = read_expression(lift, "The map", scope=scope)
        self._stated = read_expression(period, "period", scope=scope)
        free = self._lift.names.keys() - bound
        self._scope = scope
        self._variable = str(variable or next((v for v in _USUAL_VARIABLES if v in free), "x"))
        if self._variable in self._stated.names:
            raise InputError(f"period cannot depend on {self._variable}.")
        values = Parameters.for_expressions(params, [self._lift, self._stated], [self._variable])
        symbols = {self._variable: TIME, **values.symbols()}
        self._image, self._period = (
            reduced(x.expr, symbols, {}) for x in (self._lift, self._stated)
        )
        super().__init__(
            Engine(Lift(self._image, tuple(values.symbols().values())), engine), values
        )
        self._check()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_scope" not in state:  # release 1 let sympy decide the constants, so read them again
            lift, period = (part.text or part.expr for part in (self._lift, self._stated))
            try:
                fresh = ExplicitMap(
                    lift, self._params._values, self._variable, period, self._engine.name
                )
            except InputError as error:
                self._misreading = str(error)
            else:
                vars(self).update(vars(fresh))

    @property
    def expression(self) -> Expr:
        """The lift, in sympy."""
        return with_plain_symbols(self._lift.expr)

    def _find_periods(self) -> Floats:
        symbols = self._params.symbols().values()
        return value_of(self._period, dict(zip(symbols, self._params.floats(), strict=True)))

    def _exact_period(self, values: Mapping[Expr, Expr]) -> Expr:
        return as_numbers(substituted(self._period, values))

    def _check(self) -> None:
        if not np.all(self._periods > 0):
            raise InputError(f"period must be positive, not {self._periods.min():g}.")
        values = some_points(self._params)
        period = value_of(self._period, values)
        now, later = (
            value_of(self._image, {**values, TIME: (PHASES + k) * period}) for k in (0, 1)
        )
        _require_lift(now, later, period, self._variable)

    def _texts(self) -> dict[str, str]:
        texts = {"lift": as_text(self._lift), "period": as_text(self._stated)}
        return {**texts, "variable": self._variable}

    def __repr__(self) -> str:
        shown = [repr(as_text(self._lift))]
        shown += [f"params={self._params!r}"] if self._params else []
        shown += [f"period={as_text(self._stated)!r}"] if self._period != 1 else []
        return f"ExplicitMap({', '.join(shown)})"

    def _repr_latex_(self) -> str:
        return rf"${sp.latex(sp.Symbol(self._variable))} \mapsto {sp.latex(self.expression)}$"


class _ForeignMap(CircleMap):
    def __init__(self, function: Any, period: Any, engine: str) -> None:
        if function.signature not in _SIGNATURES:
            raise InputError(f"The C function must be {_SIGNATURES[0]}, not {function.signature}.")
        capsule, api = ctypes.py_object(tuple.__getitem__(function, 0)), ctypes.PyDLL(None)
        api.PyCapsule_GetPointer.restype = api.PyCapsule_GetContext.restype = ctypes.c_void_p
        address = api.PyCapsule_GetPointer(capsule, function.signature.encode())
        data = api.PyCapsule_GetContext(capsule) or 0
        super().__init__(Engine(Foreign(), engine, foreign=(address, data)), Parameters({}))
        self._function, self._period = function, exact(period, "period")
        if self._period <= 0:
            raise InputError(f"period must be positive, not {period}.")
        call, length = compiled.SCALAR_FUNCTION(address), float(self._period)
        now, later = (np.array([call(x, data) for x in (PHASES + k) * length]) for k in (0, 1))
        _require_lift(now, later, np.array(length), "x")

    def _find_periods(self) -> Floats:
        return np.array(float(self._period))

    def _exact_period(self, values: Mapping[Expr, Expr]) -> Expr:
        return self._period

    def _texts(self) -> dict[str, str]:
        return {"lift": "a C function", "period": str(self._period)}

    def __repr__(self) -> str:
        return f"CircleMap({self._function!r})"


def _require_lift(now: Floats, later: Floats, period: Floats, x: str) -> None:
    with np.errstate(invalid="ignore"):
        degree = (later - now) / period
        wrong = np.atleast_1d(degree)[
            np.atleast_1d(abs(degree - 1) > 1e-11 * (1 + abs(now / period)))
        ]
    if len(wrong):
        step = f"{period.flat[0]:g}" if period.size == 1 else "period"
        hint = f" If its period is not {step}, state it with period=."
        if np.all(abs(wrong) < 1e-9):
            hint = f" It looks like a map given modulo {step}: leave the modulo out."
        raise InputError(
            "A circle map must be a lift of degree one, with "
            f"f({x} + {step}) = f({x}) + {step}.{hint}"
        )


def circle_map(
    lift: Any,
    params: Mapping[str, Any] | None = None,
    *,
    variable: str | None = None,
    period: Any = 1,
    engine: str = "compiled",
) -> CircleMap:
    """A circle map from its lift, which must obey `f(x + period) = f(x) + period`.

    Args:
        lift: Text, a sympy expression, or a `scipy.LowLevelCallable` of signature
            `double (double, void *)`, which is iterated in C on one thread.
        params: The value of every name other than the variable.
        variable: The variable's name, if it is none of `x`, `theta`, `t` and `phi`.
        period: The circle's length, such as `"2*pi"`.
        engine: `"compiled"` or `"numpy"`.

    >>> f = circle_map("x + omega - k/(2*pi)*sin(2*pi*x)", params={"omega": 0.5, "k": 1})
    >>> f(0.5)
    1.0
    """
    if isinstance(lift, tuple) and hasattr(lift, "signature"):
        if params or variable:
            raise InputError("A C function takes its parameters through its own user data.")
        return _ForeignMap(lift, period, engine)
    if callable(lift) and not isinstance(lift, sp.Basic):
        raise InputError("Give the map as text, a sympy expression or a scipy.LowLevelCallable.")
    return ExplicitMap(lift, params, variable, period, engine)
