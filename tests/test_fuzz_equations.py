"""Whatever the text, the answer is a result or a `cm.Error`."""

import contextlib
import random

import numpy as np
import pytest

import circlemaps as cm
from circlemaps.engine.crossing import kernel_source
from circlemaps.engine.crossing.kernels import best_kernel

LEAVES = [
    "V",
    "V",
    "t",
    "t",
    "a",
    "pi",
    "0",
    "1",
    "2",
    "0.5",
    "-1",
    "1e-9",
    "1e30",
    "2*pi*t",
    "a*t",
]
UNARY = (
    "sin cos tan exp log sqrt tanh cosh sinh sech atan asin acos erf abs sign floor ceiling frac"
)
FORMS = [
    *(f"{name}({{}})" for name in [*UNARY.split(), "Heaviside", "square", "sawtooth"]),
    *(f"({{}}) {sign} ({{}})" for sign in [*"++--***/%^" * 2]),
    *(f"{name}({{}}, {{}})" for name in ["min", "max", "square", "sawtooth"]),
    "Piecewise(({}, {} < {}), ({}, True))",
]
DEBRIS = [
    *"()[]{},;=<>'\"\\#@!.e^*\n\0é∂ ",
    "**",
    "dV/dt",
    "dw/dt",
    "__import__",
    "lambda",
    "9**9**9",
    "nan",
]
NUMBERS = ["0", "1", "2", "0.3", "1/3", "pi", "-1", "200", "1e-30", "1e30", "1e300"]


def expression(rng, depth, leaves=LEAVES):
    if depth == 0 or rng.random() < 0.15:
        return rng.choice(leaves)
    form = rng.choice(FORMS)
    return form.format(*(expression(rng, depth - 1, leaves) for _ in range(form.count("{}"))))


def damaged(rng, text):
    at = rng.randrange(len(text))
    return text[:at] + rng.choice(DEBRIS) + text[at + rng.randrange(3) :]


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in range(1, 6))]
)
def test_equations(seed):
    rng, built = random.Random(seed), 0
    for _ in range(100):
        text = f"dV/dt = a + {expression(rng, rng.randrange(1, 4))}"
        if rng.random() < 0.3:
            text = damaged(rng, text)
        print(repr(text))
        with contextlib.suppress(cm.Error):
            phi = cm.spike_map(text, params={"a": 1.5}, engine="numpy")
            assert "__" not in kernel_source.source(best_kernel(phi.core.formula))
            print(phi, phi.flow)
            run = phi.core.orbits(phi.core.points(), np.array([0.3]), 1, budget=20)
            assert run.status[0] or run.times[0, 0] >= 0.3 - 1e-15
            built += 1
    assert 40 < built < 100


def test_constants():
    rng, built = random.Random(0), 0
    for _ in range(300):
        text = expression(rng, 3, NUMBERS)
        print(repr(text))
        with contextlib.suppress(cm.Error):
            cm.spike_map("dV/dt = a - V", params={"a": text}, engine="numpy")
            built += 1
    assert 100 < built < 300


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("Piecewise((min(sawtooth(pi/2), 1), 0 < 2), (1e30, True))", -0.5),
        ("189^0.723456789011", 189**0.723456789011),
        ("(1/600)^2e-300", 1),
        ("sech(1e-30)/Piecewise((2, 0.3 < 0.2), (-1, True))", -1),
    ],
)
def test_constants_that_trouble_sympy(text, value):
    phi = cm.spike_map("dV/dt = 3 + a", params={"a": text}, engine="numpy")
    assert phi(0) == pytest.approx(1 / (3 + value))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1/Piecewise((2, 0.3 < sawtooth(0.3)), (-1, True))", "two constants"),
        ("Piecewise((1, 3^Piecewise((1e300, t < 0), (t, True)) > 1), (t, True))", "exponent"),
        ("min(t, erfc(1/3 % 2), V')", "linear"),
    ],
)
def test_texts_that_trouble_sympy(text, message):
    with pytest.raises(cm.ParseError, match=message):
        cm.Model(f"dV/dt = {text}")
