import math
import pickle
from fractions import Fraction

import numpy as np
import pytest

import circlemaps as cm
from circlemaps.support.locking import as_locking

SINE = "dV/dt = -V + a + b*sin(2*pi*t)"
ARNOLD = "x + omega - k/(2*pi)*sin(2*pi*x)"
both_engines = pytest.mark.parametrize("engine", ["compiled", "numpy"])


def leaky(a, b, engine="compiled"):
    return cm.spike_map(SINE, params={"a": a, "b": b}, engine=engine)


def arnold(omega, k, engine="compiled"):
    return cm.circle_map(ARNOLD, params={"omega": omega, "k": k}, engine=engine)


@both_engines
@pytest.mark.parametrize(
    ("a", "locking"), [(2, "3:2"), (2.2, "5:3"), (2.5, "2:1"), (2.9, "7:3"), (3.5, "3:1")]
)
def test_reference_lockings(engine, a, locking):
    found = cm.rotation_number(leaky(a, 2, engine))
    assert found.locking == locking
    assert found.lower == found.upper == as_locking(locking).rotation
    assert found.certificate is None
    assert pickle.loads(pickle.dumps(found)) == found


@pytest.mark.parametrize(("engine", "tol"), [("compiled", 1e-12), ("numpy", 1e-5)])
@pytest.mark.parametrize(
    ("b", "value"),
    [(1, "0.2877789932429960581707155142615234"), (2, "0.288194342383575461155904662504")],
)
def test_reference_brackets(engine, tol, b, value):
    found = cm.rotation_number(leaky(4, b, engine), tol=tol)
    assert found.lower < Fraction(value) < found.upper <= found.lower + Fraction(tol)
    assert found.locking is None


@pytest.mark.parametrize(
    ("b", "locking", "lower", "upper"),
    [
        (0.3, "1:1", 1.534823689226049, 1.629129724512603),
        (0.3, "1:2", 1.109364625106389, 1.202476704140164),
        (2, "3:2", 1.986034917087080, 2.123310427389252),
        (2, "2:3", 1.062433152024589, 1.142612067588754),
    ],
)
def test_the_locking_ends_at_the_tongues_edges(b, locking, lower, upper):
    for a, is_inside in (
        (lower - 1e-9, False),
        (lower + 1e-9, True),
        (upper - 1e-9, True),
        (upper + 1e-9, False),
    ):
        assert (cm.rotation_number(leaky(a, b)).locking == locking) is is_inside


@both_engines
@pytest.mark.parametrize(("period", "locking"), [(1.15, "1:1"), (0.56, "1:2"), (3.32, "3:1")])
def test_square_wave(engine, period, locking):
    phi = cm.spike_map(cm.models.square_wave(T=period), engine=engine)
    assert cm.rotation_number(phi).locking == locking


@pytest.mark.slow
@both_engines
def test_the_perfect_integrator_never_locks(engine):
    equation = "dV/dt = a + 2.1*cos(2*pi*t) + 0.5*cos(4*pi*t)"
    phi = cm.spike_map(equation, params={"a": 1.2}, engine=engine)
    for a in ("6/5", "1", "1/2", "7/3", "3", "2/3"):
        found = cm.rotation_number(phi.at(a=a))
        assert (found.lower, found.upper, found.locking) == (1 / Fraction(a), 1 / Fraction(a), None)


def test_a_rational_is_not_claimed_for_what_only_rounds_to_it():
    found = cm.rotation_number(arnold("1/3 + 1e-20", 0))
    assert found.lower < Fraction(1, 3) + Fraction(1, 10**20) < found.upper
    assert found.locking is None


@pytest.mark.slow
@both_engines
def test_the_critical_circle_map(engine):
    assert cm.rotation_number(arnold(0.4631, 1, engine)).locking == "2:1"
    assert cm.rotation_number(arnold(0.463, 1, engine), tol=1e-6).upper < Fraction(1, 2)
    golden = cm.rotation_number(arnold(0.60666106347011, 1, engine), tol=1e-8)
    assert golden.value == pytest.approx((math.sqrt(5) - 1) / 2, abs=1e-8)
    assert cm.rotation_number(arnold(-1.05, 1, engine)).locking == cm.Locking(1, -1)


@both_engines
def test_spikes_on_a_falling_threshold_lock(engine):
    phi = cm.spike_map("dV/dt = 0.3", threshold="1 + 0.9*square(2*pi*t)", engine=engine)
    # The spike at the fall is followed by one 1/3 later, while the threshold is still low.
    assert cm.rotation_number(phi).locking == "2:1"


