"""Seeded searches for wrong answers, at round values, edges, jumps and physical scales.

Each family has its own solution in mpmath or in fractions, which shares nothing with the package.
An answer must lie within the error that it states. Saying "undecided" is allowed, but not often.
"""

import math
import random
from fractions import Fraction

import mpmath as mp
import numpy as np
import pytest

import circlemaps as cm

MOEBIUS = cm.circle_map(
    "x + 1 + w - atan(r*sin(2*pi*x)/(1 + r*cos(2*pi*x)))/pi", params={"w": 0.3, "r": 0.5}
)
LEAKY = cm.spike_map(
    "tau*dV/dt = -(V - E) + u*(a + b*sin(2*pi*f*t))", threshold="E + u", reset="E",
    refractory="rest", params={"tau": 1, "E": 0, "u": 1, "a": 2, "b": 1, "f": 1, "rest": 0},
)  # fmt: skip
PERFECT = cm.spike_map(
    "dV/dt = f*(a + b*cos(2*pi*f*t) + c*cos(4*pi*f*t))", params={"a": 1, "b": 1, "c": 0, "f": 1}
)
BROKEN = cm.circle_map(
    "floor(x) + 1 + d + l*frac(x) + (m - l)*max(frac(x) - 1/2, 0)", params={"d": 0, "l": 1, "m": 1}
)


def many(x):
    return mp.mpf(x.numerator) / x.denominator if isinstance(x, Fraction) else mp.mpf(str(x))


def assert_within(found, exact, error, what):
    rounding = 1e-15 * abs(exact) if mp.isfinite(exact) else 0
    is_close = found == exact or abs(found - exact) <= error + rounding
    assert is_close, f"{what} is {found!r} ± {error:.2g}, not {mp.nstr(mp.mpf(exact), 17)}"


def check_sweeps(phi, name, rate, exponent, spikes=16_384):
    over = {name: [phi.params[name]]}
    cell = cm.rate_atlas(phi, over, spikes=spikes).squeeze()
    if cell.status != cm.CellStatus.UNDECIDED:
        assert_within(cell.rate.item(), rate, cell.error.item(), "rate_atlas")
    cell = cm.atlas(phi, over, lyapunov=True).squeeze()
    if not np.isnan(cell.lyapunov):
        assert_within(cell.lyapunov.item(), exponent, cell.lyapunov_error.item(), "atlas")


def check_averages(phi, rate, exponent, blur=0):
    found = cm.firing_rate(phi, max_spikes=1e5)
    assert_within(float(found), rate, found.error + blur, "firing_rate")
    found = cm.lyapunov_exponent(phi, max_spikes=1e5)
    assert_within(found.per_spike, exponent, found.error, "lyapunov_exponent")


@mp.workdps(50)
def moebius(rng):
    """`z -> exp(2πiw)(z + r)/(1 + rz)`, which is locked just where `sin(πw) <= r`."""
    r = rng.choice([1e-4, 0.01, 0.1, 0.25, 0.5, 0.75, round(rng.uniform(0.05, 0.8), 3)])
    beside_edge = math.asin(r) / math.pi * (1 + rng.choice([-1, 1]) * 10.0 ** -rng.uniform(1, 12))
    w = rng.choice([beside_edge] * 4 + [0, 0.125, 0.2, 1 / 3, 0.5, rng.uniform(0, 0.5)])
    phi, half_trace = MOEBIUS.at(w=w, r=r), mp.cospi(many(w)) / mp.sqrt(1 - many(r) ** 2)
    if half_trace > 1:
        exponent = -2 * mp.acosh(half_trace)
        check_averages(phi, 1, exponent)
        check_sweeps(phi, "w", 1, exponent)
        orbits = cm.periodic_orbits(phi)
        if not orbits.borderline:
            logs = sorted(math.log(orbit.multiplier) for orbit in orbits)
            expected = [float(exponent), -float(exponent)]
            assert logs == pytest.approx(expected, abs=1e-13 / abs(expected[0]))
        return
    rotation = 1 + mp.acos(half_trace) / mp.pi
    # Errors are those of the map as computed, and beside an edge its last bit moves the rate.
    check_averages(phi, 1 / rotation, 0, blur=2e-16 / (rotation - 1))
    check_sweeps(phi, "w", 1 / rotation, 0, rng.choice([2048, 16_384, 2**18]))
    if half_trace < 0.99 and w != 0.5:
        # The invariant density is Poisson's kernel about the fixed point inside the disc.
        turn = mp.expjpi(2 * many(w))
        centre = min(mp.polyroots([many(r), 1 - turn, -turn * many(r)], 500, extraprec=99), key=abs)
        h, measure = cm.conjugacy(phi, digits=None), cm.invariant_measure(phi)
        assert_within(h.rotation, rotation, 1e-13, "the conjugacy's rotation")
        for x in (0.25, 0.5, rng.random()):
            cdf = x + (mp.arg(1 - centre / mp.expjpi(2 * x)) - mp.arg(1 - centre)) / mp.pi
            assert_within(measure.cdf(x), cdf, measure.error, "the measure")


