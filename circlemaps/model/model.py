"""The integrate-and-fire model."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from circlemaps.errors import InputError
from circlemaps.model.equation import TIME, VOLTAGE, Equation, time_slope
from circlemaps.model.functions import FUNCTIONS, Expr, Frac, Held, Joined, Magnitude, reduced
from circlemaps.model.parameters import Parameters, named
from circlemaps.model.parser import CONSTANTS, Parsed
from circlemaps.model.reading import read_equation, read_expression, with_plain_symbols
from circlemaps.model.signal import Signal


class Model:
    """A neuron `dV/dt = f(V, t)` that fires when `V` reaches `threshold`.

    At a spike `V` is set to the value that `reset` has at that time, and stays there for the
    `refractory` period.

    Args:
        equations: Text such as `"tau*dV/dt = -V + a"`, a sympy `Eq`, or a sympy right-hand side.
        threshold, reset: Numbers, or expressions in `t` and the parameters.
        refractory: A number, or an expression in the parameters.
        params: The value of every other name. A float means the decimal that it prints as; text,
            a `Fraction`, an `mpf` or a sympy number is exact. Arrays broadcast.
        inputs: A `Signal` for each name that the equation calls, as in `I(t)`.
        noise: σ of a term `σ dW` added to `dV`. The spike map is that of the noiseless model.
        initial: The voltage at which a run starts. The spike map always starts from the reset.
        period: The drive's period, where it cannot be detected. Signals then repeat with it.

    >>> Model("dV/dt = -V + a + sin(2*pi*t)", params={"a": 2}).at(a=3)
    Model('dV/dt = -V + a + sin(2*pi*t)', params={'a': 3.0})
    """

    def __init__(
        self,
        equations: Any,
        threshold: Any = 1,
        reset: Any = 0,
        refractory: Any = 0,
        params: Mapping[str, Any] | None = None,
        inputs: Mapping[str, Signal] | None = None,
        noise: Any = 0,
        initial: Any = None,
        *,
        period: Any = None,
    ) -> None:
        self._inputs = _checked_inputs(inputs)
        rate = read_equation(equations, self._inputs)
        self._variable = str(rate.variable)
        if self._variable in ("t", *CONSTANTS, *self._inputs):
            raise InputError(f"The variable cannot be called {self._variable}: the name is taken.")
        given = {"threshold": threshold, "reset": reset, "refractory": refractory, "noise": noise}
        given |= {k: v for k, v in {"initial": initial, "period": period}.items() if v is not None}
        self._parts = {k: read_expression(v, k, self._inputs) for k, v in given.items()}
        for what, part in self._parts.items():
            barred = {self._variable}
            if what not in ("threshold", "reset"):
                barred |= {"t", *self._inputs}
            for name in barred & (part.names.keys() | _signals_in(part)):
                raise InputError(f"{what} cannot depend on {name}.")
        self._parts["rate"] = rate
        parts = list(reversed(self._parts.values()))
        for name in self._inputs.keys() - set().union(*map(_signals_in, parts)):
            raise InputError(f"Input {name!r} does not appear in the model as {name}(t).")
        self._params = Parameters.for_expressions(params, parts, (self._variable, "t"))
        self._period = None if period is None else self._reduced("period")
        if self._period is not None and self._period.is_number and not self._period.is_positive:
            raise InputError(f"period must be positive, not {period}.")
        self._equation = self._as_equation(repeating=period is not None)
        self._check_constants()

    def _check_constants(self) -> None:
        """Refuse what is wrong at all times and for all values of the parameters."""
        for what in self._parts.keys() & {"refractory", "noise", "initial"}:
            value = self._reduced(what)
            if what != "initial" and value.is_number and value.is_negative:
                raise InputError(f"{what} cannot be negative, but is {as_text(self._parts[what])}.")
        gap = self._equation.threshold - self._equation.reset
        if gap.is_number and gap.is_nonpositive:
            reset, threshold = (as_text(self._parts[what]) for what in ("reset", "threshold"))
            raise InputError(f"The reset, {reset}, must be below the threshold, {threshold}.")

    def _as_equation(self, repeating: bool) -> Equation:
        names = ("rate", "threshold", "reset", "refractory")
        rate, threshold, reset, refractory = (self._reduced(name, repeating) for name in names)
        return Equation(rate, threshold, reset, refractory, tuple(self._params.symbols().values()))

    def _reduced(self, part: str, repeating: bool = False) -> Expr:
        symbols = {self._variable: VOLTAGE, "t": TIME, **self._params.symbols()}
        samplers = {
            name: _sampler(index, signal, self._period if repeating else None)
            for index, (name, signal) in enumerate(self._inputs.items())
        }
        return reduced(self._parts[part].expr, symbols, samplers)

    def _shown(self, part: str) -> Expr:
        return with_plain_symbols(self._parts[part].expr) if part in self._parts else None

    def _texts(self) -> dict[str, str]:
        """The arguments, other than `params` and `inputs`, that make this model again."""
        texts = {name: as_text(part) for name, part in self._parts.items()}
        rate = texts.pop("rate")
        equation = rate if self._parts["rate"].text else f"d{self._variable}/dt = {rate}"
        return {"equations": equation, **texts}

    def at(self, /, **params: Any) -> "Model":
        """The same model at other parameter values."""
        model = copy.copy(self)
        model._params = self._params.changed(params)
        return model

    @property
    def variable(self) -> str:
        """The name of the voltage."""
        return self._variable

    @property
    def rhs(self) -> Expr:
        """`f(V, t)`, in sympy."""
        return self._shown("rate")

    @property
    def threshold(self) -> Expr:
        """The threshold, in sympy."""
        return self._shown("threshold")

    @property
    def reset(self) -> Expr:
        """The reset, in sympy."""
        return self._shown("reset")

    @property
    def refractory(self) -> Expr:
        """The refractory period, in sympy."""
        return self._shown("refractory")

    @property
    def noise(self) -> Expr:
        """The noise amplitude, in sympy."""
        return self._shown("noise")

    @property
    def initial(self) -> Expr:
        """The initial voltage, in sympy, or None."""
        return self._shown("initial")

    @property
    def params(self) -> Mapping[str, Any]:
        """The parameters' values: floats, arrays, or sympy numbers where given exactly."""
        return self._params

    @property
    def inputs(self) -> Mapping[str, Signal]:
        """The signals, by name."""
        return dict(self._inputs)

    def __repr__(self) -> str:
        texts = self._texts()
        shown = [repr(texts.pop("equations"))]
        defaults = {"threshold": "1", "reset": "0", "refractory": "0", "noise": "0"}
        shown += [f"{k}={text!r}" for k, text in texts.items() if text != defaults.get(k)]
        shown += [f"{k}={v!r}" for k, v in (("params", self.params), ("inputs", self.inputs)) if v]
        return f"Model({', '.join(shown)})"

    def _repr_latex_(self) -> str:
        v, threshold = sp.latex(sp.Symbol(self._variable)), sp.latex(self.threshold)
        return (
            rf"$\displaystyle \frac{{d{v}}}{{dt}} = {sp.latex(self.rhs)}, \qquad "
            rf"{v} = {threshold} \;\Rightarrow\; {v} \leftarrow {sp.latex(self.reset)}$"
        )


