"""A model's right-hand side, its derivatives and its subexpressions, as functions of arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from circlemaps._pickles import Pickled
from circlemaps.engine.expressions.arithmetic import Lanes
from circlemaps.engine.systems.batch import Tabled, tables_of
from circlemaps.engine.systems.system_kernel import evaluation
from circlemaps.errors import InputError, suggestion
from circlemaps.model.equation import TIME
from circlemaps.model.functions import Expr
from circlemaps.model.model import Model
from circlemaps.support.arrays import Floats
from circlemaps.support.hints import Broadcast, FormulaLike
from circlemaps.systems.model_argument import ModelLike, model_of


class VectorField(Pickled):
    """The drift of a model, without its noise or its resets. See `vector_field`."""

    def __init__(self, model: ModelLike) -> None:
        model = model_of(model, "vector_field")
        self._model, self._system = model, model._system
        columns = [table for given in model.inputs.values() for table in tables_of(given)]
        self._numbers = Tabled(columns, np.arange(len(columns)))
        self._prepared: dict[Any, Lanes] = {}

    def _arguments(self) -> dict[str, Any]:
        return {"model": self._model}

    @property
    def model(self) -> Model:
        """The model whose field this is."""
        return self._model

    def _at(self, **params: Any) -> "VectorField":
        """The field at other parameters, which keeps the routines that this one has made ready."""
        field = object.__new__(VectorField)
        vars(field).update(vars(self), _model=self._model.at(**params), _prepared={})
        return field

    def __call__(self, state: ArrayLike, t: ArrayLike = 0) -> Floats:
        """The derivative of each variable, on the last axis as in `state`."""
        return self._values(self._system.rates, (), state, t)

    def jacobian(
        self, state: ArrayLike, t: ArrayLike = 0, by: Sequence[str] | None = None
    ) -> Floats:
        """Entry `[..., i, j]` is the derivative of rate `i` with respect to variable `j`.

        `by` names other things to differentiate by: any of the variables, the parameters and `t`.
        The derivatives are exact to rounding; at a jump they are those of one side.
        """
        known = dict(zip(self._model.variables, self._system.states, strict=True))
        names = list(known) if by is None else [by] if isinstance(by, str) else list(by)
        known |= {"t": TIME, **self._model._params.symbols()}
        for name in [name for name in names if name not in known] or ([] if names else [""]):
            raise InputError(f"{name!r} is no variable or parameter.{suggestion(str(name), known)}")
        values = self._values(self._system.rates, tuple(known[k] for k in names), state, t)
        return values.reshape(*values.shape[:-1], len(self._system.rates), len(names))

    def evaluate(self, expression: FormulaLike, state: ArrayLike, t: ArrayLike = 0) -> Broadcast:
        """The value of an expression in the model's names, such as one of its currents."""
        model = self._model
        part = model._statements.read(expression, "expression")
        known = {*model.variables, *model.params, "t"}
        for name in part.names.keys() - known:
            hint = suggestion(name, [*known, *model._statements.definitions])
            raise InputError(f"Unknown name {name!r}.{hint}")
        return self._values((model._in_states(part),), (), state, t)[..., 0][()]

    def initial(self, t: float = 0) -> Floats:
        """The state from which a run that begins at `t` starts."""
        return self._values(self._system.initial, (), np.zeros(len(self._system.rates)), t)

    def _values(
        self, exprs: tuple[Expr, ...], by: tuple[Expr, ...], state: ArrayLike, t: ArrayLike
    ) -> Floats:
        variables, params = self._model.variables, self._model._params
        try:
            y, time = np.asarray(state, dtype=np.float64), np.asarray(t, dtype=np.float64)
            shape = np.broadcast_shapes(y.shape[:-1], time.shape, params.shape)
        except (TypeError, ValueError) as error:
            raise InputError(f"The state and the time must be arrays that fit: {error}") from None
        if y.shape[-1:] != (len(variables),):
            raise InputError(
                f"A state has {', '.join(variables)} on its last axis, but its shape is {y.shape}."
            )
        routines = evaluation(self._system, exprs, by)
        with np.errstate(all="ignore"):
            if routines["prepare"] not in self._prepared:
                lanes: Lanes = {}
                self._numbers.run(routines["prepare"], lanes, *(p[()] for p in params.floats()))
                self._prepared[routines["prepare"]] = lanes
            lanes = self._prepared[routines["prepare"]]
            columns = (y[..., j][()] for j in range(len(variables)))
            values = self._numbers.run(routines["values"], lanes, time[()], *columns)
        result = np.empty((*shape, len(values)))
        for index, value in enumerate(values.values()):
            result[..., index] = value
        return result

    def __repr__(self) -> str:
        return f"VectorField(in {', '.join(self._model.variables)})"


def vector_field(model: ModelLike) -> VectorField:
    """The right-hand side of `model`, to call on states and to differentiate.

    A state has the variables on its last axis. Its other axes broadcast against the time and the
    model's parameters. Where the equations have no value, the result is NaN.

    >>> field = vector_field(Model("dx/dt = y; dy/dt = -k*x", params={"k": 4}, reset=None))
    >>> field([1, 0.5])
    array([ 0.5, -4. ])
    >>> field.jacobian([1, 0.5]).tolist()
    [[0.0, 1.0], [-4.0, 0.0]]
    """
    return VectorField(model)
