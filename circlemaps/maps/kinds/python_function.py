"""The kind of map that is a user's Python function."""

import hashlib
import inspect
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from numbers import Integral, Real
from typing import Any

import numpy as np

from circlemaps._pickles import Pickled, require_a_name, shallow_copy
from circlemaps.errors import EvaluationError, InputError
from circlemaps.maps.interface import MapCore
from circlemaps.maps.kinds.lift_check import require_lift_at_samples
from circlemaps.maps.sampling import PHASES
from circlemaps.model.parameters import Parameters
from circlemaps.model.values import exact
from circlemaps.support.arrays import Floats
from circlemaps.support.code_digest import code_digest

Function = Callable[..., Any]
_SAME = 1e-12  # numpy's loops over arrays may round differently from its functions of one number
_FEW = 8  # times that go faster one by one
_DIGESTED_PLACES = 10  # of a value: few enough to be the same on another machine


class PythonCore(Pickled, MapCore):
    """`function(x, **params)`, called with arrays if it takes them, and else point by point."""

    description = "a Python function"

    def __init__(self, function: Function, params: Mapping[str, object], period: object) -> None:
        super().__init__(Parameters(dict(sorted(params.items()))), exact(period, "period"))
        self.function = function
        _require_arguments(function, list(self.params))
        self._counts = {name for name, value in params.items() if isinstance(value, Integral)}
        points, t = self._samples()
        self._takes_arrays = self._on_arrays(points, t, list(range(len(t)))) is not None
        self.check()
        if not self.params.shape and np.isnan(self.images(points, t)).all():
            raise InputError(f"The function {_no_value(function, float(t[0]), params)}.")

    __copy__ = shallow_copy
    _derived = ("function",)

    def _arguments(self) -> dict[str, Any]:
        require_a_name(self.function)
        given = {"lift": self.function, "params": dict(self.params), "period": self._period}
        return {**given, "counts": sorted(self._counts), "takes_arrays": self._takes_arrays}

    @classmethod
    def _from_arguments(
        cls, lift: Function, params: dict[str, Any], period: Any, **found: Any
    ) -> "PythonCore":
        """The function is not called: it may be a method of an object that is still loading."""
        core = object.__new__(cls)
        MapCore.__init__(core, Parameters(params), period)
        core.function, core._counts = lift, set(found["counts"])
        core._takes_arrays = found["takes_arrays"]
        return core

    def images(self, points: Floats, t: Floats) -> Floats:
        found = None
        if self._takes_arrays and len(t) > _FEW:
            found = self._on_arrays(points, t, [0, len(t) // 2, -1])
        return self._on_numbers(points, t) if found is None else found

    def check(self) -> None:
        require_lift_at_samples(self)

    @property
    def label(self) -> str:
        return getattr(self.function, "__qualname__", type(self.function).__name__)

    def texts(self) -> dict[str, str]:
        # An edit shows in the function's code. A change in what it reads shows in its values.
        values = np.round(self._on_numbers(*self._samples()) / self.periods, _DIGESTED_PLACES)
        digest = hashlib.sha256(f"{code_digest(self.function)}{values.tolist()}".encode())
        lift = f"the Python function {self.label}, SHA-256 {digest.hexdigest()[:16]}"
        return {**super().texts(), "lift": lift}

    def _samples(self) -> tuple[Floats, Floats]:
        """Some times, at the first parameter point."""
        return self.points()[:1].repeat(len(PHASES), axis=0), PHASES * self.periods

    def _on_numbers(self, points: Floats, t: Floats) -> Floats:
        names, images, last, values = list(self.params), [], None, {}
        for point, x in zip(points.tolist(), t.tolist(), strict=True):
            if point != last:
                last, values = point, dict(zip(names, point))  # noqa: B905 (a keyword slows it)
                for name in self._counts:
                    if values[name].is_integer():
                        values[name] = int(values[name])
            try:
                image = self.function(x, **values)
            except (ArithmeticError, ValueError):  # as from `math.log(-1)`, where numpy gives NaN
                image = math.nan
            except Exception as error:
                image = self._on_array_of_one(x, values, error)
            image = image if isinstance(image, float) else _real(image)
            images.append(image if math.isfinite(image) else math.nan)
        return np.array(images, float)

    def _on_array_of_one(self, x: float, values: dict[str, float], error: Exception) -> object:
        """For a function that refuses a number, as one that assigns to `y[x < 0]` does."""
        with suppress(Exception):
            return self.function(np.array([x]), **values)[0]
        raise EvaluationError(f"The function raised {error!r} at x = {x!r}, {values}.") from error

    def _on_arrays(self, points: Floats, t: Floats, checked: list[int]) -> Floats | None:
        """None unless the function takes arrays, and agrees with itself in the `checked` rows."""
        values = dict(zip(self.params, points.T.copy(), strict=False))
        try:
            with np.errstate(all="ignore"):
                found = np.asarray(self.function(t.copy(), **values))  # it may write to them
        except Exception:  # `math.sin` or an `if` refuses arrays, with any exception
            return None
        if found.shape != t.shape or found.dtype != np.float64:
            return None
        found = np.where(np.isfinite(found), found, np.nan)
        apart = self._on_numbers(points[checked], t[checked]).tolist()
        room = _SAME * float(points[0, -1])
        for one, other in zip(found[checked].tolist(), apart, strict=True):
            if abs(one - other) > room + _SAME * abs(one) or math.isnan(one) != math.isnan(other):
                return None
        return found


def _real(image: Any) -> float:
    number = image[()] if isinstance(image, np.ndarray) else image
    if not isinstance(number, Real) or isinstance(number, bool | np.float32 | np.float16):
        raise InputError(f"The function must return a real number in doubles, not {image!r}.")
    return float(number)


def _no_value(function: Function, x: float, params: Mapping[str, object]) -> str:
    try:
        return f"has no finite value: at x = {x!r} it returns {function(x, **params)!r}"
    except Exception as error:
        return f"has no value: at x = {x!r} it raises {error!r}"


def _require_arguments(function: Function, names: list[str]) -> None:
    try:
        inspect.signature(function).bind(0.0, **dict.fromkeys(names))
    except TypeError as error:
        call = ", ".join(["x", *(f"{name}=..." for name in names)])
        raise InputError(
            f"The function cannot be called as f({call}): {error}. Give its parameters' values "
            "with params=."
        ) from None
    except ValueError:  # a builtin may not say what it takes
        return
