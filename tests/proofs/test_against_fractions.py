"""Whatever is proved of a piecewise linear map, at round values and on edges, holds in fractions.

Such maps put orbits exactly on jumps and corners, and fractions follow them without error. Set
`CIRCLEMAPS_PROOF_SEEDS` for a longer search.
"""

import json
import math
import os
import random
from contextlib import suppress
from fractions import Fraction

import pytest

import circlemaps as cm
from circlemaps.balls.ball_arithmetic import ends, precision

HALF, TINY = Fraction(1, 2), Fraction(1, 10**20)
SEEDS = int(os.environ.get("CIRCLEMAPS_PROOF_SEEDS", "60"))


def round_value(rng, lower, upper):
    denominator = rng.choice([2, 3, 4, 5, 6, 8, 10])
    numerators = range(math.ceil(lower * denominator), math.floor(upper * denominator) + 1)
    return Fraction(rng.choice(numerators), denominator)


def contraction(slope, shift):
    phi = cm.circle_map("floor(x) + l*frac(x) + d", params={"l": slope, "d": shift})
    return phi, lambda x: math.floor(x) + slope * (x % 1) + shift


def round_contraction(rng):
    return contraction(round_value(rng, 0.1, 0.9), round_value(rng, 0, 1))


def contraction_at_an_edge(rng):
    """At or beside a shift for which the orbit of 0, or of the limit at 1, closes."""
    slope, spikes = round_value(rng, 0.1, 0.9), rng.randint(2, 5)
    cycles = rng.choice([k for k in range(1, spikes) if math.gcd(k, spikes) == 1])
    start, wraps = rng.choice([(0, math.floor), (1, math.ceil)])
    turns = [wraps(Fraction(k * cycles, spikes)) for k in range(spikes + 1)]
    weights = [slope ** (spikes - 1 - k) for k in range(spikes)]
    taken = sum(w * (turns[k + 1] - turns[k]) for k, w in enumerate(weights))
    edge = (start * (1 - slope**spikes) + taken) / sum(weights)
    return contraction(slope, edge + rng.choice([-TINY, 0, TINY]))


def tent(rng):
    height, shift = (
        round_value(rng, 0.1, 0.9),
        round_value(rng, 0, 1) + rng.choice([-TINY, 0, TINY]),
    )
    phi = cm.circle_map("x + d + k*abs(frac(x) - 1/2)", params={"k": height, "d": shift})
    return phi, lambda x: x + shift + height * abs(x % 1 - HALF)


