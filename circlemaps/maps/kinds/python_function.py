"""The kind of map that is a user's Python function."""

import hashlib
import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from circlemaps.errors import InputError
from circlemaps.maps.interface import MapCore
from circlemaps.maps.kinds.lift_check import require_lift_at_samples
from circlemaps.maps.sampling import PHASES
from circlemaps.model.parameters import Parameters
from circlemaps.model.values import exact
from circlemaps.support.arrays import Floats

Function = Callable[..., Any]
_SAME = 1e-12  # numpy's loops over arrays may round differently from its functions of one number


class PythonCore(MapCore):
    """`function(x, **params)`, called with arrays if it takes them, and else point by point."""

    description = "a Python function"

    def __init__(self, function: Function, params: Mapping[str, object], period: object) -> None:
        super().__init__(Parameters(dict(sorted(params.items()))), exact(period, "period"))
        self.function = function
        _require_arguments(function, list(self.params))
        self._counts = {name for name, value in params.items() if isinstance(value, int)}
        self._takes_arrays = False
        self.check()
        self._takes_arrays, self._digest = self._probe()

    def images(self, points: Floats, t: Floats) -> Floats:
        if self._takes_arrays and len(t) > 1:
            return self._on_arrays(points, t)
        return np.array(list(map(self._on_numbers, points.tolist(), t.tolist())), float)

    def check(self) -> None:
        require_lift_at_samples(self)

    @property
    def label(self) -> str:
        return getattr(self.function, "__qualname__", type(self.function).__name__)

    def texts(self) -> dict[str, str]:
        # A name does not show that the function was edited, but its values do.
        lift = f"the Python function {self.label}, with sample values of SHA-256 {self._digest}"
        return {**super().texts(), "lift": lift}

    def _on_numbers(self, point: list[float], t: float) -> float:
        values = dict(zip(self.params, point, strict=False))
        values |= {name: int(values[name]) for name in self._counts if values[name].is_integer()}
        try:
            image = self.function(t, **values)
        except (ArithmeticError, ValueError):  # as from `math.log(-1)`, where numpy gives NaN
            return np.nan
        if not isinstance(image, float):
            if np.ndim(image) or np.asarray(image).dtype.kind not in "iuf":
                raise InputError(f"The function must return a real number, not {image!r}.")
            image = float(image)
        return image if abs(image) < np.inf else np.nan

    def _on_arrays(self, points: Floats, t: Floats) -> Floats:
        values = dict(zip(self.params, points.T.copy(), strict=False))
        found = np.asarray(self.function(t.copy(), **values))  # it may write to its arguments
        if found.shape != t.shape or found.dtype.kind not in "iuf":
            raise InputError("The function must return one real number for each element of x.")
        return np.where(np.isfinite(found), found, np.nan)

    def _probe(self) -> tuple[bool, str]:
        """Whether the function gives the same on arrays as on numbers, and a digest of that."""
        points, t = self.points()[:1].repeat(len(PHASES), axis=0), PHASES * self.periods
        for k, name in enumerate(self.params):  # the rows must differ, as they do in a sweep
            points[1:, k] += 0 if name in self._counts else np.roll(PHASES, k + 1)[1:] / 100
        apart, agrees = np.full(len(t), np.nan), False
        # It may refuse these values, and `math.sin` or an `if` refuses arrays, with any exception.
        with suppress(Exception), np.errstate(all="ignore"):
            for i in range(len(t)):
                apart[i] = self._on_numbers(points[i].tolist(), float(t[i]))
            together = self._on_arrays(points, t)
            agrees = np.allclose(together, apart, _SAME, _SAME * self.periods, equal_nan=True)
        digest = hashlib.sha256(apart.astype(np.float32).tobytes()).hexdigest()[:16]
        return bool(agrees and np.isfinite(apart).any()), digest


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
