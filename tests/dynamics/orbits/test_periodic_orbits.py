import ctypes
import math
import pickle

import mpmath
import numpy as np
import pytest
from scipy import LowLevelCallable
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import circlemaps as cm

LEAKY = cm.spike_map(cm.models.leaky())
SQUARE = cm.spike_map(cm.models.square_wave())
SINE = cm.models.sine_circle_map()


def one_to_one(a, b):
    """The leaky integrator's 1:1 phases, from x*(t)(1 - 1/e) = 1, and their multipliers."""
    omega = 2 * mpmath.pi
    angle = mpmath.asin((1 / (1 - mpmath.exp(-1)) - a) * mpmath.sqrt(1 + omega**2) / b)
    phases = [(mpmath.atan(omega) + x) / omega % 1 for x in (angle, mpmath.pi - angle)]
    drives = [a + b * mpmath.sin(omega * phase) for phase in phases]
    return sorted((x, i / (i - 1) / mpmath.e) for x, i in zip(phases, drives, strict=True))


@pytest.mark.parametrize("engine", ["compiled", "numpy"])
def test_a_stable_and_an_unstable_fixed_phase(engine):
    found = cm.periodic_orbits(cm.spike_map(cm.models.leaky(a=1.6, b=0.3), engine=engine))
    assert [x for o in found for x in (*o.phases, o.multiplier)] == pytest.approx(
        [0.16245850741856092, 0.79777010549559102, 0.78730226436456302, 1.5615094512207137],
        abs=1e-13,
    )
    assert [o.stable for o in found] == [True, False]
    assert found.complete is True
    assert found.certificate is None


def test_a_root_of_the_flow_that_is_not_a_first_crossing_is_no_orbit():
    (orbit,) = cm.periodic_orbits(LEAKY.at(a=1.5))
    assert float(one_to_one(1.5, 2)[1][0]) == pytest.approx(0.68289, abs=1e-5)
    assert (*orbit.phases, orbit.multiplier) == pytest.approx(
        (0.26687004344569929, 0.51569490774773527), abs=1e-13
    )


@pytest.mark.parametrize(
    ("a", "locking"), [(2, "3:2"), (2.2, "5:3"), (2.5, "2:1"), (2.9, "7:3"), (3.5, "3:1")]
)
def test_lockings(a, locking):
    phi = LEAKY.at(a=a)
    found = cm.periodic_orbits(phi)
    assert [o.stable for o in found].count(True) == 1
    for orbit in found:
        assert orbit.locking == locking
        ends = [*orbit.times[1:], orbit.times[0] + orbit.locking.cycles]
        assert phi(orbit.times) == pytest.approx(ends, abs=1e-13)
        drive = a + 2 * np.sin(2 * np.pi * orbit.phases)  # Brette (2004), Proposition 2
        assert orbit.multiplier == pytest.approx(
            np.prod(drive / (drive - 1)) * math.exp(-orbit.locking.cycles)
        )


def test_reference_phases():
    assert cm.periodic_orbits(LEAKY)[0].phases == pytest.approx(
        [0.14227327234598, 0.41190805111954], abs=1e-13
    )
    for period, phase in ((1.15, 0.63831561257667), (1.29, 0.50672455876325)):
        (stable,) = (o for o in cm.periodic_orbits(SQUARE.at(T=period)) if o.stable)
        assert stable.phases == pytest.approx([phase], abs=1e-13)
    assert cm.periodic_orbits(SQUARE.at(T=3.32))[0].locking == "3:1"


def test_digits():
    found = cm.periodic_orbits(LEAKY.at(a=1.6, b=0.3), digits=50)
    with mpmath.workdps(70):
        expected = one_to_one(mpmath.mpf("1.6"), mpmath.mpf("0.3"))
        for orbit, (phase, multiplier) in zip(found, expected, strict=True):
            assert abs(orbit.phases[0] - phase) < 1e-50
            assert abs(orbit.multiplier - multiplier) < 1e-50


def test_a_proof_holds_the_formula():
    found = cm.periodic_orbits(LEAKY.at(a=1.6, b=0.3), prove=True)
    assert found.complete
    assert found.certificate is not None
    with mpmath.workdps(70):
        for orbit, truth in zip(
            found, one_to_one(mpmath.mpf("1.6"), mpmath.mpf("0.3")), strict=True
        ):
            for x, pair in zip(truth, (*orbit.phase_bounds, orbit.multiplier_bounds), strict=True):
                lo, hi = (mpmath.mpf(end.numerator) / end.denominator for end in pair)
                assert lo <= x <= hi < lo + 1e-12


