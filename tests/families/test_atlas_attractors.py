"""The cells of an atlas in which the map is not monotone."""

import math
from collections import Counter
from fractions import Fraction

import numpy as np
import pytest
import xarray
from scipy.integrate import solve_ivp

import circlemaps as cm
from circlemaps import Behaviour, CellStatus

TURN = 2 * np.pi


def sine(x, omega, k):
    return x + omega - k / TURN * np.sin(TURN * x)


def said(atlas):
    """Each cell's behaviour, locking and number of attractors."""
    columns = (atlas[k].values.ravel() for k in ("behaviour", "spikes", "cycles", "attractors"))
    return [(Behaviour(b).name, f"{p}:{q}", n) for b, p, q, n in zip(*columns, strict=True)]


SINE_MAPS = {
    "compiled": cm.models.sine_circle_map,
    "numpy": lambda: cm.circle_map(
        "x + omega - k/(2*pi)*sin(2*pi*x)", {"omega": 0, "k": 0}, engine="numpy"
    ),
    "Python": lambda: cm.circle_map(sine, {"omega": 0, "k": 0}),
}


@pytest.mark.parametrize(
    "kind", ["compiled", *(pytest.param(x, marks=pytest.mark.slow) for x in ("numpy", "Python"))]
)
def test_the_sine_circle_map_doubles_splits_and_turns_chaotic(kind):
    """At omega = 0 the fixed point has the slope 1 - k. Its 2-cycle splits in two at k = π."""
    phi = SINE_MAPS[kind]()
    atlas = cm.atlas(phi.at(omega=0), {"k": [1.99, 2.01, 2.5, 3.13, 3.15, 3.3, 3.9]})
    assert said(atlas)[:-1] == [
        ("LOCKED", "1:0", 1), *3 * [("LOCKED", "2:0", 1)], *2 * [("LOCKED", "2:0", 2)]
    ]  # fmt: skip
    assert said(atlas)[-1][:2] == ("CHAOTIC", "0:0")
    assert (atlas.status == CellStatus.NOT_MONOTONE).all()
    assert (atlas.rotation == 0).all()
    atlas = cm.atlas(phi.at(omega=0.5), {"k": [1.3, 2.2]})
    assert said(atlas) == [("LOCKED", "2:1", 1), ("CHAOTIC", "0:0", 1)]
    assert atlas.rotation[0] == 0.5


def test_a_multiplier_of_minus_one_is_no_locking():
    atlas = cm.atlas(cm.models.sine_circle_map(omega=0), {"k": [2]})
    assert atlas.behaviour.item() in (Behaviour.UNDECIDED, Behaviour.NEUTRAL)
    assert (atlas.rotation.item(), atlas.spikes.item()) == (0, 0)


def test_behaviours_where_order_is_kept():
    leaky = cm.atlas(cm.models.leaky(), {"a": [0.5, 2, 4]})
    assert said(leaky) == [("SILENT", "0:0", 0), ("LOCKED", "3:2", 1), ("QUASIPERIODIC", "0:0", 1)]
    rotation = cm.atlas(cm.models.sine_circle_map(k=0), {"omega": [0.5]})
    assert said(rotation) == [("NEUTRAL", "0:0", 0)]


@pytest.mark.slow
def test_the_exponential_neuron_is_locked_beyond_the_loss_of_order():
    phi = cm.spike_map(cm.models.exponential(a=2.1, b=2.5))
    atlas = cm.atlas(phi, {"a": [0.5, 2.1]})
    assert said(atlas) == [("SILENT", "0:0", 0), ("LOCKED", "1:1", 1)]
    assert (atlas.status[1], atlas.rotation[1]) == (CellStatus.NOT_MONOTONE, 1)
    assert repr(cm.rotation_number(phi)) == "RotationNumber(1, locked 1:1)"
    (orbit,) = (x for x in cm.periodic_orbits(phi, max_period=1) if abs(x.multiplier) < 1)
    assert (orbit.phases[0], orbit.multiplier) == pytest.approx((0.36968286, 0.544606), abs=1e-6)