@mp.workdps(50)
def leaky(rng):
    """A locked leaky integrator, in the units of a paper, with leaks up to `exp(-5000)` a cycle."""
    tau, rest, room = rng.choice([(1, 0, 1), (0.02, -0.07, 0.016), (10, -65, 15), (1e-3, 0, 1e-9)])
    length = rng.choice([0.5, 1, 2, 5, 20, 100, 1000, 5000])  # the period over tau
    b = rng.choice([0.5, 1, 2, round(rng.uniform(0.3, 3), 2)])
    a = 1 - b / math.hypot(1, 2 * math.pi / length) + 10 ** -rng.uniform(0, 5) * min(1, 20 / length)
    a = rng.choice([a, round(a + 0.05, 1)]) if length <= 20 else a
    values = {"tau": tau, "E": rest, "u": room, "a": a, "b": b, "f": 1 / (length * tau)}
    phi = LEAKY.at(**values, rest=rng.choice([0, 0, tau / 4]))
    tau, a, b, f, pause = (many(phi.params[name]) for name in ("tau", "a", "b", "f", "rest"))
    found = cm.lyapunov_exponent(phi, max_spikes=1e5)
    if not found.periodic or found.spikes > 300:
        raise cm.UndecidedError("This family has an exact solution only on a short cycle.")
    lag = mp.atan(2 * mp.pi * f * tau)

    def forced(t):
        return a + b * mp.cos(lag) * mp.sin(2 * mp.pi * f * t - lag)

    def drive(t):
        return a + b * mp.sinpi(2 * f * t)

    def spike(t, guess):
        """Newton's method, and then Brette's (2004) Proposition 2."""
        start, s = t + pause, mp.mpf(guess)
        for _ in range(6):
            voltage = forced(s) - forced(start) * mp.exp((start - s) / tau)
            s -= tau * (voltage - 1) / (drive(s) - voltage)
        return s, drive(start) / (drive(s) - 1) * mp.exp((start - s) / tau)

    measure = cm.invariant_measure(phi)
    guesses = phi.orbit(measure.atoms[0] * phi.period, found.spikes)
    cycles, t = round((guesses[-1] - guesses[0]) / phi.period), mp.mpf(guesses[0])
    for _ in range(3):
        times, multiplier = [t], 1
        for guess in guesses[1:]:
            image, slope = spike(times[-1], guess)
            times, multiplier = [*times, image], multiplier * slope
        t += (times[-1] - t - cycles / f) / (1 - multiplier)
    exponent, rate = mp.log(abs(multiplier)) / found.spikes, found.spikes * f / cycles
    assert_within(found.per_spike, exponent, found.error, "lyapunov_exponent")
    assert_within(float(cm.firing_rate(phi, guesses[0])), rate, 0, "firing_rate")
    phases = sorted(float(time * f % 1) for time in times[:-1])
    assert measure.atoms == pytest.approx(phases, abs=1e-9)
    check_sweeps(phi, "a", rate, exponent)
    if found.spikes <= 8:
        stable = [orbit.log_multiplier for orbit in cm.periodic_orbits(phi) if orbit.stable]
        assert pytest.approx(float(exponent * found.spikes), abs=1e-7) in stable