def test_either_side_of_a_saddle_node():
    edge = 1.534823689226049471448671327918
    assert [o.stable for o in cm.periodic_orbits(LEAKY.at(a=edge + 1e-11, b=0.3))] == [True, False]
    assert not cm.periodic_orbits(LEAKY.at(a=edge - 1e-11, b=0.3))
    on_it = cm.periodic_orbits(SINE.at(omega="1/(2*pi)"))
    assert on_it.borderline
    assert not on_it.complete
    assert (*on_it[0].phases, on_it[0].multiplier) == pytest.approx((0.25, 1), abs=1e-12)


@pytest.mark.slow
def test_either_side_of_a_grazing():
    edge = 1.758558720550062912408026530003
    assert cm.periodic_orbits(LEAKY.at(a=edge - 1e-10))[0].locking == "1:1"
    assert all(o.locking != "1:1" for o in cm.periodic_orbits(LEAKY.at(a=edge + 1e-10)))


def test_a_locking_below_rounding_is_not_called_a_continuum():
    exactly_half = LEAKY.at(a="1/(1 - exp(-1/2))", b=0)
    assert cm.periodic_orbits(exactly_half).continuum.measure == 1
    with pytest.raises(cm.UndecidedError, match="too weak"):
        cm.periodic_orbits(exactly_half.at(b=1e-9))


def test_an_unlocked_map_has_none_up_to_a_stated_period():
    found = cm.periodic_orbits(LEAKY.at(a=4, b=1))
    assert (len(found), found.complete) == (0, False)
    assert found.max_period > 1000


@pytest.mark.parametrize(("a", "b"), [(1.2, 2.1), (1, 9.2)])
def test_the_perfect_integrator_has_a_continuum(a, b):
    found = cm.periodic_orbits(cm.spike_map(cm.models.perfect(a=a, b=b)))
    assert (len(found), found.complete) == (0, False)
    assert "continuum" in repr(found)
    # Its periodic points are the times at which the integral of the drive sets a record.
    t = np.linspace(-1, 1, 2001)
    charge = a * t + b * np.sin(2 * np.pi * t) / (2 * np.pi) + np.sin(4 * np.pi * t) / (8 * np.pi)
    is_record = charge == np.maximum.accumulate(charge)
    assert np.sum(found.continuum.contains(t[1000:]) != is_record[1000:]) <= 1


def test_a_continuum_beside_an_isolated_orbit():
    lift = "x + Piecewise((0, frac(x) < 1/2), (sin(4*pi*x)/20, True))"
    found = cm.periodic_orbits(cm.circle_map(lift))
    assert np.array(found.continuum) == pytest.approx(np.array([(0, 0.5)]), abs=1e-9)
    assert [(*o.phases, o.multiplier) for o in found] == [pytest.approx((0.75, 1 - math.pi / 5))]


@pytest.mark.slow
def test_coexisting_orbits():
    found = cm.periodic_orbits(cm.circle_map("x + pi + sin(6*x)/10", period="pi"))
    assert [o.phases[0] for o in found] == pytest.approx(np.arange(6) / 6, abs=1e-14)
    assert [o.multiplier for o in found] == pytest.approx([1.6, 0.4] * 3)


@pytest.mark.slow
def test_a_chaotic_map_has_as_many_orbits_as_its_symbols_allow():
    # Each third of the circle covers all of it, with the slope 3, -3 and 3: so the fixed points of
    # the n-th iterate are one for each of 3^n words, of which the two constant ends are one point.
    lift = "floor(x) + max(1 - abs(3*frac(x) - 1), 3*frac(x) - 2)"
    found = cm.periodic_orbits(cm.circle_map(lift), max_period=5)
    assert (found.max_period, found.complete) == (5, False)
    for n in range(1, 6):
        assert sum(len(o.phases) for o in found if n % len(o.phases) == 0) == 3**n - 1
    assert all(abs(o.multiplier) == pytest.approx(3 ** len(o.phases)) for o in found)


