import math
import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import xarray
from scipy import optimize

import circlemaps as cm

SQUARE = cm.Model(
    "dV/dt = -V + I - A*square(2*pi*t/T)",
    reset="r",
    params={"I": 1.5, "A": 0.4, "T": 1.15, "D": 1e-4, "r": 0},
    noise="sqrt(D)",
)


@pytest.mark.slow
def test_each_cell_of_a_density_is_what_simulate_gives():
    over = {"T": [0.56, 1.15, 1.3], "D": [0, 0.01]}
    options = {"duration": 6, "trials": 2100, "dt": 0.05, "seed": 1, "initial": "random"}
    found = cm.spike_density(SQUARE, over, bin=0.07, transient=2.1, workers=3, **options)
    for period in over["T"]:
        for variance in over["D"]:
            trains = cm.simulate(SQUARE.at(T=period, D=variance), **options)
            cell = found.sel(T=period, D=variance)
            np.testing.assert_allclose(cell.density, cm.psth(trains, 0.07).rate)
            assert cell.precision == pytest.approx(cm.precision(trains, 0.07, start=2.1))
            assert cell.rate == pytest.approx(trains.between(2.1).rate)


def test_a_sweep_records_a_status_and_saves(tmp_path):
    found = cm.spike_density(SQUARE, {"I": [0.2, 2], "r": [0, 1.5]}, 5, 3, bin=0.5, seed=1)
    few, bad = cm.TrialStatus.TOO_FEW_SPIKES, cm.TrialStatus.BAD_RESET
    assert found.status.values.tolist() == [[few, bad], [0, bad]]
    assert found.rate[0, 0] == 0
    np.testing.assert_array_equal(found.precision.isnull(), found.status != 0)
    found.to_netcdf(tmp_path / "density.nc")
    xarray.testing.assert_identical(xarray.load_dataset(tmp_path / "density.nc"), found)


@pytest.mark.parametrize("pool", ["threads", pytest.param("processes", marks=pytest.mark.slow)])
def test_an_executor_changes_nothing(pool):
    def run(**options):
        return cm.spike_density(SQUARE, {"I": [1.5, 2]}, 5, 3000, bin=0.5, seed=1, **options)

    context = multiprocessing.get_context("spawn")
    with (
        ThreadPoolExecutor(2) if pool == "threads" else ProcessPoolExecutor(2, context) as executor
    ):
        xarray.testing.assert_identical(run(executor=executor), run())


def test_noise_narrows_the_tongue_from_its_edges():
    over = {"D": [0, 1e-4], "T": [0.56, 1.15, 1.29, 1.35]}  # 1:1 is from 0.9845 to 1.3006
    found = cm.noisy_atlas(SQUARE, over, 4000, seed=1)
    assert found.cycles.values.tolist() == [[2, 1, 1, 0], [2, 1, 0, 0]]
    assert found.interval[0, 0] == pytest.approx(1.12)
    assert found.winding[1, 2] > 1  # by extra spikes


def test_weak_jitter_is_that_of_the_linearised_map():
    variances = np.geomspace(1e-8, 1e-2, 13)
    found = cm.noisy_tongues(SQUARE, {"T": [1.15, 1.29]}, variances, 1000, trials=8, seed=1)
    # A spike is moved by the voltage's spread over its slope, 0.9, and passes on this much of it:
    multiplier = 1.9 / 0.9 * math.exp(-1.15)
    each = math.sqrt(1e-8 / 2 * (1 - math.exp(-2.3))) / 0.9 / 1.15
    assert found.jitter[0, 0] == pytest.approx(each / math.sqrt(1 - multiplier**2), rel=0.03)
    np.testing.assert_allclose(found.exponent[0], 0.5, atol=0.005)
    assert found.spikes.values[:, [0, 8]].tolist() == [[1, 1], [1, 0]]


def test_the_one_deviate_map_solves_tiesingas_equation():
    def gap(t, t0, chi):  # the flow, from the superposition of the square wave's steps
        edges = np.arange(1, 40) * 0.575
        steps = 0.8 * (-1.0) ** np.arange(39)
        level = 1.1 + steps[edges <= t0].sum()
        later = steps * (edges > t0) * -np.expm1(np.minimum(edges - np.asarray(t)[..., None], 0))
        spread = np.sqrt(0.02 / 2 * -np.expm1(2 * (t0 - t)))
        return level * -np.expm1(t0 - t) + later.sum(axis=-1) + chi * spread - 1

    step = cm.one_deviate_map(SQUARE.at(D=0.02))
    for t0 in (0, 0.4, 0.9, 3):
        for chi in (-4, -1, 0, 0.5, 3, 15):
            grid = t0 + np.linspace(0, 12, 4000)
            first = np.argmax(gap(grid, t0, chi) >= 0)
            root = optimize.brentq(gap, grid[first - 1], grid[first], (t0, chi), xtol=1e-14)
            assert step(t0, chi) == pytest.approx(root, abs=1e-11)
    assert step(0, -10) == math.inf
    with pytest.raises(cm.InputError, match="piecewise constant"):
        cm.one_deviate_map(cm.models.leaky())


def test_under_weak_noise_the_one_deviate_map_has_the_true_jitter():
    rough = cm.one_deviate_map(SQUARE).simulate(100, 200, seed=1)
    true = cm.simulate(SQUARE, 100, 200, seed=1)
    jitters = [cm.phase_jitter(trains, 1.15, start=20) for trains in (rough, true)]
    assert jitters[0] == pytest.approx(jitters[1], rel=0.04)


@pytest.mark.parametrize(("current", "case", "patterns"), [(105e-12, 3, 1), (85e-12, 2, 3)])
@pytest.mark.parametrize("duration", [None, 20])
def test_the_cases_of_locked_neurons(current, case, patterns, duration):
    found = cm.reliability_case(cm.models.leaky_si(I0=current), duration)
    assert (found.case, found.patterns) == (case, patterns)


@pytest.mark.slow
def test_the_cases_of_other_drives():
    family = cm.StimulusFamily(cm.uniform_filtered_noise(300, 0.3, 0.1, seed=1), 2, (0, 2))
    model = family.model("dV/dt = -g*V + I(t)", params={"g": 1})
    assert cm.reliability_case(model.at(p=1), 300).case == 3
    assert cm.reliability_case(model.at(p=1), 3).case is None
    assert cm.reliability_case(model.at(p=0), 300).case == 1
    assert cm.reliability_case(model.at(p=1.5, g=0), 300).case == 1
    assert cm.reliability_case(cm.models.leaky(a=4, b=1)).case == 1
    with pytest.raises(cm.InputError, match="duration"):
        cm.reliability_case(model)


@pytest.mark.slow
def test_a_locking_that_slips_whole_cycles_does_not_survive():
    # Most spikes fall in the high half of the wave however often they slip, so the jitter is low.
    model = cm.Model("dV/dt = -V + 1.5 - 0.4*square(2*pi*f*t)", params={"f": 1.8}, noise=0.1)
    options = {"dt": 0.1, "seed": 1}
    found = cm.noisy_tongues(model, {"f": [1.8]}, [1e-8, 1e-6, 1e-2], 2000, fitted=2, **options)
    intervals = cm.simulate(model, 2000, **options).between(400).intervals
    slips = np.mean(abs(intervals * 1.8 - 2) > 0.5)
    assert slips > 0.02
    assert found.slips.values[0] == pytest.approx([0, 0, slips])
    assert found.jitter[0, 2] < 1.1 * 100 * found.jitter[0, 1]
    assert found.cycles.values.tolist() == [[2, 2, 0]]