def test_orbits_of_two_rotation_numbers_leave_it_blank():
    phi = cm.spike_map(cm.models.modulated_reset(I=1.2, K=0.6))
    cell = cm.atlas(phi, {"K": [0.6]}).isel(K=0)
    assert cell.lower <= 3 / 2 < 2 <= cell.upper  # it has a 2:3 and a 1:2 orbit
    assert np.isnan(cell.rotation)
    assert cell.behaviour in (Behaviour.LOCKED, Behaviour.CHAOTIC)
    with pytest.raises(cm.NotMonotoneError):
        cm.rotation_number(phi)


def test_one_rotation_number_for_chaotic_orbits():
    found = cm.rotation_number(cm.models.sine_circle_map(omega=0, k=3.9))
    assert (found.lower, found.upper, found.locking) == (0, 0, None)


@pytest.mark.slow
def test_a_narrow_fold_is_not_overlooked():
    """The pulse carries some phases a whole period on, and a fixed point lies on its flank."""
    f = cm.circle_map("x + 0.05*sin(2*pi*x) + 1.5*exp(-1e9*sin(pi*(x - 0.3))**2)")
    with pytest.raises(cm.NotMonotoneError):
        cm.rotation_number(f)
    assert cm.rotation_interval(f).upper == 1


@pytest.mark.slow
def test_copies_shifted_by_whole_cycles_count_once():
    """x + 1/2 goes on by half a period, and 3/2 by one more: both cycles are {0, 1/2}."""
    f = cm.circle_map("x + w - 0.12*sin(4*pi*x)", {"w": 0})
    assert said(cm.atlas(f, {"w": [0, 0.5, 1.5]})) == [
        ("LOCKED", "1:0", 2), ("LOCKED", "2:1", 1), ("LOCKED", "2:3", 1)
    ]  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize(
    "lift",
    [
        "floor(x) + c + frac(x)/2 + 0.3*UnitStep(0.1 - frac(x))",
        lambda x, c: x // 1 + c + x % 1 / 2 + 0.3 * (x % 1 <= 0.1),
    ],
    ids=["formula", "Python"],
)
def test_a_fixed_point_on_a_jump_is_no_locking(lift):
    """It is at 2c. For c = 1/2 orbits tend to the jump at 1, and only rounding takes them over."""
    atlas = cm.atlas(cm.circle_map(lift, {"c": 0}), {"c": [0.4, 0.5]})
    assert said(atlas) == [("LOCKED", "1:0", 1), ("UNDECIDED", "0:0", 0)]


@pytest.mark.slow
def test_pieces_that_are_exchanged_neither_lock_nor_spread():
    swap = "(2*UnitStep(0.25 - frac(x)) - UnitStep(0.5 - frac(x)))/4"  # of the first two quarters
    f = cm.circle_map(f"x + w + {swap}", {"w": 0})
    atlas = cm.atlas(f, {"w": [0.125, math.sqrt(2) - 1]})
    assert [x[0] for x in said(atlas)] == ["NEUTRAL", "QUASIPERIODIC"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "over"),
    [
        (cm.models.exponential, {"a": np.linspace(0.7, 2, 24), "b": np.linspace(1, 3, 24)}),
        (cm.models.modulated_reset, {"I": np.linspace(1.1, 3, 24), "K": np.linspace(0, 0.9, 24)}),
    ],
)
def test_tiles_change_nothing_and_few_cells_are_undecided(model, over, tmp_path):
    whole = cm.atlas(model(), over, workers=1)
    xarray.testing.assert_equal(whole, cm.atlas(model(), over, workers=2, store=tmp_path))
    assert (whole.behaviour == Behaviour.UNDECIDED).mean() < 0.02
    assert (whole.behaviour == Behaviour.CHAOTIC).any()


