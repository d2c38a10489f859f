"""Brings the attributes of a model or a map that the first release pickled up to date.

That release let sympy decide the constants, so the texts are read again. Where they are now
refused, the object keeps its old reading, and nothing is proved of it. Each function leaves an
object of today as it is. `_pickles.py` calls them.
"""

from typing import Any, cast

import sympy as sp

from circlemaps.errors import InputError
from circlemaps.maps.kinds.explicit import ExplicitMap
from circlemaps.maps.kinds.neuron_core import NeuronCore
from circlemaps.maps.kinds.spike_map import SpikeMap
from circlemaps.model.expression_input import as_given
from circlemaps.model.model import Model
from circlemaps.support.hints import ParamsLike


def model(old: Model) -> None:
    if hasattr(old._statements, "scope") or hasattr(old, "_misreading"):
        return
    params = cast(ParamsLike, old._params._values)
    try:
        try:
            fresh = Model(**old._texts(), params=params, inputs=old._inputs)
        except InputError:  # sympy allows names that text does not, such as V_{rest}
            given: dict[str, Any] = old._texts(as_given) | {"equations": _as_given(old)}
            fresh = Model(**given, params=params, inputs=old._inputs)
    except InputError as error:
        vars(old)["_misreading"] = str(error)
    else:
        vars(old).update(vars(fresh))


def _as_given(old: Model) -> list[object]:
    """The statements, each as text or as sympy. A function in sympy is already written out."""
    t, read = sp.Symbol("t"), old._statements
    sides = [(sp.Function(name)(t).diff(t), part) for name, part in read.rates.items()]
    for name, definition in read.definitions.items():
        if definition.body.text or not definition.arguments:
            sides.append((sp.Symbol(name), definition.body))
    return [part.text or sp.Eq(left, part.expr, evaluate=False) for left, part in sides]


def spike_map(old: SpikeMap) -> None:
    if not hasattr(old, "core"):
        neuron, params, engine = map(vars(old).pop, ("_model", "_params", "_engine"))
        for name in [name for name in vars(old) if name.startswith("_")]:
            delattr(old, name)
        old.core = NeuronCore(neuron.at(**params._values), engine.name)


def explicit_map(old: ExplicitMap) -> None:
    if hasattr(old, "core"):
        return
    engine, values, period, _ = map(vars(old).pop, ("_engine", "_params", "_period", "_image"))
    state, lift, stated = dict(vars(old)), as_given(old._lift), as_given(old._stated)
    try:
        ExplicitMap.__init__(old, lift, values._values, old._variable, stated, engine.name)
    except InputError as error:
        vars(old).update(state)
        old._set_core(engine.source, values, period, engine.name).misreading = str(error)
