import json
import math
import pickle
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import mpmath
import pytest
from flint import ctx

import circlemaps as cm
from circlemaps.proofs.provers.orbit_prover import prove_orbits

LEAKY = cm.spike_map(cm.models.leaky())
SQUARE = cm.spike_map(cm.models.square_wave())
SINE = cm.models.sine_circle_map()
TINY = Fraction(1, 10**20)
EDGE = "1/(1 - exp(-1)) - 0.3/sqrt(1 + 4*pi**2)"  # of the 1:1 tongue at b = 0.3, from the formula


def neuron(*args, **options):
    return cm.spike_map(*args, engine="numpy", **options)


def lift(*args, **options):
    return cm.circle_map(*args, engine="numpy", **options)


def near(bounds, value, error):
    return all(abs(end - Fraction(value)) < error for end in bounds)


@pytest.mark.parametrize(
    ("phi", "locking"),
    [
        *((LEAKY.at(a=a), x) for a, x in ((2, "3:2"), (2.2, "5:3"), (2.5, "2:1"), (2.9, "7:3"))),
        (LEAKY.at(a=3.5), "3:1"),
        (LEAKY.at(a=1.6, b=0.3), "1:1"),
        (LEAKY.at(a=1.5), "1:1"),
        *((SQUARE.at(T=T), x) for T, x in ((1.15, "1:1"), (1.29, "1:1"), (0.56, "1:2"))),
        (SQUARE.at(T=3.32), "3:1"),
        (SINE, "2:1"),
    ],
)
def test_reference_lockings_and_all_their_orbits(phi, locking):
    found = cm.rotation_number(phi, prove=True)
    assert found.locking == locking
    assert found.lower == found.upper == found.locking.rotation
    assert locking in str(cm.verify(found.certificate))
    orbits = cm.periodic_orbits(phi, prove=True)
    assert orbits.complete
    assert cm.verify(orbits.certificate).claim["complete"]
    assert [orbit.locking for orbit in orbits if orbit.stable] == [locking]


@pytest.mark.parametrize("model", [cm.models.cubic_leak(a=1.35), cm.models.quadratic(a=1.7)])
def test_nonlinear_lockings(model):
    phi = cm.spike_map(model)
    found, times = cm.rotation_number(phi, prove=True), phi.orbit(0, 400)
    assert found.locking.spikes == 1
    assert times[-1] - times[-2] == pytest.approx(found.locking.cycles)


def test_reference_orbits():
    found = prove_orbits(LEAKY.at(a=1.6, b=0.3), [(1, 1, 0.2), (1, 1, 0.8)])
    expected = [(0.16245850741856092, 0.79777010549559102), (0.78730226436456302, 1.56150945122071)]
    assert found.complete
    assert [orbit.stable for orbit in found.orbits] == [True, False]
    for orbit, (phase, multiplier) in zip(found.orbits, expected, strict=True):
        assert near(orbit.phases[0], phase, 1e-15)
        assert near(orbit.multiplier, multiplier, 1e-14)


def test_a_missing_orbit_is_in_the_region_left_open():
    found = prove_orbits(LEAKY.at(a=1.6, b=0.3), [(1, 1, 0.2)])
    assert not found.complete
    assert not found.certificate.statement.claim["complete"]
    assert found.region
    assert all(near(cell, 0.78730226436456302, 1e-9) for cell in found.region)


def test_a_return_that_is_not_a_first_crossing_is_no_orbit():
    # The flow is also at the threshold one period after the phase 0.68289.
    found = prove_orbits(LEAKY.at(a=1.5), [(1, 1, 0.3)])
    assert found.complete
    assert near(found.orbits[0].phases[0], 0.26687004344569929, 1e-15)


def test_an_orbit_given_twice_is_refused():
    with pytest.raises(cm.UnprovedError, match="distinct"):
        prove_orbits(LEAKY, [(2, 1, 0.142), (2, 1, 0.412)])


