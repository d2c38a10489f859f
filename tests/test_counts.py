"""Whole floats are counts, and absurd counts and times are refused at once, in every call."""

from decimal import Decimal
from fractions import Fraction

import mpmath
import numpy as np
import pytest
import sympy as sp

import circlemaps as cm
from circlemaps.cli import main
from circlemaps.support.arguments import whole_number

LOCKED = cm.spike_map(cm.models.leaky())
PERFECT = cm.spike_map(cm.models.perfect())
NOISY = cm.Model("dV/dt = -V + a + 2*sin(2*pi*t)", params={"a": 2.5}, noise=0.1)
OVER = {"a": [2.4, 2.5]}
TRAIN = np.cumsum(1.618 + 0.05 * np.sin(np.arange(200)))

COUNTS = {
    "orbit": (lambda n: LOCKED.orbit(0, n), 1000),
    "precise orbit": (lambda n: LOCKED.orbit(0, n, digits=20), 3),
    "range": (lambda n: LOCKED.range(n=n), 2),
    "max_spikes": (lambda n: cm.rotation_number(LOCKED, max_spikes=n), 10**6),
    "rate": (lambda n: cm.firing_rate(LOCKED, max_spikes=n), 10**6),
    "exponent": (lambda n: cm.lyapunov_exponent(LOCKED, max_spikes=n), 10**6),
    "max_period": (lambda n: cm.periodic_orbits(LOCKED, max_period=n), 3),
    "return spikes": (lambda n: cm.phase_return_map(LOCKED, spikes=n).current, 100),
    "transient": (lambda n: cm.interval_return_map(LOCKED, transient=n).current, 100),
    "bins": (lambda n: cm.invariant_measure(PERFECT).histogram(n), 10),
    "interval bins": (lambda n: cm.interval_distribution(LOCKED).histogram(n), 10),
    "rate atlas": (lambda n: cm.rate_atlas(LOCKED, OVER, spikes=n).rate.values, 1000),
    "workers": (lambda n: cm.atlas(LOCKED, OVER, workers=n).spikes.values, 1),
    "diagram": (lambda n: cm.orbit_diagram(LOCKED, OVER, spikes=n, bins=4).density.values, 100),
    "diagram transient": (lambda n: cm.orbit_diagram(LOCKED, OVER, transient=n).status.values, 9),
    "trials": (lambda n: list(cm.simulate(NOISY, 2, trials=n, seed=1)), 3),
    "seed": (lambda n: list(cm.simulate(NOISY, 2, trials=1, seed=n)), 100),
    "steps": (lambda n: cm.perturbed_map(LOCKED, 0.01).image([(0, 0.1)], n), 2),
    "cells": (lambda n: cm.transition_graph(LOCKED, 0.01, cells=n).size(), 50),
    "lag": (lambda n: cm.train_return_map(TRAIN, 1, lag=n).current, 2),
    "after": (lambda n: cm.perturbation_graph(TRAIN, TRAIN, [20], after=n).shifts, 2),
    "harmonics": (lambda n: cm.fit_circle_map(TRAIN, 1, harmonics=n, tolerance=1)(0.5), 2),
    "locking": (lambda n: cm.Locking(n, n - 1), 3),
}
DIGITS = {
    "call": lambda n: LOCKED(0, digits=n),
    "derivative": lambda n: LOCKED.derivative(0, digits=n),
    "enclose": lambda n: LOCKED.enclose(0, n),
    "range": lambda n: LOCKED.range(n),
    "jumps": lambda n: LOCKED.jumps(digits=n),
    "inverse": lambda n: LOCKED.inverse(LOCKED(0.25), digits=n),
    "restricted": lambda n: LOCKED.restricted(0.25, digits=n),
    "periodic_solution": lambda n: LOCKED.periodic_solution(0, digits=n),
    "attractors": lambda n: [a.basin for a in cm.attractors(LOCKED, digits=n)],
    "periodic_orbits": lambda n: cm.periodic_orbits(LOCKED, digits=n)[0].multiplier,
    "firing_rate": lambda n: cm.firing_rate(LOCKED, digits=n),
    "lyapunov_exponent": lambda n: cm.lyapunov_exponent(LOCKED, digits=n),
    "invariant_measure": lambda n: cm.invariant_measure(LOCKED, digits=n).atoms,
    "interval_distribution": lambda n: cm.interval_distribution(LOCKED, digits=n).mean,
    "conjugacy": lambda n: cm.conjugacy(PERFECT, n)(0.25),
    "check_conjugacy": lambda n: cm.check_conjugacy(PERFECT, "x", digits=n),
    "is_rational_rotation": lambda n: cm.is_rational_rotation(PERFECT, digits=n),
    "enclose_lyapunov_exponent": lambda n: cm.enclose_lyapunov_exponent(LOCKED, digits=n),
    "locking_interval": lambda n: cm.locking_interval(
        LOCKED.at(b=0.3), "1:1", {"a": (1.4, 1.8)}, digits=n
    ),
}