def integrator(rng):
    """A perfect integrator under a square wave, which may stop or turn back the voltage."""
    mean, size = round_value(rng, 0.5, 2), round_value(rng, 0.5, 2)
    rest = rng.choice([Fraction(0), round_value(rng, 0.1, 0.5)])
    params = {"a": mean, "b": size, "r": rest}

    def exact(t):
        t, v = t + rest, 0
        while True:
            rate, end = mean + (size if t % 1 < HALF else -size), (t // HALF + 1) * HALF
            if v + rate * (end - t) >= 1:
                return t + (1 - v) / rate
            t, v = end, v + rate * (end - t)

    return cm.spike_map("dV/dt = a + b*square(2*pi*t)", refractory="r", params=params), exact


def miss(exact, x, spikes, cycles):
    y = x
    for _ in range(spikes):
        y = exact(y)
    return y - x - cycles


def periodic_points(exact, spikes, cycles):
    """The zeros of the straight pieces of the miss that a grid meets, where they are its zeros."""
    found, step = set(), TINY**3
    for x in (Fraction(k, 120) + side * step for k in range(120) for side in (-2, 1)):
        value = miss(exact, x, spikes, cycles)
        slope = (miss(exact, x + step, spikes, cycles) - value) / step
        root = x - value / slope if slope else x
        if miss(exact, root, spikes, cycles) == 0:
            found.add(root % 1)
    return found


def bounds_from_an_orbit(exact):
    """Poincaré's, from a settled spike."""
    first = x = Fraction(1, 7) + miss(exact, Fraction(1, 7), 20, 0)
    lower, upper = -math.inf, math.inf
    for n in range(1, 300):
        x = exact(x)
        lower = max(lower, Fraction(math.floor(x - first), n))
        upper = min(upper, Fraction(math.ceil(x - first), n))
    return lower, upper


def assert_true(certificate, exact):
    claim, witness = cm.verify(certificate).claim, json.loads(certificate.json)["witness"]
    if claim["kind"] == "rotation number":
        lower, upper = bounds_from_an_orbit(exact)
        assert max(lower, Fraction(claim["lower"])) <= min(upper, Fraction(claim["upper"]))
        if "locking" in claim:
            assert_orbit(exact, claim["locking"], witness["phase"], True)
    elif claim["kind"] == "no periodic orbit":
        assert not periodic_points(exact, *map(int, claim["locking"].split(":")))
    else:
        for orbit in claim["orbits"]:
            assert_orbit(exact, orbit["locking"], orbit["phases"][0], orbit["stable"])
        listed = [tuple(map(Fraction, x)) for orbit in claim["orbits"] for x in orbit["phases"]]
        if claim["complete"]:
            for x in periodic_points(exact, *map(int, orbit["locking"].split(":"))):
                assert any((x - lower) % 1 <= upper - lower for lower, upper in listed)


def assert_orbit(exact, locking, phases, is_stable):
    before, after = (miss(exact, Fraction(x), *map(int, locking.split(":"))) for x in phases)
    assert before > 0 > after if is_stable else before < 0 < after
    assert abs(before - after) < 1e-9  # so the change of sign is no jump


def assert_only_truths(phi, exact):
    """Returns the number of statements that were proved."""
    certificates = []
    for k in range(12):
        with suppress(cm.UndecidedError):
            found = phi.enclose(Fraction(k, 12), 10)
            with precision(256):
                assert ends(found)[0] <= exact(Fraction(k, 12)) <= ends(found)[1]
    try:
        certificates.append(cm.rotation_number(phi, 1e-3, prove=True).certificate)
    except cm.UnprovedError as error:
        certificates.append(error.certificate)
    except cm.NotMonotoneError:
        return 0
    with suppress(cm.UnprovedError):
        certificates.append(cm.periodic_orbits(phi, prove=True).certificate)
    rotation = min(bounds_from_an_orbit(exact), key=lambda end: end.denominator)
    if (
        rotation.denominator <= 8
        and len(periodic_points(exact, *rotation.as_integer_ratio()[::-1])) < 20
    ):
        verdict = cm.prove_locking(phi, f"{rotation.denominator}:{rotation.numerator}")
        certificates.append(verdict.certificate)
        if verdict.status == "disproved":
            assert not periodic_points(exact, rotation.denominator, rotation.numerator)
    proved = [certificate for certificate in certificates if certificate is not None]
    for certificate in proved:
        assert_true(certificate, exact)
    return len(proved)


FAMILIES = [round_contraction, contraction_at_an_edge, tent, integrator]


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed", [pytest.param(k, marks=[pytest.mark.slow] * (k >= 3)) for k in range(SEEDS)]
)
def test_only_truths_are_proved(seed):
    assert_only_truths(*FAMILIES[seed % len(FAMILIES)](random.Random(seed)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shift", "rotation"), [(HALF, 0), (Fraction(5, 6), HALF), (Fraction(2, 3), HALF)]
)
def test_an_orbit_that_closes_in_on_a_jump(shift, rotation):
    phi, exact = contraction(HALF, shift)
    assert assert_only_truths(phi, exact)
    with pytest.raises(cm.UnprovedError, match="within rounding of a jump") as caught:
        cm.rotation_number(phi, prove=True)
    ((lower, upper),) = caught.value.region
    assert lower <= rotation <= upper < lower + Fraction(1, 100)


@pytest.mark.parametrize(("offset", "locking"), [(-TINY, "2:1"), (TINY, "65:33")])
def test_beside_an_edge_at_a_jump(offset, locking):
    phi, exact = contraction(HALF, Fraction(5, 6) + offset)
    found = cm.rotation_number(phi, prove=True)
    assert found.lower in bounds_from_an_orbit(exact)
    assert found.locking == locking
    assert assert_only_truths(phi, exact) >= 2


@pytest.mark.slow
def test_a_very_long_orbit_that_attracts_slowly():
    phi, exact = integrator(random.Random(51))
    found = cm.rotation_number(phi, prove=True)
    assert found.locking == "1294:1203"
    assert_true(found.certificate, exact)