def test_orbits_of_maps_with_jumps_and_corners():
    # x/2 + 0.7 has the cycle 1/15, 11/15.
    (orbit,) = (found := prove_orbits(lift("floor(x) + frac(x)/2 + 0.7"), [(2, 1, 0.1)])).orbits
    assert found.complete
    assert near(orbit.phases[0], Fraction(1, 15), 1e-20)
    assert near(orbit.multiplier, 0.25, 1e-20)
    tent = prove_orbits(lift("x + abs(frac(x) - 1/2)/2 - 1/8"), [(1, 0, 0.3), (1, 0, 0.7)])
    assert tent.complete
    assert [orbit.stable for orbit in tent.orbits] == [True, False]


def test_a_map_that_is_not_monotone_has_no_complete_list():
    f = SINE.at(omega=0, k=1.5)
    found = prove_orbits(f, [(1, 0, 0.01), (1, 0, 0.49)])
    assert not found.complete
    assert near(found.orbits[0].multiplier, -0.5, 1e-20)
    assert cm.prove_locking(f, "1:0").status == "proved"
    with pytest.raises(cm.NotMonotoneError):
        cm.rotation_number(f, prove=True)


def test_a_fold_that_doubles_cannot_see_is_not_called_monotone():
    with pytest.raises(cm.UnprovedError, match="may decrease"):
        cm.rotation_number(SINE.at(k=1 + TINY), prove=True)


def test_a_period_that_is_only_nearly_one_is_refused():
    phi = neuron("dV/dt = 2 - V + 2*sin(2*pi*(1 + 1e-20)*t)", period=1)
    with pytest.raises(cm.UnprovedError, match="repeat"):
        cm.rotation_number(phi, prove=True)


@pytest.mark.parametrize("tol", [1e-5, 1e-8, 1e-25])
def test_an_unlocked_rotation_number(tol):
    found = cm.rotation_number(LEAKY.at(a=4, b=1), tol, prove=True)
    assert found.lower < Fraction("0.2877789932429960581707155142615234") < found.upper
    assert found.upper - found.lower <= Fraction(repr(tol))
    assert found.locking is None
    middle, error = map(
        Fraction, repr(found).removeprefix("RotationNumber(").split(",")[0].split(" ± ")
    )
    assert middle - error <= found.lower < found.upper <= middle + error


@pytest.mark.slow
def test_a_rotation_number_close_to_a_rational():
    found = cm.rotation_number(LEAKY.at(a=4), 1e-25, prove=True)
    assert found.lower < Fraction("0.288194342383575461155904662504") < found.upper


@pytest.mark.slow
def test_a_conjugacy_without_a_closed_form():
    # With U = atan(V) and s = t + sin(2πt)/8π, dU/ds = 1: an interval of π/4 in s.
    phi = cm.spike_map("dV/dt = (1 + V**2)*(1 + cos(2*pi*t)/4)")
    found = cm.rotation_number(phi, 1e-8, prove=True)
    assert found.lower < Fraction("0.78539816339744830962") < found.upper


@pytest.mark.parametrize(
    ("phi", "expected", "is_exact"),
    [
        (neuron(cm.models.perfect()), Fraction(5, 6), True),
        (neuron("dV/dt = 1.25 + 2*square(2*pi*t)"), Fraction(4, 5), False),
        (lift("x + 1/4"), Fraction(1, 4), True),
    ],
)
def test_neutral_maps_are_not_called_locked(phi, expected, is_exact):
    found = cm.rotation_number(phi, 1e-30, prove=True)
    assert found.lower <= expected <= found.upper
    assert found.upper - found.lower <= (0 if is_exact else 1e-30)
    assert found.locking is None