@mp.workdps(30)
def perfect(rng):
    """A perfect integrator, whose input may touch zero or fall far below it."""
    a = rng.choice([0.5, 1, 1.2, 2, math.sqrt(2), 0.01, 100, round(rng.uniform(0.2, 3), 2)])
    b = rng.choice([a, a * (1 + 1e-6), 2.1, 12, round(rng.uniform(0, 6), 1)])
    c, f = rng.choice([0, 0, 0.5, 3]), rng.choice([1, 20, 0.04, 1e-3, 1e4])
    phi = PERFECT.at(a=a, b=b, c=c, f=f)
    a, b, c = map(many, (a, b, c))

    def h(x):
        return x + (b * mp.sinpi(2 * x) + c * mp.sinpi(4 * x) / 2) / (2 * mp.pi * a)

    # The input is a polynomial in cos(2πx), and h turns at its roots.
    cosines = mp.polyroots([2 * c, b, a - c], extraprec=99) if c else [-a / b] if b else []
    roots = [mp.acos(z) / (2 * mp.pi) for z in cosines if not mp.im(z) and abs(z) < 1]
    turns = [k + side * x for k in (-1, 0, 1) for side in (-1, 1) for x in roots]

    def record(x):
        return max(h(y) for y in [x, *turns] if y <= x)

    assert_within(float(cm.firing_rate(phi)), a * many(f), 0, "firing_rate")
    found, measure = cm.conjugacy(phi, digits=None), cm.invariant_measure(phi)
    size = float(1 + (b + c) / a)
    for x in (0.25, 0.5, 0.75, rng.random(), rng.random()):
        assert_within(found(x), h(x), 1e-14 * size**2, "the conjugacy")
        assert_within(measure.cdf(x), record(x) - record(0), measure.error, "the measure")
        if x not in (0.25, 0.5, 0.75):
            assert (x in found.domain) == (h(x) == record(x))
    fall = a * max([0, *(record(x) - h(x) for x in turns if 0 <= x <= 1)])
    if fall < 1:
        assert cm.check_conjugacy(phi, found)
    elif not turns[6:]:  # with one trough, any fall beyond the threshold's height makes a fold
        assert not cm.check_conjugacy(phi, found)


def broken_line(rng):
    """Two straight pieces, with a corner and a jump, at round values. Fractions solve it."""
    l, m = (Fraction(rng.choice([0, 1, 1, 2, 3, 4, 5, 6, 7]), 8) for _ in "lm")  # noqa: E741
    d = Fraction(rng.randrange(60), 60)
    x, pieces = Fraction(381966, 10**6), []
    for _ in range(400):
        is_upper = x >= Fraction(1, 2)
        whole, x = divmod(1 + d + l * x + (m - l) * is_upper * (x - Fraction(1, 2)), 1)
        pieces.append((whole, m if is_upper else l))
    spikes = next((p for p in range(1, 60) if pieces[-200:] == pieces[-200 - p : -p]), None)
    if spikes is None or x == Fraction(1, 2):
        raise cm.UndecidedError("The cycle is too long for this search, or φ' has two values.")
    wholes, slopes = zip(*pieces[-spikes:], strict=True)
    rate, exponent = mp.mpf(spikes) / sum(wholes), mp.log(many(math.prod(slopes))) / spikes
    phi = BROKEN.at(d=d, l=l, m=m)
    check_averages(phi, rate, exponent)
    check_sweeps(phi, "d", rate, exponent)


@pytest.mark.slow
@pytest.mark.parametrize("count", [8, pytest.param(100, marks=pytest.mark.slow)])
@pytest.mark.parametrize("family", [moebius, leaky, perfect, broken_line])
def test_answers_lie_within_their_stated_errors(family, count):
    answered = 0
    for seed in range(count):
        try:
            family(random.Random(seed))
        except (cm.UndecidedError, cm.BudgetError, cm.NeverFiresError):
            continue
        except AssertionError as error:
            raise AssertionError(f"Seed {seed}: {error}") from error
        answered += 1
    assert answered >= count / 2
