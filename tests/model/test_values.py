"""What a number means, whichever type carries it."""

from decimal import Decimal
from fractions import Fraction

import mpmath
import numpy as np
import pytest
import sympy as sp

import circlemaps as cm
from circlemaps.model.values import Value, exact
from circlemaps.support.arguments import whole_number


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        *(
            (given, sp.Rational(21, 10))
            for given in (
                2.1, np.float32(2.1), "2.1", Decimal("2.1"), Fraction(21, 10), sp.Float(2.1),
                sp.Float("2.1", 40),
            )
        ),
        (2**63 + 1, 2**63 + 1),
        (np.int8(-128), -128),
        ("2*sqrt(2)", sp.sqrt(8)),
        ("7 % 4 + floor(pi) + max(1, abs(-2)) + Heaviside(0) + square(4)", 8),
        (mpmath.mpf(-0.1), -sp.Rational(*(0.1).as_integer_ratio())),
        (mpmath.pi, sp.pi),
        (mpmath.phi, (1 + sp.sqrt(5)) / 2),
    ],
)  # fmt: skip
def test_meaning(given, meant):
    value = Value.of(given, "x")
    assert value.exact() == exact(given, "x") == meant
    assert value.floats == float(meant)


@pytest.mark.parametrize(
    "given",
    [
        True, None, 1j, b"1", "a", "1 +", "sqrt(-1)", 10**400, np.nan, [1, np.inf], [[1], [1, 2]],
        Decimal("sNaN"), Decimal("1e-99999999"), mpmath.inf, mpmath.mpf("1e-9999999999"), sp.oo,
        sp.nan, sp.I, sp.Symbol("a"), np.ma.array([1.0, 2.0], mask=[0, 1]),
    ],
    ids=lambda given: type(given).__name__,
)  # fmt: skip
def test_an_error_names_the_value(given):
    with pytest.raises(cm.InputError, match="The gain"):
        Value.of(given, "The gain")


def test_arrays_are_copied_and_broadcast():
    given = np.array([0.1, 0.2])
    value = Value.of(given, "x")
    given[1] = 5
    assert value.exact((2, 1), (3, 2)) == sp.Rational(1, 5)
    assert Value.of([0.5, "1/3"], "x").exact((2, 1), (3, 2)) == sp.Rational(1, 3)


@pytest.mark.parametrize("given", [0, 1.5, True, "1"])
def test_whole_numbers(given):
    assert whole_number(np.int64(1), "n", 1) == 1
    with pytest.raises(cm.InputError, match="whole number"):
        whole_number(given, "n", 1)