@pytest.mark.parametrize(
    ("phi", "hypothesis"),
    [
        (LEAKY.at(a=1.39, b=8), "leaky"),
        (neuron("dV/dt = 2.5 - V + 2*sin(2*pi*t)", refractory=0.05), "above reset"),
        (neuron("dV/dt = 1.5 - V + 2*sin(2*pi*t)", refractory=0.05), "range"),
        (neuron("dV/dt = 2 - V", threshold="1 + 0.3*square(2*pi*t)"), "above reset"),
        (neuron(cm.models.leaky_si()), "leaky"),
    ],
)
def test_each_hypothesis(phi, hypothesis):
    found, times = cm.rotation_number(phi, prove=True), phi.orbit(0, 120)
    assert f'"hypothesis": "{hypothesis}"' in found.certificate.json
    spikes, cycles = found.locking.spikes, found.locking.cycles
    assert times[-1] - times[-1 - spikes] == pytest.approx(cycles * phi.period, rel=1e-4)


TONGUES = [
    (0.3, "1:1", "1.534823689226049471448671327918", "1.629129724512603377321332682301"),
    (2, "1:1", "1.267623255914146738142797490499", "1.758558720550062912408026530003"),
    (0.3, "1:2", "1.109364625106388698881749946274", "1.202476704140163686086917997097"),
    (2, "2:1", "2.427963256310700090448108911629", "2.684611328157901885313148506963"),
    (2, "3:2", "1.986034917087079669075395629998", "2.123310427389251915960934167528"),
    (2, "2:3", "1.062433152024588905360688396997", "1.142612067588753594244850080205"),
]


@pytest.mark.slow
@pytest.mark.parametrize("tongue", TONGUES)
def test_both_sides_of_both_edges(tongue):
    b, locking, lower, upper = tongue
    values = [Fraction(edge) + side * TINY for edge in (lower, upper) for side in (-1, 1)]
    verdicts = [cm.prove_locking(LEAKY.at(a=a, b=b), locking) for a in values]
    assert [x.status for x in verdicts] == ["disproved", "proved", "proved", "disproved"]
    assert [bool(x) for x in verdicts] == [False, True, True, False]


@pytest.mark.slow
def test_the_edge_itself_is_undecided():
    phi = LEAKY.at(a=EDGE, b=0.3)
    verdict = cm.prove_locking(phi, "1:1")
    assert (verdict.status, verdict.certificate) == ("undecided", None)
    peak = 0.25 + math.atan(2 * math.pi) / (2 * math.pi)  # of the forced response
    assert verdict.region
    assert all(near(cell, peak, 1e-9) for cell in verdict.region)
    with pytest.raises(cm.UnprovedError, match="edge") as caught:
        cm.rotation_number(phi, prove=True)
    error = pickle.loads(pickle.dumps(caught.value))
    ((lower, upper),) = error.region
    assert lower <= 1 <= upper < lower + 0.01
    assert cm.verify(error.certificate).claim["upper"] == str(upper)


@pytest.mark.slow
def test_a_long_signal():
    # The samples are a square wave, so the phase is that of the reference for T = 1.15.
    wave = cm.Signal([1.1] * 500 + [1.9] * 500, dt=0.00115)
    found = cm.rotation_number(
        cm.spike_map("dV/dt = I(t) - V", inputs={"I": wave}, period=1.15), prove=True
    )
    assert found.locking == "1:1"
    phase = json.loads(found.certificate.json)["witness"]["phase"]
    assert near(map(Fraction, phase), 0.63831561257667, 1e-13)


def test_a_silent_neuron_is_not_locked():
    assert cm.prove_locking(LEAKY.at(a=0.2), "1:1").status == "disproved"


def test_a_short_budget_is_no_answer():
    with pytest.raises(cm.UnprovedError, match="max_spikes=5"):
        cm.rotation_number(SQUARE.at(I=4.1, A=0.01), prove=True, max_spikes=5)


