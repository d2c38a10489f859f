"""Any text gives a model or a `cm.Error`. CIRCLEMAPS_FUZZ sets how many texts each test tries."""

import faulthandler
import os
import random

import pytest

import circlemaps as cm
from circlemaps.model.functions import FUNCTIONS

COUNT = int(os.environ.get("CIRCLEMAPS_FUZZ", "150"))
NUMBERS = ["0", "1", "2", "0.3", "1/3", "pi", "-1", "200", "1e-30", "1e30", "1e300"]
STRAYS = [*"()*^,<=&|%.'\n;#\\\0é−²", "**", "dV/dt", "Piecewise", "True", "e", "1e", " "]


def expression(draw, atoms, depth):
    def part():
        return expression(draw, atoms, depth - 1)

    kind = draw.random() if depth else 0
    if kind < 0.15:
        return draw.choice(atoms)
    if kind < 0.55:
        return f"({part()} {draw.choice(['+', '-', '*', '*', '/', '^', '%'])} {part()})"
    if kind < 0.9:
        name = draw.choice(sorted(FUNCTIONS))
        return f"{name}({', '.join(part() for _ in range(draw.choice(FUNCTIONS[name][1][:2])))})"
    return f"Piecewise(({part()}, {part()} {draw.choice(['<', '>='])} {part()}), ({part()}, True))"


def grown(draw):
    rate = expression(draw, NUMBERS + ["V", "t", "a"] * 3, 3)
    return f"dV/dt = a + {rate}", "0.7"


def constant(draw):
    return "dV/dt = a - V", expression(draw, NUMBERS, 3)


def damaged(draw):
    text = list(grown(draw)[0])
    for _ in range(draw.randint(1, 3)):
        at = draw.randrange(len(text))
        text[at : at + draw.randint(0, 2)] = [draw.choice(STRAYS)]
    return "".join(text), "0.7"


def is_accepted(equation, a):
    print(repr(equation), repr(a))  # shown if it fails
    faulthandler.dump_traceback_later(120, exit=True)  # a hang must not pass for a slow machine
    try:
        phi = cm.spike_map(equation, params={"a": a}, engine="numpy")
        return phi.period is None or phi.period > 0
    except cm.Error:
        return False
    finally:
        faulthandler.cancel_dump_traceback_later()


@pytest.mark.parametrize("kind", [grown, constant, damaged])
def test_random_texts(kind):
    accepted = sum(is_accepted(*kind(random.Random(seed))) for seed in range(COUNT))
    assert 0 < accepted < COUNT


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
    ("text", "accepted"),
    [
        ("1/Piecewise((2, 0.3 < sawtooth(0.3)), (-1, True))", False),
        ("1/Piecewise((2, a < sawtooth(0.3)), (-1, True))", True),
        ("Piecewise((1, 3^Piecewise((1e300, a < 0), (t, True)) > 1), (t, True))", False),
        ("min(t, erfc(1/3 % 2), V')", False),
        ("asin(cos(1e300))", False),
        ("floor(1e270/ln(1e30))", True),
    ],
)
def test_texts_that_trouble_sympy(text, accepted):
    assert is_accepted(f"dV/dt = a + {text}", "1") == accepted