@pytest.mark.slow
def test_lockings_of_the_exponential_neuron_agree_with_scipy():
    def next_spike(t, a):
        def rate(s, v):
            return -v + 0.2 * np.exp((np.minimum(v, 3) - 1) / 0.2) + a + 2.8 * np.sin(TURN * s)

        def fires(s, v):
            return v[0] - 2

        fires.terminal = True
        run = solve_ivp(rate, (t, t + 50), [0.0], "DOP853", rtol=1e-9, atol=1e-10, events=fires)
        return run.t_events[0][0]

    atlas = cm.atlas(cm.models.exponential(b=2.8), {"a": np.linspace(0.9, 1.7, 33)})
    short = atlas.where(
        (atlas.spikes > 0) & (atlas.spikes <= 3) & (atlas.attractors == 1), drop=True
    )
    assert len(set(said(short))) >= 4
    for a, spikes, cycles in list(
        zip(short.a.values, short.spikes.values, short.cycles.values, strict=True)
    )[::2]:
        times = [0.5]
        for _ in range(40):
            times.append(next_spike(times[-1], a))
        assert times[-1] - times[-1 - int(spikes)] == pytest.approx(cycles, abs=5e-3)


# --- Random maps, against plain iteration.


def harmonics(rng):
    """A lift of two harmonics, which may fold up to six times: its text, its step and its box."""
    c, n, shift = round(rng.uniform(0, 0.6), 3), rng.integers(2, 4), round(rng.uniform(), 3)

    def step(x, u, v):
        first, second = TURN * x, TURN * (n * x + shift)
        image = x + u - v * (np.sin(first) + c / n * np.sin(second)) / TURN
        return image, 1 - v * (np.cos(first) + c * np.cos(second))

    text = f"x + u - v*(sin(2*pi*x) + {c}/{n}*sin(2*pi*({n}*x + {shift})))/(2*pi)"
    return cm.circle_map(text, {"u": 0, "v": 0}), step, (0, 1), (0.8, 3)


def moving_reset(rng):
    """A leaky neuron, with a period that is not 1. Its spikes have a closed form."""
    period = round(rng.uniform(0.4, 2), 2)

    def step(x, u, v):
        room = u - v * np.sin(TURN * x)
        return x + np.log(room / (u - 1)) / period, 1 - v * TURN * np.cos(TURN * x) / room / period

    model = cm.Model("dV/dt = -V + u", reset=f"v*sin(2*pi*t/{period})", params={"u": 2, "v": 0})
    return cm.spike_map(model), step, (1.1, 3), (0.2, 0.9)


def taylor_reset(rng):
    """A quadratic neuron, whose spikes have a closed form that the engines do not know."""
    period = round(rng.uniform(0.3, 0.8), 2)

    def step(x, u, v):
        reset, root = v * np.sin(TURN * x), np.sqrt(u)
        wait = (np.arctan(1 / root) - np.arctan(reset / root)) / root
        return x + wait / period, 1 - v * TURN * np.cos(TURN * x) / (u + reset**2) / period

    model = cm.Model("dV/dt = V**2 + u", reset=f"v*sin(2*pi*t/{period})", params={"u": 2, "v": 0})
    return cm.spike_map(model), step, (1, 4), (0.2, 0.9)


def with_a_jump(rng):
    drop = round(rng.uniform(-0.4, 0.4), 3)

    def step(x, u, v):
        return sine(x, u, v) + drop * (x % 1), 1 - v * np.cos(TURN * x) + drop

    text = f"x + u - v/(2*pi)*sin(2*pi*x) + {drop}*frac(x)"
    return cm.circle_map(text, {"u": 0, "v": 0}), step, (0, 1), (0.5, 2.5)


def iterated(step, u, v, starts, transient=2000, length=512):
    """For each cell and start: the period or 0, the cycles in it, the least phase, the exponent."""
    x = np.broadcast_to((np.arange(starts) + 0.37) / starts, (len(u), starts))
    for _ in range(transient):
        x = step(x % 1, u[:, None], v[:, None])[0]
    x = first = x % 1
    spikes, cycles, growth, least = (np.zeros(x.shape) + k for k in (0, 0, 0, 1))
    for n in range(1, length + 1):
        x, slope = step(x, u[:, None], v[:, None])
        closes = (abs(x - first - np.rint(x - first)) < 1e-9) & (spikes == 0)
        spikes[closes], cycles[closes] = n, np.rint(x - first)[closes]
        growth, least = growth + np.log(abs(slope)), np.minimum(least, x % 1)
    return spikes, cycles, least, growth / length, (x - first) / length


