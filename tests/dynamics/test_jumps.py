"""Maps with jumps and corners at round parameters, against orbits in exact arithmetic.

An analysis may be undecided there, but whatever it states must hold for the exact orbit.
"""

import ctypes
import math
import random
from fractions import Fraction as F
from functools import cached_property

import mpmath
import numpy as np
import pytest
from scipy import LowLevelCallable

import circlemaps as cm

CONTRACTED = "floor(x) + l*frac(x) + d"
START, SPIKES = F(3819, 10007), 400


def contracted(d, engine="compiled", slope="1/2"):
    return cm.circle_map(CONTRACTED, params={"l": slope, "d": d}, engine=engine)


def edges(slope, p, q):
    """The values of d between which the rotation number is p/q (Laurent and Nogueira 2018)."""
    carries = [(k + 1) * p // q - k * p // q for k in range(q)]
    lower = sum(c * slope ** (q - 1 - k) for k, c in enumerate(carries))
    lower *= (1 - slope) / (1 - slope**q)
    return lower, lower + slope ** (q - 1) * (1 - slope) ** 2 / (1 - slope**q)


class Case:
    """A map, and the same in fractions. `swept` is the parameter that an atlas varies."""

    def __init__(self, phi, step, swept, value):
        self.phi, self.step, self.over = phi, step, {swept: [float(value)]}

    @cached_property
    def orbit(self):
        times = [START]
        while len(times) < SPIKES + 20 and times[-1] is not None:
            times.append(self.step(times[-1]))
        return None if times[-1] is None else times[20:]

    def allows(self, lower, upper):
        """Under a monotone map, n spikes advance by n times the rotation number to within 1."""
        advances = list(enumerate(x - self.orbit[0] for x in self.orbit))[1:]
        slack = F(1, 10**40)  # for the logarithms of a leak
        least = max(F(math.floor(x + slack), n) for n, x in advances[:SPIKES])
        most = min(F(math.ceil(x - slack), n) for n, x in advances[:SPIKES])
        return lower <= most + 1e-12 and least - 1e-12 <= upper

    @cached_property
    def cycle(self):
        """The phases on which the orbit has settled, or None."""
        for q in range(1, 60):
            advance = self.orbit[-1] - self.orbit[-1 - q]
            if abs(advance - round(advance)) < 1e-20:
                return np.array([float(x % 1) for x in self.orbit[-q:]])
        return None


def some_lift(rng):
    slope = F(rng.randint(1, 4), 5) if rng.random() < 0.5 else F(1, rng.randint(2, 4))
    d, n = F(rng.randint(0, 60), 60), rng.choice([2, 3, 5, 10])
    kind = rng.choice(["edge", "edge", "mod", "stairs", "corner", "heaviside", "sign"])
    if kind in ("edge", "mod"):
        q = rng.randint(1, 6)
        p = rng.choice([p for p in range(q + 1) if math.gcd(p, q) == 1])
        d = rng.choice(edges(slope, p, q))
        d += F(rng.choice([0, 0, 1, -1]), 10 ** rng.choice([13, 16, 19]))
        text = CONTRACTED if kind == "edge" else "x - (1 - l)*mod(x, 1) + d"

        def rule(u):
            return slope * u
    elif kind == "stairs":
        slope = rng.choice([slope, F(0)])
        text = f"(floor({n}*x) + l*frac({n}*x))/{n} + d"

        def rule(u):
            return (math.floor(n * u) + slope * (n * u % 1)) / n
    elif kind == "corner":
        d = rng.choice([d, F(0), -slope / 2, F(1, 2) - slope / 4])
        text = "x + l*abs(frac(x) - 1/2) + d"

        def rule(u):
            return u + slope * abs(u - F(1, 2))
    elif kind == "heaviside":
        text = f"floor(x) + l*frac(x) + (1 - l)/2*Heaviside(frac(x) - 1/{n}) + d"

        def rule(u):
            return slope * u + (1 - slope) / 2 * (u >= F(1, n))
    else:
        text = "floor(x) + l*frac(x) - (1 - l)/4*square(2*pi*x) + d"

        def rule(u):
            return slope * u - (1 - slope) / 4 * (1 if u < F(1, 2) else -1)

    phi = cm.circle_map(text, params={"l": str(slope), "d": str(d + 1)})
    return Case(phi, lambda x: math.floor(x) + rule(x % 1) + d + 1, "d", d + 1)


def some_neuron(rng):
    """A perfect or a leaky integrator whose input and threshold are square waves."""
    leak, a, b = rng.choice([0, 0, 1, 2]), F(rng.randint(2, 30), 10), F(rng.randint(0, 10), 5)
    b = rng.choice([b, a])  # no input for half of the time
    c, rest = rng.choice([0, F(1, 5), F(1, 2), F(-1, 4)]), rng.choice([0, 0, F(1, 10), F(1, 4)])
    a += F(leak, 2)
    b = min(a, b)
    params = {"a": str(a), "b": str(b), "c": str(c), "r": str(rest)} | ({"g": leak} if leak else {})
    phi = cm.spike_map(
        "dV/dt = -g*V + a + b*square(2*pi*t)" if leak else "dV/dt = a + b*square(2*pi*t)",
        threshold="1 + c*square(2*pi*t)", refractory="r", params=params,
    )  # fmt: skip

    def real(function, x):
        with mpmath.workdps(70):
            y = function(mpmath.mpf(x.numerator) / x.denominator)
            return F(int(mpmath.nint(y * 10**60)), 10**60)

    def step(t):
        t, v = t + rest, F(0)
        for _ in range(60):
            sign, left = (1 if t % 1 < F(1, 2) else -1), F(1, 2) - t % F(1, 2)
            drive, threshold = a + sign * b, 1 + sign * c
            if v >= threshold:
                return t
            if drive > leak * threshold:
                wait = (threshold - v) / (drive - leak * threshold)
                wait = real(mpmath.log, 1 + leak * wait) / leak if leak else wait
                if wait <= left:
                    return t + wait
            if leak:
                v = drive / leak + (v - drive / leak) * real(mpmath.exp, -leak * left)
            else:
                v += drive * left
            t += left
        return None

    return Case(phi, step, "a", a)


def distance(phases, others):
    """The furthest that any of `phases` is from all of the `others`."""
    return abs((np.subtract.outer(phases, others) + 0.5) % 1 - 0.5).min(axis=1).max()


def check_rotation_number(case):
    found = cm.rotation_number(case.phi, tol=1e-6)
    assert case.allows(found.lower, found.upper)


def check_rotation_interval(case):
    found = cm.rotation_interval(case.phi, tol=1e-6)
    assert case.allows(found.lower, found.upper)


def check_atlas(case):
    cell = cm.atlas(case.phi, case.over, tol=1e-6, workers=1, progress=False)
    if cell["status"].item() == cm.CellStatus.UNDECIDED and np.isnan(cell["lower"].item()):
        raise cm.UndecidedError
    assert case.allows(cell["lower"].item(), cell["upper"].item())


def check_firing_rate(case):
    rate = cm.firing_rate(case.phi, max_spikes=4096)
    assert case.allows(1 / (rate + rate.error), 1 / (rate - rate.error))


def check_rate_atlas(case):
    cell = cm.rate_atlas(case.phi, case.over, spikes=4096, workers=1, progress=False)
    if cell["status"].item() == cm.CellStatus.UNDECIDED:
        raise cm.UndecidedError
    rate, error = cell["rate"].item(), cell["error"].item()
    assert case.allows(1 / (rate + error), 1 / (rate - error))


def check_periodic_orbits(case):
    found = cm.periodic_orbits(case.phi)
    for orbit in found:
        assert case.allows(orbit.locking.rotation, orbit.locking.rotation)
        # A point at a jump is a round number, on which the orbit must close exactly.
        t = F(orbit.times[0])
        t = simple if abs((simple := t.limit_denominator(10**5)) - t) < 1e-14 else t
        end = t
        for _ in range(orbit.locking.spikes):
            end = case.step(end)
        assert found.borderline or abs(end - t - orbit.locking.cycles) < 1e-9
    if found.complete and case.cycle is not None:
        assert distance(case.cycle, np.concatenate([orbit.phases for orbit in found])) < 1e-9
    if found.borderline:
        raise cm.UndecidedError


def check_attractors(case):
    found = cm.attractors(case.phi)
    if found.orbits.borderline:
        raise cm.UndecidedError
    for pattern in found:
        cycles = max(pattern.orbit.locking.cycles, 1)
        assert case.allows(*[pattern.orbit.locking.rotation] * 2)
        if case.cycle is not None and float(START) in pattern.basin:
            assert distance([float(case.orbit[-1] / cycles % 1)], pattern.times / cycles) < 1e-9
    if found.complete and case.cycle is not None:
        assert sum(float(START) in pattern.basin for pattern in found) == 1


def check_is_rational_rotation(case):
    found = cm.is_rational_rotation(case.phi)
    assert case.allows(*[F(found.cycles, found.spikes)] * 2)
    t = end = case.orbit[0] if found.holds else F(str(found.witness))
    for _ in range(found.spikes):
        end = case.step(end)
    assert (abs(end - t - found.cycles) < 1e-30) == found.holds


def check_invariant_measure(case):
    found = cm.invariant_measure(case.phi, t0=str(START))
    if found.kind == "atoms":
        q = len(found.atoms)
        cycles = round(case.orbit[-1] - case.orbit[-1 - q])
        assert case.allows(F(cycles, q), F(cycles, q))
        assert case.cycle is None or distance(found.atoms, case.cycle) < 1e-9


CHECKS = [value for name, value in globals().items() if name.startswith("check_")]


def is_decided(check, case):
    if case.orbit is None:
        with pytest.raises((cm.NeverFiresError, cm.UndecidedError)):
            cm.rotation_number(case.phi)
        return True
    try:
        check(case)
    except (cm.UndecidedError, cm.BudgetError):
        return False
    return True


@pytest.mark.slow
@pytest.mark.parametrize("family", [some_lift, some_neuron])
def test_round_parameters_against_exact_orbits(family):
    cases = [family(random.Random(seed)) for seed in range(60)]
    for check in CHECKS:
        decided = sum(is_decided(check, case) for case in cases)
        assert decided >= (57 if check is check_rotation_number else 20), check.__name__


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 15, 18, 29, 32, 82])
def test_a_voltage_that_meets_the_threshold_exactly_at_a_switch(seed):
    case = some_neuron(random.Random(seed))
    decided = [is_decided(check, case) for check in CHECKS]
    assert decided[CHECKS.index(check_rotation_number)]


