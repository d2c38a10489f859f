import math
import pickle

import mpmath
import numpy as np
import pytest
from scipy.optimize import brentq

import circlemaps as cm

S, G, C = "saddle-node", "grazing", "corner"
# From the closed form in mpmath, cross-checked by brute-force iteration.
EDGES = [
    (0.3, "1:1", "1.534823689226049471448671327918", "1.629129724512603377321332682301", (S, S)),
    (0.3, "1:2", "1.109364625106388698881749946274", "1.202476704140163686086917997097", (S, G)),
    (2, "1:1", "1.267623255914146738142797490499", "1.758558720550062912408026530003", (S, G)),
    (2, "2:1", "2.427963256310700090448108911629", "2.684611328157901885313148506963", (S, S)),
    (2, "3:2", "1.986034917087079669075395629998", "2.123310427389251915960934167528", (S, G)),
    (2, "2:3", "1.062433152024588905360688396997", "1.142612067588753594244850080205", (S, G)),
]
LEAKY = cm.spike_map(cm.models.leaky())
SQUARE = cm.spike_map(cm.models.square_wave())
SINE = cm.models.sine_circle_map()


def close(found, expected, tolerance):
    with mpmath.workdps(120):
        return abs(found - mpmath.mpf(expected)) < tolerance


@pytest.mark.parametrize(("digits", "tolerance"), [(None, 1e-13), (30, 1e-29)])
@pytest.mark.parametrize(("b", "locking", "lower", "upper", "kinds"), EDGES)
def test_reference_edges(b, locking, lower, upper, kinds, digits, tolerance):
    found = cm.locking_interval(LEAKY.at(b=b), locking, {"a": (1, 3)}, digits=digits)
    assert close(found.lower, lower, tolerance)
    assert close(found.upper, upper, tolerance)
    assert (found.kinds, found.is_cut, found.certificate) == (kinds, False, None)


@pytest.mark.parametrize("digits", [None, 30])
def test_the_corners_of_a_square_wave_over_its_period(digits):
    found = cm.locking_interval(SQUARE, "1:1", {"T": (0, 3)}, digits=digits)
    assert found.kinds == (C, C)
    assert close(found.lower, "0.98448202885720389", 1e-13)
    assert close(found.upper, "1.30056263826076153", 1e-13)
    if digits:
        # A spike at a switch: with q = exp(-T/2), (1 - q) * (last + first * q) = 1.
        with mpmath.workdps(40):
            for period, levels in ((found.lower, ("1.1", "1.9")), (found.upper, ("1.9", "1.1"))):
                q, (first, last) = mpmath.exp(-period / 2), map(mpmath.mpf, levels)
                assert abs((1 - q) * (last + first * q) - 1) < 1e-29


def test_the_sine_circle_map():
    half = cm.locking_interval(SINE, cm.Locking(2, 1), {"omega": (0, 1)})
    assert (half.lower, half.upper) == pytest.approx(
        (0.46301722338218516, 0.53698277661781484), abs=1e-14
    )
    assert half.kinds == (S, S)
    fixed = cm.locking_interval(SINE.at(k=3), "1:-1", {"omega": (-2, 2)}, digits=100)
    with mpmath.workdps(110):
        assert close(fixed.upper, 3 / (2 * mpmath.pi) - 1, 1e-99)
        assert close(fixed.width, 3 / mpmath.pi, 1e-99)


@pytest.mark.parametrize("cycles", [3, 8, 14])
def test_a_saddle_node_right_beside_a_jump(cycles):
    # One spike in m cycles needs a forced response of 1/(1 - exp(-m)); this is its greatest.
    expected = 1 / -math.expm1(-cycles) - 2 / math.hypot(1, 2 * math.pi)
    found = cm.locking_interval(LEAKY, f"1:{cycles}", {"a": (0, 3)})
    assert found.lower == pytest.approx(expected, abs=1e-13)
    assert found.kinds == (S, G)


def test_a_map_that_jumps():
    # The fixed point w/(1 - s) must lie in [0, 1).
    contraction = cm.circle_map("floor(x) + s*frac(x) + w", {"w": 0, "s": 0.25})
    found = cm.locking_interval(contraction, "1:0", {"w": (-0.1, 0.9)}, digits=25)
    assert close(found.lower, 0, 1e-25)
    assert close(found.upper, "0.75", 1e-25)
    assert found.kinds == (C, C)


