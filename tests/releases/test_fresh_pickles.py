"""Pickles of today, beyond the samples in `test_pickles.py`."""

import copy
import importlib
import math
import pickle
from fractions import Fraction
from functools import partial

import numpy as np
import pytest
import sympy as sp

import circlemaps as cm
from circlemaps import _pickles
from circlemaps.maps.map import unchecked_at
from circlemaps.model import model as model_module

from .test_pickles import again, observed

ERRORS = [
    kind
    for kind in map(partial(getattr, cm), cm.__all__)
    if isinstance(kind, type) and issubclass(kind, Exception)
]


def arnold(x, omega, n=1):
    return x + omega + sum(np.sin(2 * np.pi * x) / 20 for _ in range(n))


class Owner:
    def __init__(self):
        self.omega = 0.25
        self.map = cm.circle_map(self.lift)

    def lift(self, x):
        return x + self.omega


class OwnModel(cm.Model):
    def __init__(self, a):
        super().__init__("dV/dt = -V + a", params={"a": a})


class OwnError(cm.InputError):
    pass


@pytest.mark.parametrize("kind", ERRORS)
def test_errors_keep_their_class_message_and_attributes(kind):
    error = kind("why")
    error.add_note("a note")
    error.where = cm.Locking(3, 2)
    for other in (again(error), copy.copy(error)):
        assert (type(other), other.args, vars(other)) == (kind, ("why",), vars(error))


def test_a_private_error_opens_as_the_public_one():
    from circlemaps.proofs.provers.covers import TooCoarse

    error = again(TooCoarse("why", [(0, 1)]))
    assert (type(error), str(error), error.region) == (cm.UnprovedError, "why", ((0, 1),))


@pytest.mark.parametrize("name", _pickles.PRIVATE)
def test_each_private_class_is_where_the_table_says(name):
    module, _, own_name = _pickles.PRIVATE[name].rpartition(".")
    kind = getattr(importlib.import_module(f"circlemaps.{module}"), own_name)
    assert _pickles._stable_name(kind) == name


def test_a_later_format_or_class_is_refused():
    def later(*arguments):
        return pickle.dumps(type("Later", (), {"__reduce__": lambda _: (load, arguments)})())

    load = _pickles.load
    with pytest.raises(cm.InputError, match="from a later circlemaps"):
        pickle.loads(later(_pickles.FORMAT + 1, "Locking", {"spikes": 1, "cycles": 2}))
    with pytest.raises(cm.InputError, match="holds a Torus"):
        pickle.loads(later(_pickles.FORMAT, "Torus", {}))


def test_a_python_function_keeps_its_whole_parameters_and_its_identity_in_a_store():
    f = cm.circle_map(arnold, {"omega": "1/3", "n": 2}).at(omega=[0.25, 0.5])
    assert again(f)(0.25) == pytest.approx([0.6, 0.85])
    assert again(f).core.texts() == f.core.texts()
    assert again(Owner()).map(0) == 0.25


def test_a_lambda_is_refused_by_pickle_but_not_by_cloudpickle_or_a_copy():
    f = cm.circle_map(lambda x: x + 0.25)
    for refused in (f, cm.circle_map(partial(lambda x, a: x + a, a=1))):
        with pytest.raises(cm.InputError, match="top level of a module"):
            pickle.dumps(refused)
    assert copy.copy(f)(0) == copy.deepcopy(f)(0) == 0.25
    assert pickle.loads(pytest.importorskip("cloudpickle").dumps(f))(0) == 0.25


def test_subclasses_and_added_attributes_are_kept():
    assert type(pickle.loads(pickle.dumps(OwnError("why")))) is OwnError
    own = pickle.loads(pickle.dumps(OwnModel(2)))
    assert type(own) is OwnModel
    phi = cm.spike_map(own)
    assert pickle.loads(pickle.dumps(phi))(0) == pytest.approx(math.log(2))
    for thing in (cm.models.leaky(), cm.spike_map(cm.models.leaky()), cm.circle_map("x + 1/3")):
        thing.cell = "c17"
        assert again(thing).cell == "c17"