@pytest.mark.parametrize("engine", ["compiled", "numpy"])
def test_a_threshold_that_drops_onto_a_resting_voltage(engine):
    # V gains 1/2 by t = 1.5, and rests there while the threshold is 1/2.
    phi = cm.spike_map(
        "dV/dt = (1 + square(2*pi*t))/2", threshold="1 + square(2*pi*t)/2", engine=engine
    )
    assert phi(0.75) == pytest.approx(1.5, abs=1e-14)
    assert phi.derivative(0.75) == 0
    assert cm.rotation_number(phi).locking == cm.Locking(1, 1)


@pytest.mark.parametrize("engine", ["compiled", "numpy"])
@pytest.mark.parametrize(
    ("d", "rotation", "is_locked"),
    [(0.5, 0, False), ("5/6", F(1, 2), False), ("2/3", F(1, 2), True)],
)
def test_edges_of_the_contracted_rotation(d, rotation, is_locked, engine):
    """At an upper edge orbits tend to the jump from the left, where there is no cycle."""
    phi = contracted(d, engine)
    found = cm.rotation_number(phi)
    assert found.lower == found.upper == rotation
    assert (found.locking is not None) == is_locked == bool(cm.periodic_orbits(phi))


def test_just_beyond_an_edge():
    d = F(1, 2) + F(1, 10**20)
    (q,) = (q for q in range(2, 99) if edges(F(1, 2), 1, q)[0] <= d < edges(F(1, 2), 1, q)[1])
    assert cm.rotation_number(contracted(str(d))).locking == cm.Locking(q, 1)