@pytest.mark.slow
def test_a_tongue_too_thin_for_doubles():
    widths = [
        cm.locking_interval(LEAKY.at(b=b), "8:1", {"a": (8, 9)}, digits=35).width
        for b in (0.01, 0.02)
    ]
    assert 0 < widths[0] < 1e-18
    assert float(widths[1] / widths[0]) == pytest.approx(2**8, rel=1e-3)  # Arnold's scaling


def test_a_tip_has_no_width():
    found = cm.locking_interval(LEAKY.at(b=0), "2:3", {"a": (1, 3)})
    assert found.lower == found.upper == pytest.approx(1 / -math.expm1(-1.5), abs=1e-13)
    assert found.kinds == ("neutral", "neutral")


def test_spikes_of_young_orbits_do_not_mislead():
    # At b = 8, φ is not monotone on its range: only on spikes a period or more into an orbit.
    phi = LEAKY.at(b=8)
    found = cm.locking_interval(phi, "5:3", {"a": (0, 10)})
    assert cm.rotation_number(phi.at(a=found.lower + 1e-10)).locking == "5:3"
    assert cm.rotation_number(phi.at(a=found.lower - 1e-10), 1e-7).upper > 0.6


def test_units_and_a_frequency():
    # 1:1 needs R*I0 ± R*I1/sqrt(1 + (2πfτ)²) to reach (V_t - V_r q)/(1 - q), q = exp(-1/(fτ)).
    def miss(f, sign):
        q = math.exp(-1 / (f * 0.033))
        return 21 + sign * 2 / math.hypot(1, 2 * math.pi * f * 0.033) - (15 + 5 * q) / (1 - q)

    phi = cm.spike_map(cm.models.leaky_si(I1=10e-12))
    found = cm.locking_interval(phi, "1:1", {"f": (5, 80)})
    expected = [brentq(miss, 5, 80, (sign,), xtol=1e-13) for sign in (-1, 1)]
    assert [found.lower, found.upper] == pytest.approx(expected, abs=1e-11)


@pytest.mark.slow
def test_the_numpy_engine():
    phi = cm.spike_map(cm.models.leaky(), engine="numpy")
    found = cm.locking_interval(phi, "1:1", {"a": (1, 3)})
    assert close(found.lower, EDGES[2][2], 1e-13)
    assert close(found.upper, EDGES[2][3], 1e-13)


@pytest.mark.slow
def test_a_model_without_a_closed_form():
    # With W = 2V + V², this is the leaky integrator, with the threshold W = 1.
    text = "dV/dt = (-2*V - V**2 + a + 2*sin(2*pi*t))/(2 + 2*V)"
    phi = cm.spike_map(text, threshold="sqrt(2) - 1", params={"a": 2})
    found = cm.locking_interval(phi, "3:2", {"a": (1.5, 3)}, digits=25)
    assert close(found.lower, EDGES[4][2], 1e-24)
    assert close(found.upper, EDGES[4][3], 1e-24)
    assert found.kinds == (S, G)


def test_a_cut_tongue_says_so():
    found = cm.locking_interval(LEAKY, "1:1", {"a": (1.5, 3)})
    assert (found.lower, found.kinds, found.is_cut) == (1.5, ("cut", G), True)
    assert "cut by the range" in repr(found)
    assert pickle.loads(pickle.dumps(found)) == found
    both = cm.locking_interval(LEAKY, "1:1", {"a": (1.3, "sqrt(2)")}, digits=30)
    assert both.kinds == ("cut", "cut")
    assert close(both.upper, "1.41421356237309504880168872420969808", 1e-30)


@pytest.mark.parametrize(
    ("ends", "reason"), [((2, 3), "below 1"), ((0.5, 1.2), "above 1"), ((0, 0.5), "does not fire")]
)
def test_a_tongue_outside_the_range(ends, reason):
    with pytest.raises(cm.NotLockedError, match=f"outside the range.*{reason}"):
        cm.locking_interval(LEAKY, "1:1", {"a": ends})


def test_several_pieces_are_not_passed_off_as_one():
    with pytest.raises(cm.InputError, match="2 separate intervals"):
        cm.locking_interval(LEAKY.at(a=1.5), "1:1", {"b": (-2, 2)})