def disagreements(family, seed, side, starts=12):
    """How often the methods agree and disagree, on a random grid of a random map."""
    rng, tally = np.random.default_rng(seed), Counter()
    phi, step, *box = family(rng)
    over = {name: np.sort(rng.uniform(*ends, side)) for name, ends in zip("uv", box, strict=True)}
    cells = cm.atlas(phi, over).to_dataframe().reset_index()
    cells = cells[cells.status == CellStatus.NOT_MONOTONE]
    runs = iterated(step, cells.u.values, cells.v.values, starts)
    for cell, spikes, cycles, least, exponent, mean in zip(cells.itertuples(), *runs, strict=True):
        closes = spikes > 0
        lockings = set(zip(spikes[closes], cycles[closes], strict=True))
        slack = np.where(closes, 0, 2 / 512)
        mean = np.where(closes, cycles / np.maximum(spikes, 1), mean)
        tally["cells"] += 1
        tally["outside the bounds"] += any(
            (mean < cell.lower - slack) | (mean > cell.upper + slack)
        )
        tally["undecided"] += cell.behaviour == Behaviour.UNDECIDED
        if cell.behaviour == Behaviour.LOCKED and closes.all():
            tally["locked"] += 1
            # A weakly attracting orbit of negative multiplier closes first after two turns.
            is_weak = exponent.max() > -0.01
            count = 1 + (np.diff(np.sort(least)) > 1e-6).sum()
            is_other = (cell.spikes, cell.cycles) not in lockings
            tally["other locking"] += is_other and not is_weak and cell.attractors <= count
            tally["missed attractor"] += cell.attractors < count and not is_weak
            tally["extra attractor"] += cell.attractors > count
        elif cell.behaviour == Behaviour.CHAOTIC:
            tally["chaotic"] += 1
            tally["false chaos"] += exponent.max() < -0.01
            tally["missed cycle"] += closes.any() and not closes.all()
        elif cell.behaviour == Behaviour.QUASIPERIODIC:
            tally["false drift"] += abs(exponent).max() > 0.03
    for cell in cells.iloc[:: max(len(cells) // 6, 1)].itertuples():
        one = phi.at(u=cell.u, v=cell.v)
        span = cm.rotation_interval(one, 1e-6)
        tally["single calls"] += 1
        is_near = (
            -1e-6 <= span.lower - cell.lower <= 1e-4 and -1e-6 <= cell.upper - span.upper <= 1e-4
        )
        tally["other bounds"] += not is_near
        if span.lower == span.upper and cell.attractors == 1 and cell.spikes:
            found = cm.rotation_number(one)
            is_same = found.lower == Fraction(cell.cycles, cell.spikes)
            tally["other number"] += not is_same or found.locking != f"{cell.spikes}:{cell.cycles}"
    return tally


@pytest.mark.slow
@pytest.mark.parametrize("family", [harmonics, moving_reset, taylor_reset, with_a_jump])
def test_random_cells_agree_with_plain_iteration_and_single_calls(family):
    tally = disagreements(family, seed=1, side=30)
    assert tally["locked"] > 200
    assert tally["chaotic"] > 20
    for fault in ("outside the bounds", "other locking", "other bounds", "other number"):
        assert tally[fault] == 0
    # Both methods follow a few orbits for a finite time, so either can miss a small basin.
    rare = ("missed attractor", "missed cycle", "false chaos", "false drift")
    assert sum(tally[fault] for fault in rare) <= 0.005 * tally["cells"]
    assert tally["extra attractor"] + tally["undecided"] <= 0.02 * tally["cells"]