@both_engines
def test_brackets_hold_the_mean_of_a_long_orbit(engine):
    grid = {"k": np.linspace(0, 1, 11), "omega": np.linspace(0.003, 0.997, 31)}
    atlas = cm.atlas(arnold(0, 0, engine), over=grid, tol=1e-3)
    x = np.zeros((11, 31))
    for _ in range(20_000):
        x += grid["omega"] - grid["k"][:, None] / (2 * np.pi) * np.sin(2 * np.pi * x)
    assert np.all((atlas.lower <= (x + 1) / 20_000) & ((x - 1) / 20_000 <= atlas.upper))
    assert np.all(atlas.upper - atlas.lower <= 1e-3)


@both_engines
@pytest.mark.parametrize(("omega", "k"), [(0.3, 2.5), (0.45, 1.6), (0.1, 4), (0.62, 1.1)])
def test_the_rotation_interval_is_that_of_the_envelopes(engine, omega, k):
    f = arnold(omega, k, engine)
    with pytest.raises(cm.NotMonotoneError, match="rotation_interval"):
        cm.rotation_number(f)
    grid = np.linspace(-1, 2, 300_001)
    image = grid + omega - k / (2 * np.pi) * np.sin(2 * np.pi * grid)
    found = cm.rotation_interval(f)
    envelopes = np.minimum.accumulate(image[::-1])[::-1], np.maximum.accumulate(image)
    for end, envelope in zip((found.lower, found.upper), envelopes, strict=True):
        x = 0.0
        for _ in range(5000):
            x = x // 1 + envelope[round((x % 1 + 1) * 100_000)]
        assert float(end) == pytest.approx(x / 5000, abs=5e-4)
    assert found.sharp


@pytest.mark.slow
def test_a_barely_folded_map_is_not_called_monotone():
    f = cm.circle_map("x + 0.3 - k/(2*pi)*sin(2*pi*x - 1)", params={"k": 1 + 1e-7})
    with pytest.raises(cm.NotMonotoneError):
        cm.rotation_number(f, prove=True)


@pytest.mark.slow
def test_a_downward_jump_makes_the_interval_a_bound():
    f = cm.circle_map("x + 0.3 + 0.2*sawtooth(2*pi*x)")
    with pytest.raises(cm.NotMonotoneError):
        cm.rotation_number(f)
    found = cm.rotation_interval(f)
    assert not found.sharp
    assert found.lower <= f.orbit(0.1, 10_000)[-1] / 10_000 <= found.upper


@pytest.mark.slow
def test_a_spike_map_that_folds():
    phi = cm.spike_map("dV/dt = 1", reset="0.4*sin(2*pi*t)")  # t + 1 - 0.4 sin(2πt)
    # The slope at the fixed point is 1 - 0.8π < -1, so it has doubled.
    assert repr(cm.rotation_number(phi)) == "RotationNumber(1, locked 2:2)"
    same = cm.circle_map(ARNOLD, params={"omega": 1, "k": "0.8*pi"})
    assert cm.rotation_interval(phi) == cm.rotation_interval(same)


def test_the_three_ways_not_to_answer():
    with pytest.raises(cm.NeverFiresError):
        cm.rotation_number(leaky(0.5, 1))
    with pytest.raises(cm.BudgetError, match=r"is in \[\d+/\d+, \d+/\d+\]"):
        cm.rotation_number(leaky(4, 1), max_spikes=100)
    with pytest.raises(cm.InputError, match="period"):
        cm.rotation_number(cm.spike_map(cm.models.two_square_waves()))


@pytest.mark.parametrize("tol", [0, -1, math.nan, "small"])
def test_bad_tolerance(tol):
    with pytest.raises(cm.InputError, match="tol"):
        cm.rotation_number(leaky(2, 2), tol=tol)


@pytest.mark.parametrize("text", ["2/3", "0:1", "2:4", "", 2])
def test_bad_lockings(text):
    with pytest.raises(cm.InputError):
        as_locking(text)


@both_engines
def test_bursts_under_a_strong_drive(engine):
    """A leaky φ need not increase on its whole range: young orbits can overtake old ones."""
    phi = leaky(1.39, 8, engine)
    early, late = phi(0.28125), phi(0.975)
    assert early < late
    assert phi(early) > phi(late)
    size = 120 if engine == "compiled" else 12
    grid = {"a": np.linspace(0.5, 6, size), "b": np.linspace(4, 60, size)}
    atlas = cm.atlas(phi, over=grid, tol=1e-3)
    mean = leaky(grid["a"][:, None], grid["b"]).orbit(0, 1100)[..., [100, -1]] @ [-1e-3, 1e-3]
    assert np.all((atlas.lower - 1e-3 <= mean) & (mean <= atlas.upper + 1e-3))
