import math
import pickle
from fractions import Fraction

import mpmath
import numpy as np
import pytest

import circlemaps as cm
from circlemaps import IntervalSet


def test_pairs_are_sorted_and_merged():
    found = IntervalSet([(3, 4), (0, 1), (1, 2), (0.5, 0.75)])
    assert list(found) == [(0, 2), (3, 4)]
    assert found.measure == 3
    assert [x in found for x in (0, 2, 2.5, 4, 5, math.nan)] == [
        True,
        True,
        False,
        True,
        False,
        False,
    ]
    assert not IntervalSet()
    assert pickle.loads(pickle.dumps(found)) == found


def test_a_circle_wraps():
    arc = IntervalSet([(-0.5, 0.25)], period=2)
    assert list(arc) == [(0, 0.25), (1.5, 2)]
    assert arc.arcs == ((1.5, 2.25),)
    assert list(arc.shifted(1)) == [(0.5, 1.25)]
    assert list(arc.widened(1)) == [(0, 2)]
    assert arc.scaled(2).period == 4
    assert 0 in IntervalSet([(0.5, 1)], period=1)
    assert math.inf not in arc


@pytest.mark.parametrize("period", [None, 3.0])
def test_operations_agree_with_membership(period):
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 7, 2000)
    for _ in range(20):
        starts = rng.uniform(0, 5, (2, 4))
        a, b = (IntervalSet(np.c_[s, s + rng.uniform(0, 0.6, 4)], period) for s in starts)
        in_a, in_b = a.contains(x), b.contains(x)
        assert in_a[:50].tolist() == [t in a for t in x[:50]]
        for found, expected in [
            (a | b, in_a | in_b), (a & b, in_a & in_b), (a - b, in_a & ~in_b), (~a, ~in_a),
        ]:  # fmt: skip
            assert (found.contains(x) == expected).all()
        assert a & b <= a <= a | b
        assert not a | b <= a - b


def test_exact_ends_stay_exact():
    assert IntervalSet([(Fraction(2, 3), Fraction(4, 3))], period=1).measure == Fraction(2, 3)
    with mpmath.workdps(50):
        third = mpmath.mpf(1) / 3
        end = 1 + third
    assert abs(IntervalSet([(0.5, end)], period=1)[0][1] - third) < 1e-49


@pytest.mark.parametrize(
    "make",
    [
        lambda: IntervalSet([(1, 0)]),
        lambda: IntervalSet([1, 2]),
        lambda: IntervalSet([(0, math.nan)]),
        lambda: IntervalSet([("0", "1")]),
        lambda: IntervalSet([], period=0),
        lambda: IntervalSet([], period=1) | IntervalSet([], period=2),
    ],
)
def test_bad_input_is_refused(make):
    with pytest.raises(cm.InputError):
        make()


def test_plain_pairs_are_removed_with_their_ends():
    unit = IntervalSet([(0, 1)])
    assert list(unit - [(0, 1)]) == []
    assert list(unit - [(0, 0.5)]) == [(0.5, 1)]
    assert unit <= [(0, 1)]
