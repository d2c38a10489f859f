"""Parts that depend on parameters alone, in arrays, sweeps and systems."""

import math
from fractions import Fraction

import numpy as np
import pytest

import circlemaps as cm

ROUND = {"a": 0.3, "b": 0.1}
NEURON = cm.Model("dV/dt = floor(a/b) + sin(2*pi*t)/2", params={"a": 0.35, "b": 0.1})
SYSTEM = cm.Model("V' = floor(a/b) - w; w' = -w", reset="V = 0", params=ROUND)


@pytest.mark.parametrize(
    "call",
    [
        lambda: cm.spike_map(NEURON.at(a=[0.25, 0.3]))(0),
        lambda: cm.atlas(NEURON, {"a": [0.25, 0.3], "b": [0.1, 0.11]}),
        lambda: cm.rate_atlas(NEURON, {"a": [0.25, 0.3]}),
        lambda: cm.simulate(NEURON.at(**ROUND), 1),
        lambda: cm.simulate(SYSTEM, 1),
        lambda: cm.integrate(SYSTEM.at(a=[0.25, 0.3]), 1),
    ],
)
def test_a_spoiled_cell_is_refused_by_name(call):
    with pytest.raises(cm.EvaluationError, match=r"is 3, .* at a = 0\.3, b = 0\.1"):
        call()


@pytest.mark.parametrize(
    ("part", "values"), [("sign(exp(-a))", [1, 1000]), ("(1 - exp(-a))/a", [1, 1e-14])]
)
def test_underflow_and_cancellation_in_an_array(part, values):
    with pytest.raises(cm.EvaluationError, match="in doubles"):
        cm.circle_map(f"x + {part}", params={"a": values}, engine="numpy")(0)


def test_each_row_of_round_values_is_right_or_refused():
    phi, outcomes = cm.circle_map("x + floor(a/b)", params=ROUND, engine="numpy"), set()
    tenths = np.arange(1, 31)
    for hundredths in range(1, 51):
        right = [math.floor(Fraction(10 * int(k), hundredths)) for k in tenths]
        is_spoiled = np.floor((tenths / 10) / (hundredths / 100)).tolist() != right
        outcomes.add(is_spoiled)
        if is_spoiled:
            with pytest.raises(cm.EvaluationError):
                phi.at(a=tenths / 10, b=hundredths / 100)(0)
        else:
            assert phi.at(a=tenths / 10, b=hundredths / 100)(0).tolist() == right
    assert outcomes == {True, False}