@pytest.mark.parametrize("engine", ["compiled", "numpy"])
def test_atlases_on_edges(engine):
    phi, over = contracted(0.5, engine), {"d": [0.5, 2 / 3, 0.7, 5 / 6]}
    right = np.array([0, 0.5, 0.5, 0.5])
    cells, rates = cm.atlas(phi, over), cm.rate_atlas(phi, over, spikes=256)
    assert np.all((cells["lower"] <= right) & (right <= cells["upper"]))
    assert np.all(cells["upper"] - cells["lower"] < 0.03)
    for found in (cells, rates):
        assert (found["status"] == cm.CellStatus.LOCKED).values.tolist() == [0, 0, 1, 0]


def test_steps_of_the_contracted_rotation():
    steps = cm.staircase(contracted(0.5), {"d": (0.51, 0.99)}, order=4)
    assert len(steps) == 5
    for step in steps:
        right = edges(F(1, 2), step.locking.cycles, step.locking.spikes)
        assert (step.lower, step.upper) == pytest.approx([*map(float, right)], abs=1e-13)


@pytest.mark.slow
def test_a_c_function_is_not_locked_by_rounding():
    signature = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)
    lift = signature(lambda x: math.floor(x) + x % 1 / 2 + 0.5)
    with pytest.raises(cm.UndecidedError, match=r"is in \[0, 1/\d\d\]"):
        cm.rotation_number(cm.circle_map(LowLevelCallable(lift)))