@pytest.mark.parametrize(
    ("locking", "over", "message"),
    [
        ("2:2", {"a": (1, 3)}, "lowest terms"),
        ("1:1", {"c": (1, 3)}, "Unknown parameter"),
        ("1:1", {"a": (3, 1)}, "must rise"),
        ("1:1", {"a": np.linspace(1, 3, 5)}, "pair"),
        ("1:1", {"a": (1, math.inf)}, "finite"),
        ("1:1", {"a": (1, 3), "b": (0, 1)}, "one parameter"),
        ("1000001:1", {"a": (1, 3)}, "too long"),
    ],
)
def test_bad_input(locking, over, message):
    with pytest.raises(cm.InputError, match=message):
        cm.locking_interval(LEAKY, locking, over)


def test_an_aperiodic_drive_is_refused():
    with pytest.raises(cm.InputError, match="periodic"):
        cm.locking_interval(cm.spike_map(cm.models.two_square_waves()), "1:1", {"I": (1, 2)})


def test_a_burst_before_silence_is_no_locking():
    # Below the tongue, a neuron reset in the deep trough fires a few times and then never again.
    found = cm.locking_interval(LEAKY.at(b=8), "1:4", {"a": (-0.5, 4)})
    expected = 1 / -math.expm1(-4) - 8 / math.hypot(1, 2 * math.pi)
    assert (found.lower, found.kinds) == (pytest.approx(expected, abs=1e-13), (S, G))
    with pytest.raises(cm.NotLockedError):
        cm.locking_interval(LEAKY.at(b=40), "2:1", {"a": (-9, -5.4)})


@pytest.mark.slow
def test_a_threshold_that_drops_makes_corners():
    # Two intervals fill the period: both to the low threshold, or one to each.
    phi = cm.spike_map("dV/dt = -V + a", threshold="1 + square(2*pi*t)/10", params={"a": 2})
    found = cm.locking_interval(phi, "2:1", {"a": (1.5, 4)})
    roots = [np.roots([math.e - 1, -math.e * (0.9 + h), math.e * 0.9 * h]) for h in (0.9, 1.1)]
    assert [found.lower, found.upper] == pytest.approx([max(r) for r in roots], abs=1e-12)
    assert found.kinds == (C, C)


@pytest.mark.slow
@pytest.mark.parametrize("cycles", [1, 3])
def test_a_refractory_period_that_makes_the_map_jump_down(cycles):
    # The flow is linear in a, so each phase x closes at one a. It counts if no crossing is earlier.
    def parts(x, t):
        def forced(t):
            return 2 * np.sin(2 * np.pi * t - math.atan(2 * np.pi)) / math.hypot(1, 2 * np.pi)

        decay = np.exp(x + 0.3 - t)
        return 1 - decay, forced(t) - forced(x + 0.3) * decay

    def level(x):
        gain, rest = parts(x, x + cycles)
        return (1 - rest) / gain

    def is_true(x):
        gain, rest = parts(x, x + np.linspace(0.3, cycles, 40_000)[:-1])
        return (level(x) * gain + rest).max() < 1 < level(x) + 2 * np.sin(2 * np.pi * x)

    phases, values = np.linspace(0, 1, 101), []
    truth = np.array([is_true(x) for x in phases])
    for i in np.flatnonzero(truth[1:] != truth[:-1]):
        values.append(level(brentq(lambda x: is_true(x) - 0.5, *phases[i : i + 2], xtol=1e-10)))
    values += [level(x + np.linspace(-0.01, 0.01, 999)).max() for x in phases[truth][2:-2]]
    phi = cm.spike_map("dV/dt = -V + a + 2*sin(2*pi*t)", refractory=0.3, params={"a": 2})
    found = cm.locking_interval(phi, f"1:{cycles}", {"a": (0.5, 4)})
    assert [found.lower, found.upper] == pytest.approx([min(values), max(values)], abs=3e-8)
    assert found.kinds == (G, S if cycles == 1 else G)


@pytest.mark.slow
def test_an_orbit_at_a_single_value_is_not_lost():
    # With a constant drive, a spike each period needs one value of a for each level of the reset.
    phi = cm.spike_map("dV/dt = -V + a", reset="0.15*square(2*pi*t)", params={"a": 2})
    found = cm.staircase(phi, {"a": (1.05, 3)}, order=1)
    expected = [(math.e - reset) / (math.e - 1) for reset in (0.15, -0.15)]
    assert [step.lower for step in found] == pytest.approx(expected, abs=1e-12)
    assert found.locked_fraction() < 1e-12