@pytest.mark.slow
def test_non_conjugacy():
    verdict = cm.prove_not_conjugate(LEAKY, "1/2", over={"a": (2.4, 2.7)})
    assert "every a in [2.4, 2.7]" in str(cm.verify(verdict.certificate))
    assert cm.prove_not_conjugate(SQUARE, 1, over={"T": (1, 1.2)})
    perfect = neuron(cm.models.perfect(a=2, b=1))
    assert cm.prove_not_conjugate(perfect, 0.5).status == "undecided"
    assert cm.prove_not_conjugate(perfect, "-1/2").status == "undecided"
    assert cm.prove_not_conjugate(perfect, "1/3").status == "proved"


@pytest.mark.slow
def test_a_range_that_begins_with_a_conjugacy_is_left_open():
    perfect = neuron(cm.models.perfect(a=2, b=1))
    ((lower, upper), *_) = cm.prove_not_conjugate(perfect, 0.5, over={"a": (2, 2.1)}).region
    assert lower == 2 < upper


def test_the_lyapunov_exponent():
    found = cm.enclose_lyapunov_exponent(LEAKY.at(a=1.5))
    assert near(found.per_spike, float(mpmath.log(0.51569490774773527)), 1e-15)
    assert found.per_spike[1] - found.per_spike[0] < 1e-20
    # The orbit 0, 1/2 has the multiplier (1 − k)(1 + k), and takes one period.
    found = cm.enclose_lyapunov_exponent(SINE.at(k=0.5), digits=50)
    with mpmath.workdps(70):
        assert near(found.per_time, str(mpmath.log(0.75)), Fraction(1, 10**50))
        assert near(found.per_spike, str(mpmath.log(0.75) / 2), Fraction(1, 10**50))
    with pytest.raises(cm.UnprovedError, match="zero"):
        cm.enclose_lyapunov_exponent(SINE)


@pytest.mark.slow
def test_threads_get_the_same_proofs_and_leave_precision_alone():
    def work(k):
        phi = LEAKY.at(a=2 + k / 2, b=2) if k < 4 else LEAKY.at(a=4, b=1)
        ball = phi.enclose(0, digits=10 + 40 * k)
        return (
            cm.rotation_number(phi, prove=True, tol=1e-6),
            ball.mid().man_exp(),
            ball.rad().man_exp(),
        )

    jobs = [0, 1, 3, 4] * 2
    expected = [work(k) for k in jobs]
    with ctx.workprec(20), mpmath.workprec(25), ThreadPoolExecutor(4) as pool:
        cap = ctx.cap
        assert list(pool.map(work, jobs)) == expected
        assert (ctx.prec, ctx.cap, mpmath.mp.prec) == (20, cap, 25)


def test_results_pickle():
    for result in (
        cm.rotation_number(LEAKY, prove=True),
        cm.prove_locking(LEAKY, "1:1"),
        cm.enclose_lyapunov_exponent(LEAKY),
    ):
        assert pickle.loads(pickle.dumps(result)) == result


@pytest.mark.parametrize(
    ("call", "error"),
    [
        (lambda: cm.rotation_number(LEAKY, 0, prove=True), cm.InputError),
        (lambda: cm.rotation_number(LEAKY, prove="yes"), cm.InputError),
        (lambda: cm.rotation_number(LEAKY.at(a=0.2), prove=True), cm.NeverFiresError),
        (
            lambda: cm.rotation_number(cm.circle_map(SINE.low_level_callable()), prove=True),
            cm.InputError,
        ),
        (lambda: cm.prove_locking(neuron(cm.models.two_square_waves()), "1:1"), cm.InputError),
        (lambda: cm.prove_locking(LEAKY, "2:2"), cm.InputError),
        (lambda: cm.prove_not_conjugate(LEAKY, "sqrt(2)"), cm.InputError),
        (lambda: cm.prove_not_conjugate(LEAKY, 0.5, over={"c": (0, 1)}), cm.InputError),
    ],
)
def test_bad_requests(call, error):
    with pytest.raises(error):
        call()
