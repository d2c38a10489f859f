import pickle

import mpmath
import numpy as np
import pytest
from scipy.integrate import quad

import circlemaps as cm

LEAKY = cm.spike_map(cm.models.leaky())
PERFECT = cm.spike_map(cm.models.perfect())
SINE = cm.models.sine_circle_map()
X = np.linspace(0, 1, 101)


def empirical(values, at):
    return np.searchsorted(np.sort(values), at, side="right") / len(values)


def test_a_locked_map_has_atoms():
    measure = pickle.loads(pickle.dumps(cm.invariant_measure(LEAKY)))
    assert measure.atoms == pytest.approx([0.14227327234598, 0.41190805111954], abs=1e-13)
    assert measure.cdf([0, 0.2, 0.5, 1]).tolist() == [0, 0.5, 1, 1]
    assert measure.quantile(0.5) == measure.atoms[0]
    with pytest.raises(cm.InputError, match="no density"):
        measure.density(0.3)
    gap = 0.41190805111954 - 0.14227327234598
    assert cm.interval_distribution(LEAKY).atoms == pytest.approx([gap, 1 - gap], abs=1e-13)


def test_an_atom_to_many_digits():
    (atom,) = cm.invariant_measure(LEAKY.at(a=1.6, b=0.3), digits=35).atoms
    with mpmath.workdps(45):  # the periodic solution is at 1/(1 - 1/e) there
        w = 2 * mpmath.pi
        forced = (16 + 3 * (mpmath.sin(w * atom) - w * mpmath.cos(w * atom)) / (1 + w**2)) / 10
        assert abs(forced * (1 - mpmath.exp(-1)) - 1) < 1e-34


def test_an_atom_at_phase_zero_counts_once():
    measure = cm.invariant_measure(SINE.at(omega=0, k=0.5))
    assert [measure.cdf(x) for x in (0, 0.5, 1)] == [1, 1, 1]


def test_proposition_6_with_a_positive_input():
    measure = cm.invariant_measure(PERFECT.at(a=3, c=0))
    assert measure.density(X) == pytest.approx(1 + 0.7 * np.cos(2 * np.pi * X), abs=1e-14)
    assert measure.cdf(X) == pytest.approx(X + 0.35 * np.sin(2 * np.pi * X) / np.pi, abs=1e-14)
    assert measure.expectation(lambda x: np.cos(2 * np.pi * x)) == pytest.approx(0.35)


def test_proposition_6_with_a_gap_to_many_digits():
    # The integral climbs to 3/2 at phase 1/2 and falls to 1, so it sets records from phase 1/6.
    measure = cm.invariant_measure(cm.spike_map("dV/dt = 1 + 2*square(2*pi*t)"), digits=30)
    with mpmath.workdps(40):
        assert abs(measure.cdf("1/3") - 0.5) < 1e-30
        assert abs(measure.cdf(0.9) - 1) < 1e-30
    assert [float(measure.density(x)) for x in (0.1, 0.2, 0.7)] == [0, 3, 0]
    assert measure.quantile(0.5) == pytest.approx(1 / 3)


@pytest.mark.slow
def test_proposition_6_with_a_repeating_signal():
    # The integral is 3/2, 1, 9/4 and 23/10 at the ends of the four samples.
    signal = cm.Signal([3, -1, 2.5, 0.1], dt=0.5)
    phi = cm.spike_map("dV/dt = I(t)", inputs={"I": signal}, period=2)
    assert cm.firing_rate(phi) == pytest.approx(1.15)
    measure = cm.invariant_measure(phi, digits=25)
    assert measure.cdf([0.25, 0.55, 0.75]) * 2.3 == pytest.approx([1.5, 1.5, 2.25])
    with mpmath.workdps(35):
        assert abs(measure.cdf(0.75) * 46 - 45) < 1e-23
        assert abs(measure.cdf(0.55) * 23 - 15) < 1e-23