t, V, odd = sp.symbols("t V V_{rest}")
v, w = (sp.Function(name)(t) for name in "vw")
RAMP = cm.Signal([0, "1/3", 1, 0.5], dt="1/4", interpolation="linear")
MODELS = {
    "a name that text cannot have": lambda: cm.Model(odd - V, odd / 2, params={odd: 3}),
    "unevaluated": lambda: cm.Model(-V + 2 + sp.floor(sp.tanh(200), evaluate=False)),
    "pieces in sympy": lambda: cm.Model(
        -V + 2 + cm.square(t), 1 + sp.Max(sp.sin(t), 0) + sp.Heaviside(sp.cos(t)) + sp.frac(t) / 9
    ),
    "a system in sympy": lambda: cm.Model(
        [sp.Eq(v.diff(t), 2 - v - w), sp.Eq(w.diff(t), -w)], reset={"v": 0, "w": 0.1}
    ),
    "definitions in sympy": lambda: cm.Model(
        [
            sp.Eq(3 * v.diff(t) + v, odd + sp.floor(sp.tanh(200), evaluate=False) * (v + 1) ** 2),
            sp.Eq(odd, 2 + sp.Max(sp.sin(t), 0) / (1 + sp.exp(-v))),
            "dw/dt = -w",
        ]
    ),
    "resets in turn": lambda: cm.Model(
        "dv/dt = 2 - v; du/dt = -u", reset="v = -1; u += v + 0*d", params={"d": 1}, initial=[0, 1]
    ),
    "no reset": lambda: cm.Model("dV/dt = sin(t)", 0.5, None, peak=1, rearm=0, noise=1e-5),
    "a closed signal": lambda: cm.Model("dV/dt = 2 + I(t)", inputs={"I": RAMP}, period=1),
    "closed at another period": lambda: cm.Model(
        "dV/dt = 2 + I(t)", inputs={"I": RAMP}, period="T", params={"T": 0.5}
    ).at(T=1),
    "exact arrays": lambda: cm.models.leaky().at(a=[Fraction(7, 3), "sqrt(5)"], b="tanh(20) - 1"),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_model_opens_as_the_same_equations(name):
    model = MODELS[name]()
    model_module._reading.cache_clear()
    for other in (again(model), again(model), again(again(model))):
        assert other._built == model._built
        assert (repr(other), observed(other)) == (repr(model), observed(model))
        assert again(other.params).keys() == model.params.keys()


def test_texts_are_read_once_but_values_are_not_shared():
    model = cm.Model("dV/dt = a + I(t)", params={"a": 1}, inputs={"I": cm.Signal([1], 9)})
    first, second = again(model), again(model.at(a=2).with_inputs(I=cm.Signal([2], 9)))
    assert first._built is second._built
    assert [cm.spike_map(x)(0) for x in (first, second)] == pytest.approx([1 / 2, 1 / 4])
    f = cm.circle_map("x + a", {"a": 0.5})
    assert again(f).core.formula is again(f.at(a=1)).core.formula
    assert (again(f)(0), again(f.at(a=1))(0)) == (0.5, 1)


def test_a_map_at_values_that_make_no_map_can_be_sent_to_a_worker():
    phi = cm.spike_map("dV/dt = 2 - V", refractory="r", params={"r": 0})
    f = cm.circle_map("x + 1/3", {"r": 1}, period="r")
    assert [again(unchecked_at(x, {"r": -1})).params["r"] for x in (phi, f)] == [-1, -1]


def test_arrays_stay_read_only():
    synapse, trains = cm.Synapse([1, 2], "exp(-t)"), cm.SpikeTrains([[1, 2]])
    for made in (again, copy.deepcopy):
        arrays = [made(RAMP).values, made(synapse).times, made(trains).times]
        arrays += [made(cm.psth(trains, 1)).edges, made(cm.models.leaky(a=[2, 3])).params["a"]]
        assert not any(array.flags.writeable for array in arrays)


def test_what_a_sweep_returns_names_none_of_our_modules():
    found = cm.atlas(cm.spike_map(cm.models.leaky()), {"a": np.array([2.0, 3.0])})
    assert again(found).identical(found)