@pytest.mark.slow
def test_either_side_of_a_grazing_edge():
    """Both lockings have proofs in ball arithmetic. The two values are the same double."""
    phi = cm.spike_map("dV/dt = -V + a + 2*sin(2*pi*t)", params={"a": 2})
    assert str(cm.rotation_number(phi.at(a="1.75855872055006291240")).locking) == "1:1"
    assert str(cm.rotation_number(phi.at(a="1.75855872055006291241")).locking) == "76:75"


def test_a_cycle_through_a_corner_stands():
    # Slopes of 1/2 and 1/4 meet at the fixed phase 1/2.
    phi = cm.circle_map("x + 1 + max(min(1/2 - frac(x), 0)*3/4, frac(x) - 1) + "
                        "min(max(1/2 - frac(x), 0)/2, frac(x))")  # fmt: skip
    assert cm.rotation_number(phi).locking == cm.Locking(1, 1)
    assert cm.invariant_measure(phi).atoms == pytest.approx([0.5])


def test_an_interval_holds_the_rate_of_an_orbit_that_tends_to_a_jump():
    # Every orbit tends to a whole number from the left, after a dip that spoils monotony.
    phi = cm.circle_map("floor(x) + 1/2 + max(frac(x), 1/2 - frac(x))/2")
    found = cm.rotation_interval(phi)
    assert found.lower <= 0 <= found.upper < 0.03
    with pytest.raises(cm.UndecidedError, match="side of a jump"):
        cm.firing_rate(phi, t0=0.3)


@pytest.mark.slow
def test_orbits_that_crowd_towards_silence():
    """φ tends to infinity at the edge of silence, so no list of its fixed points is complete."""
    phi = cm.spike_map("dV/dt = V^2 - 1 + 2*sin(2*pi*t)", threshold=5, reset=1.15)
    found = cm.periodic_orbits(phi)
    assert found.borderline
    assert not found.complete
    first = found[0]
    assert float(phi(first.times[0], digits=20)) == pytest.approx(first.times[0] + 1, abs=1e-12)


@pytest.mark.parametrize(("most", "cause"), [(40, "too many to list"), (10**5, "too long")])
def test_a_hopeless_max_period_is_refused_early(most, cause):
    with pytest.raises(cm.BudgetError, match=cause):
        cm.periodic_orbits(cm.models.sine_circle_map(k=3), max_period=most)