def as_text(part: Parsed) -> str:
    """The user's own text, or text that parses to the same expression."""
    unnamed = {sp.E: sp.Symbol("exp(1)"), sp.S.GoldenRatio: (1 + sp.sqrt(5)) / 2}
    return part.text or str(part.expr.xreplace(unnamed))


def _signals_in(part: Parsed) -> set[str]:
    return {call.name for call in part.expr.atoms(AppliedUndef)}


def _checked_inputs(inputs: Mapping[str, Signal] | None) -> dict[str, Signal]:
    checked = {str(name): signal for name, signal in named(inputs, "inputs").items()}
    for name, signal in checked.items():
        if not isinstance(signal, Signal):
            raise InputError(f"Input {name!r} must be a cm.Signal, not {type(signal).__name__}.")
        if name in FUNCTIONS or name in ("Piecewise", "Add", "Mul", "Pow"):
            raise InputError(f"An input cannot be called {name!r}: the name is taken.")
    return dict(sorted(checked.items()))


def _sampler(index: int, signal: Signal, period: Expr | None) -> Callable[[Expr], Expr]:
    def sample(time: Expr) -> Expr:
        slope = time_slope(time)
        if period is not None and slope is not None and slope != 0:
            start, length = signal._exact_knot(0), Magnitude(slope * period)
            time = start + length * Frac((time - start) / length)
        return (Held if signal.interpolation == "hold" else Joined)(index, time)

    return sample
