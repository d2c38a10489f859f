"""Locking intervals in doubles, with parameters and ranges on round values and on the edges."""

import itertools
import math
import random
from fractions import Fraction

import mpmath
import pytest

import circlemaps as cm

LINEAR = cm.circle_map("floor(x) + l*frac(x) + d", {"l": 0.5, "d": 0.5})
NEURON = cm.spike_map(
    "dV/dt = -V + a + b*sin(2*pi*t)", refractory="r", params={"a": 2, "b": 0, "r": 0}
)
SLOPES = ["0", "1/10", "1/4", "1/2", "2/3", "9/10", "11/10", "5/4", "3/2", "2", "-1/4", "-1/2"]
THIN = 1e-10  # a piece or a gap as thin as this hangs on which end of `frac` is closed


def exact_pieces(slope, locking):
    """For each way to share the cycles among the steps, the `d` that keep the orbit in [0, 1]."""
    n, found = locking.spikes, []
    for word in itertools.product(range(-2, 4), repeat=n):
        turns = [word[i:] + word[:i] for i in range(n)]
        if sum(word) == locking.cycles and word == min(turns):
            # Each phase of the orbit is `d/(1 - slope) - offset`.
            offsets = [
                sum(k * slope ** (n - 1 - i) for i, k in enumerate(turn)) / (1 - slope**n)
                for turn in turns
            ]
            if max(offsets) < 1 + min(offsets):
                found.append(sorted(x * (1 - slope) for x in (max(offsets), 1 + min(offsets))))
    return found


def tidy(pieces, low, high):
    """The pieces within a range, without those or the gaps that are thin."""
    found = []
    for start, stop in sorted((max(a, low), min(b, high)) for a, b in pieces):
        if found and start - found[-1] < THIN:
            found[-1] = max(found[-1], stop)
        elif stop - start > THIN:
            found += [start, stop]
    return [float(x) for x in found]


def check_a_linear_lift(seed):
    rng, order = random.Random(seed), 4
    slope = Fraction(SLOPES[seed % len(SLOPES)])
    pairs = itertools.product(range(1, order + 1), range(-order, order + 1))
    lockings = [cm.Locking(n, m) for n, m in pairs if math.gcd(n, m) == 1]
    pieces = {locking: exact_pieces(slope, locking) for locking in lockings}
    edges = sorted({x for some in pieces.values() for piece in some for x in piece if abs(x) <= 1})
    limits = {*rng.sample(edges, 3), *(Fraction(k, 4) for k in rng.sample(range(-4, 5), 2))}
    low, high = sorted(rng.sample(sorted(limits), 2))
    found = cm.staircase(LINEAR.at(l=slope), {"d": (low, high)}, order=order)
    assert found.complete, (slope, low, high, found.problems)
    for locking, exact in pieces.items():
        steps = [(step.lower, step.upper) for step in found if step.locking == locking]
        expected = pytest.approx(tidy(exact, low, high), abs=1e-13)
        assert tidy(steps, low, high) == expected, (slope, low, high, locking, steps, expected)
        for lower, upper in steps:  # even a thin one is where an orbit closes
            assert any(a - THIN < upper and lower < b + THIN for a, b in exact) or is_critical(
                slope, locking, Fraction(lower)
            ), (slope, low, high, locking, lower)


def is_critical(slope, locking, d):
    """Whether an orbit closes if `frac` may be 1 as well as 0, to within `THIN`."""
    for start in (0, 1):
        ends = {(start, 0)}
        for _ in range(locking.spikes):
            images = {(slope * x + d, turns) for x, turns in ends}
            ends = {
                (y - k, turns + k)
                for y, turns in images
                for k in range(math.ceil(y - 1 - THIN), math.floor(y + THIN) + 1)
            }
        if any(abs(x - start) < THIN and turns == locking.cycles for x, turns in ends):
            return True
    return False


def check_a_neuron(seed):
    # While b < a - 1, an orbit 1:m closes if a*(1 - q) and a sinusoid of its phase add up to 1.
    rng = random.Random(seed)
    cycles, r = rng.choice([1, 1, 2]), rng.choice(["0", "0.1", "0.125", "0.25", "0.5", "0.75"])
    b = rng.choice(["0", "1e-6", "0.01", "0.0625", "0.1"])
    with mpmath.workdps(40):
        q = mpmath.exp(mpmath.mpf(r) - cycles)
        swing = abs(1 - q * mpmath.expjpi(2 * mpmath.mpf(r))) / mpmath.hypot(1, 2 * mpmath.pi)
        lower, upper = (float((1 + sign * mpmath.mpf(b) * swing) / (1 - q)) for sign in (-1, 1))
    below, above = [0, 0.5, 1, math.floor(lower)], [5, 8, 10, math.ceil(upper)]
    low, high = rng.choice([*below, lower, lower]), rng.choice([*above, upper, upper])
    high = high if high > low else 8
    found = cm.locking_interval(NEURON.at(b=b, r=r), f"1:{cycles}", {"a": (low, high)})
    expected = pytest.approx((lower, upper), abs=1e-13)
    assert (found.lower, found.upper) == expected, (b, r, cycles, low, high, found)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2 * len(SLOPES)))
def test_the_steps_of_a_linear_lift_are_the_exact_ones(seed):
    check_a_linear_lift(seed)


@pytest.mark.parametrize("seed", range(12))
def test_a_range_may_end_on_the_edge_of_a_neuron(seed):
    check_a_neuron(seed)