def test_a_period_doubling():
    found = cm.periodic_orbits(SINE.at(omega=1, k=2.5), max_period=2)
    (doubled,) = (o for o in found if o.stable)
    x = doubled.phases[0]
    assert doubled.locking == cm.Locking(2, 2)
    assert 2 * x == pytest.approx(2.5 * math.sin(2 * math.pi * x) / (2 * math.pi))


@pytest.mark.slow
def test_a_limit_at_a_jump_is_no_orbit():
    assert cm.periodic_orbits(cm.circle_map("floor(x) + frac(x)/2"))[0].phases == [0]
    assert not cm.periodic_orbits(cm.circle_map("floor(x) + frac(x)/2 + 1/2"))


def test_a_burst_whose_map_is_out_of_order_on_its_range():
    phi = LEAKY.at(a=1.39, b=8)
    found = cm.periodic_orbits(phi)
    assert found.complete
    assert found[0].phases == pytest.approx(np.sort(phi.orbit(0, 300)[-3:] % 1), abs=1e-10)


def test_a_c_function():
    kind = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)
    function = kind(lambda x: x + math.sin(2 * math.pi * x) / 10)
    found = cm.periodic_orbits(cm.circle_map(LowLevelCallable(function)))
    assert [o.multiplier for o in found] == pytest.approx([1 + math.pi / 5, 1 - math.pi / 5])


def test_results_are_frozen_and_pickle():
    found = cm.periodic_orbits(LEAKY)
    copy = pickle.loads(pickle.dumps(found))
    assert copy == found
    with pytest.raises(ValueError, match="read-only"):
        copy[0].phases[0] = 0


def test_what_has_no_answer_raises():
    with pytest.raises(cm.NeverFiresError):
        cm.periodic_orbits(LEAKY.at(a=0.3))
    for call in (
        lambda: cm.periodic_orbits("dV/dt = -V + 2"),
        lambda: cm.periodic_orbits(LEAKY.at(a=[2, 3])),
        lambda: cm.periodic_orbits(LEAKY, max_period=0),
        lambda: cm.periodic_orbits(LEAKY, 3),
        lambda: cm.periodic_orbits(cm.spike_map(cm.models.two_square_waves())),
    ):
        with pytest.raises(cm.InputError):
            call()


@pytest.mark.slow
def test_a_neuron_that_fires_only_a_few_times_has_no_orbits():
    phi = cm.spike_map("dV/dt = -0.2 + 8*sin(2*pi*t)")
    assert phi(0.0) < 1
    with pytest.raises(cm.NeverFiresError, match="falls silent"):
        cm.periodic_orbits(phi)


@pytest.mark.slow
def test_a_triple_root_is_borderline():
    found = cm.periodic_orbits(cm.circle_map("x + 0.1*sin(2*pi*x)**3"))
    assert sorted(orbit.stable for orbit in found) == [False, True]
    assert found.borderline


@pytest.mark.slow
def test_orbits_on_a_bump_narrower_than_the_grid():
    found = cm.periodic_orbits(
        cm.circle_map("x + 0.99 + 0.02*exp(-1e10*sin(pi*(x - 0.3))**2)"), max_period=1
    )
    half_width = math.asin(math.sqrt(math.log(2) / 1e10)) / math.pi
    expected = [0.3 - half_width, 0.3 + half_width]
    assert [orbit.phases[0] for orbit in found] == pytest.approx(expected, abs=1e-12)


@pytest.mark.slow
def test_a_nonlinear_refractory_neuron_against_scipy():
    def flow(t, v):
        return -(v**3) + 1.2 + np.sin(2 * np.pi * t / 1.1)

    def spike(_, v):
        return v[0] - 1

    def image(t):
        span = t + 0.05, t + 3
        run = solve_ivp(flow, span, [0], "DOP853", events=spike, rtol=1e-13, atol=1e-14)
        return run.t_events[0][0]

    fixed = brentq(lambda t: image(t) - t - 1.1, 0.25, 0.4, xtol=1e-13)
    phi = cm.spike_map("dV/dt = -V**3 + 1.2 + sin(2*pi*t/1.1)", refractory=0.05)
    (orbit,) = cm.periodic_orbits(phi, digits=20)
    assert float(orbit.phases[0]) == pytest.approx(fixed / 1.1, abs=1e-10)
    slope = (image(fixed + 1e-5) - image(fixed - 1e-5)) / 2e-5
    assert float(orbit.multiplier) == pytest.approx(slope, abs=1e-6)