@pytest.mark.slow
def test_more_digits_at_the_end_of_the_range_of_the_map():
    # The spike is at the end of the high half. After it the drive is negative, and φ falls.
    found = cm.locking_interval(SQUARE.at(A=2, T=2), "1:1", {"I": (-0.5, 4)}, digits=30)
    with mpmath.workdps(40):
        q = mpmath.exp(-1)
        assert close(found.lower, (1 / (1 - q) - 2 + 2 * q) / (1 + q), 1e-30)
    assert found.kinds == (C, C)


@pytest.mark.parametrize("cycles", [24, 30])
def test_an_interval_so_long_that_the_start_is_forgotten(cycles):
    found = cm.locking_interval(LEAKY, f"1:{cycles}", {"a": (0, 3)})
    expected = 1 / -math.expm1(-cycles) - 2 / math.hypot(1, 2 * math.pi)
    assert found.lower == pytest.approx(expected, abs=5e-15)
    assert 0 < found.width < 2 * math.exp(-cycles)
    assert found.kinds == (S, G)


def test_a_vast_range_costs_no_digits():
    found = cm.locking_interval(SINE, "1:0", {"omega": (-1e7, 3e7)})
    assert (found.lower, found.upper) == pytest.approx((-0.5 / math.pi, 0.5 / math.pi), abs=1e-15)


def test_two_periods_that_vary_apart_are_refused():
    phi = cm.spike_map("dV/dt = -V + 2 + sin(2*pi*t) + sin(2*pi*t/T)", params={"T": 2})
    with pytest.raises(cm.InputError, match="periodic all over"):
        cm.locking_interval(phi, "1:1", {"T": (1, 3)})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("equation", "options", "over", "kinds"),
    [
        ("-V + 1.5 + sin(2*pi*t/a)", {}, (0.1, 5), (S, G)),
        ("-V + 1.6 + square(2*pi*t, a)", {}, (0, 1), (C, C)),
        ("-V + a + 1.5*sawtooth(2*pi*t)", {}, (0.5, 4), (C, S)),
        ("-V + a + 2.1*cos(2*pi*t) + 2.5*cos(4*pi*t)", {}, (0.3, 4), (S, G)),
        ("-V + 2", {"threshold": "1 + 0.3*sin(a*t)"}, (1, 25), (G, S)),
        ("-V + 3 + sin(2*pi*t)", {"refractory": "a"}, (0, 2), (S, S)),
    ],
)
def test_plain_iteration_settles_just_inside_and_not_just_outside(equation, options, over, kinds):
    phi = cm.spike_map(f"dV/dt = {equation}", params={"a": 0.5}, **options)
    found = cm.locking_interval(phi, "3:2", {"a": over})
    beside = phi.at(a=np.add.outer([found.lower, found.upper], [-1e-5, 1e-5]).ravel())
    times = beside.orbit(0.1, 9000)[:, -3000::3] / np.reshape(beside.period, (-1, 1))
    assert (abs(np.diff(times) - 2).max(axis=1) < 1e-7).tolist() == [False, True, True, False]
    assert found.kinds == kinds


def test_thirty_digits_under_a_moving_threshold():
    phi = cm.spike_map(cm.models.modulated_threshold(K=0.45))
    found = cm.locking_interval(phi, "1:1", {"I": (0.4, 4)}, digits=30)
    with mpmath.workdps(45):
        depth, rise = mpmath.mpf("0.45"), -mpmath.expm1(-1)

        def grazing(drive, x, u):
            """The orbit from x closes, and on its way touches the threshold at u."""
            rate = drive * mpmath.exp(x - u)
            return [
                drive * rise - 1 - depth * mpmath.sinpi(2 * x),
                drive - rate - 1 - depth * mpmath.sinpi(2 * u),
                rate - 2 * mpmath.pi * depth * mpmath.cospi(2 * u),
            ]

        assert close(found.lower, (1 - depth) / rise, 1e-29)
        assert close(found.upper, mpmath.findroot(grazing, (1.86, 0.436, 0.8))[0], 1e-29)
    assert found.kinds == (S, G)