@pytest.mark.parametrize(
    "value",
    [1e6, np.float32(1e6), np.array(1e6), Decimal("1e6"), Fraction(10**6), mpmath.mpf(1e6),
     sp.Float(1e6), sp.Integer(10**6)],
)  # fmt: skip
def test_every_kind_of_whole_number_becomes_an_int(value):
    found = whole_number(value, "n", 1)
    assert (found, type(found)) == (1_000_000, int)


@pytest.mark.parametrize(
    "value", [2.5, True, np.True_, np.nan, np.inf, "3", None, 0.0, 3 + 0j, [3]]
)
def test_other_things_are_no_counts(value):
    with pytest.raises(cm.InputError, match="n must be a whole number, at least 1"):
        whole_number(value, "n", 1)


@pytest.mark.parametrize("name", [*COUNTS, *(f"digits of {name}" for name in DIGITS)])
def test_a_whole_float_gives_what_the_int_does(name):
    call, n = COUNTS.get(name) or (DIGITS[name.removeprefix("digits of ")], 18)
    assert repr(call(float(n))) == repr(call(n))
    for bad in (n + 0.5, True):
        with pytest.raises(cm.InputError, match="whole number"):
            call(bad)


@pytest.mark.parametrize(
    "name",
    ["orbit", "precise orbit", "return spikes", "transient", "bins", "interval bins", "diagram",
     "diagram transient", "trials", "cells", "lag", "after", "harmonics"],
)  # fmt: skip
@pytest.mark.parametrize("n", [1e13, 1e300])
def test_absurd_counts_are_refused(name, n):
    with pytest.raises(cm.Error):
        COUNTS[name][0](n)


@pytest.mark.slow
@pytest.mark.parametrize(
    "equation",
    [
        "dV/dt = -V + 2.5 + 2*sin(2*pi*t)",
        "dV/dt = -V + 2",
        "dV/dt = -V + 2 + sin(t) + sin(sqrt(2)*t)",
        "dV/dt = -V + square(2*pi*t)/2",  # silent, so the work is in segments and not in spikes
    ],
)
def test_the_voltage_at_an_absurd_time_is_refused(equation):
    with pytest.raises(cm.BudgetError):
        cm.spike_map(equation).voltage(1e12)


@pytest.mark.slow
def test_a_late_voltage_is_given_where_it_takes_little_work():
    assert cm.spike_map("dV/dt = -V + 1/2").voltage(1e12) == 0.5
    assert cm.spike_map("dV/dt = -V + 1/2 + 9*exp(-t/10)").voltage(1e12) == 0.5
    assert cm.spike_map("dV/dt = 2").voltage(1e6 + 0.25) == pytest.approx(0.5, abs=1e-6)


def test_the_command_line_takes_whole_floats(capsys, tmp_path):
    assert main(["spikes", "leaky", "--count", "3", "--digits", "20"]) == 0
    plain = capsys.readouterr().out
    assert main(["spikes", "leaky", "--count", "3.0", "--digits", "2e1"]) == 0
    assert capsys.readouterr().out == plain
    assert main(["spikes", "leaky", "--count", "2.5"]) == 2
    assert "--count" in capsys.readouterr().err
    out = str(tmp_path / "atlas.png")
    assert main(["atlas", "leaky", "--over", "a=2:3:1e1", "--out", out]) == 0
    assert main(["atlas", "leaky", "--over", "a=2:3:2.5", "--out", out]) == 2