@pytest.mark.slow
@pytest.mark.parametrize(
    "phi",
    [
        LEAKY.at(a=4, b=1),
        PERFECT.at(a="sqrt(2)"),
        PERFECT.at(a="sqrt(2)", b=12, c=15),  # troughs deeper than the threshold
        SINE.at(k=0.7, omega=0.6066),
    ],
    ids=["smooth", "gap", "deep", "explicit"],
)
def test_densities_match_a_long_orbit(phi):
    orbit = phi.orbit(0.1, 100_000)[50:]
    measure, intervals = cm.invariant_measure(phi), cm.interval_distribution(phi)
    assert measure.cdf(X) == pytest.approx(empirical(orbit % 1, X), abs=2e-4)
    slope = (measure.cdf(X + 1e-6) - measure.cdf(X - 1e-6)) / 2e-6
    assert measure.density(X) == pytest.approx(slope, abs=1e-6)
    lengths = np.diff(orbit)
    at = np.linspace(lengths.min(), lengths.max(), 12)[1:-1]
    assert intervals.cdf(at) == pytest.approx(empirical(lengths, at), abs=2e-4)
    slope = (intervals.cdf(at + 1e-6) - intervals.cdf(at - 1e-6)) / 2e-6
    assert intervals.density(at) == pytest.approx(slope, rel=1e-4, abs=1e-6)
    seen = lengths.mean(), lengths.std(), lengths.min(), lengths.max()
    ours = intervals.mean, intervals.std, intervals.lower, intervals.upper
    assert ours == pytest.approx(seen, abs=2e-4)


@pytest.mark.slow
def test_the_mean_interval_by_quadrature_through_the_low_level_callable():
    phi = LEAKY.at(a=4, b=1)
    measure = cm.invariant_measure(phi)
    modes = np.fft.rfft(measure.density(np.arange(128) / 128))[:24] / 64
    modes[0] /= 2
    image = sum(
        part * quad(phi.low_level_callable(), 0, 1, weight=weight, wvar=2 * np.pi * k)[0]
        for k, mode in enumerate(modes)
        for part, weight in ((mode.real, "cos"), (-mode.imag, "sin"))
    )
    assert image - measure.expectation(lambda x: x) == pytest.approx(0.287778993242996, abs=1e-9)


def test_a_square_wave_gives_the_intervals_atoms():
    # Spikes within one high half-period are 1/(sqrt(2) + 2) apart.
    intervals = cm.interval_distribution(cm.spike_map("dV/dt = sqrt(2) + 2*square(t)"))
    shortest = 1 / (2**0.5 + 2)
    assert intervals.atoms[0] == pytest.approx(shortest)
    assert intervals.cdf(shortest) == pytest.approx(1 - 1 / (2 * np.pi * 2**0.5))
    with pytest.raises(cm.InputError, match="atoms"):
        intervals.density(1)


def test_a_map_with_corners_is_sampled_within_its_bound():
    phi = cm.spike_map(cm.models.square_wave(I=3.3, A=0.2, T=1))
    measure, rotation = cm.invariant_measure(phi), cm.rotation_number(phi).value
    assert measure.kind == "sample"
    assert abs(measure.cdf(phi(X)) - measure.cdf(X) - rotation).max() < 2 * measure.error < 1e-3
    with pytest.raises(cm.UndecidedError, match="histogram"):
        measure.density(0.5)
    heights, edges = measure.histogram(10)
    assert heights @ np.diff(edges) == pytest.approx(1)


@pytest.mark.slow
def test_intervals_without_a_period():
    steady = cm.interval_distribution(cm.spike_map("dV/dt = -V + 2", refractory=0.25))
    assert (steady.mean, steady.std) == pytest.approx((np.log(2) + 0.25, 0))
    driven = cm.interval_distribution(cm.spike_map(cm.models.two_square_waves()))
    assert driven.mean == pytest.approx(1 / (0.5 + 8**-0.5), abs=1e-4)
    assert driven.lower == pytest.approx(np.log(2.26 / 1.26), abs=1e-8)


def test_refusals():
    with pytest.raises(cm.NeverFiresError):
        cm.invariant_measure(LEAKY.at(a=0.5))
    with pytest.raises(cm.InputError, match="periodic"):
        cm.invariant_measure(cm.spike_map(cm.models.two_square_waves()))
    with pytest.raises(cm.InputError, match="between 0 and 1"):
        cm.invariant_measure(LEAKY).quantile(2)


def test_rounding_does_not_give_the_tent_map_an_atom():
    tent = cm.circle_map("floor(x) + 1 + s*min(x - floor(x), 1 - x + floor(x))", params={"s": 2})
    for analysis in (cm.invariant_measure, cm.lyapunov_exponent):
        with pytest.raises(cm.UndecidedError, match="unstable cycle"):
            analysis(tent)
    assert cm.invariant_measure(tent, t0=0.25).atoms.tolist() == [0]  # 1/4, 1/2, 1: truly so
    assert cm.invariant_measure(tent.at(s=1.999999)).cdf(0.3) == pytest.approx(0.3, abs=5e-3)
