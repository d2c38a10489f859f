"""Proofs where the first proposal from doubles is wrong, or there is none."""

import json
import random
from fractions import Fraction

import mpmath
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import circlemaps as cm
from circlemaps.dynamics.rotation.proposals import Proposals
from circlemaps.proofs.provers import drafts

LEAKY = cm.spike_map(cm.models.leaky(a=2))
GRAZING = Fraction("1.758558720550062912408026530003")  # where the 1:1 tongue ends, at b = 2
SADDLE_NODE = Fraction("1.534823689226049471448671327918")  # where it begins, at b = 0.3


def exactly(x):
    return mpmath.mpf(x.numerator) / x.denominator


def stable_phase(a, b):
    """That of the leaky integrator's 1:1 orbit, from its closed form; None outside the tongue.

    With `P(t) = a + b·sin(2πt − lag)/gain`, the voltage is `P(t) − P(s)·exp(s − t)` after a spike
    at `s`. It is 1 a period later if `P(s) = 1/(1 − 1/e)`, and the orbit attracts where P rises.
    """
    gain, lag = mpmath.hypot(1, 2 * mpmath.pi), mpmath.atan(2 * mpmath.pi)
    level = 1 / (1 - mpmath.exp(-1))
    sine = (level - exactly(a)) * gain / exactly(b)
    if abs(sine) >= 1:
        return None
    phase, delays = (mpmath.asin(sine) + lag) / (2 * mpmath.pi), np.linspace(0, 0.9999, 10_000)
    forced = float(a) + float(b) / float(gain) * np.sin(
        2 * np.pi * (float(phase) + delays) - float(lag)
    )
    is_first_crossing = (forced - float(level) * np.exp(-delays)).max() < 1 - 1e-6
    return phase % 1 if is_first_crossing else None


def points_in_the_tongue(count, seed):
    """A third each of strong forcing, of weak, and of very weak."""
    rng, found = random.Random(seed), []
    while len(found) < count:
        kind = len(found) % 3
        b = (
            rng.uniform(0.3, 4)
            if kind == 0
            else 10 ** rng.uniform(*[(-3, -0.5), (-12, -3)][kind - 1])
        )
        a = Fraction(repr(1 / (1 - np.exp(-1).item()) + rng.uniform(-1, 1) * b / 6.36))
        if stable_phase(a, b := Fraction(repr(b))) is not None:
            found.append((a, b))
    return found


def assert_proved_one_to_one(a, b):
    found = cm.rotation_number(LEAKY.at(a=a, b=b), prove=True)
    assert found.locking == "1:1", (a, b)
    lower, upper = map(Fraction, json.loads(found.certificate.json)["witness"]["phase"])
    with mpmath.workdps(150):
        assert exactly(lower) < stable_phase(a, b) < exactly(upper), (a, b)


@pytest.mark.slow
@pytest.mark.parametrize("count", [9, pytest.param(300, marks=pytest.mark.slow)])
def test_every_point_inside_the_tongue_is_proved(count):
    for a, b in points_in_the_tongue(count, seed=count):
        assert_proved_one_to_one(a, b)


def test_a_point_from_which_newton_was_led_to_the_unstable_orbit():
    assert_proved_one_to_one(Fraction("1.5972"), Fraction("0.104"))


@pytest.mark.slow
def test_forcing_that_doubles_cannot_see():
    level = Fraction("1.58197670686932642438500200510901155854686930")  # 1/(1 − 1/e)
    with mpmath.workdps(60):
        assert_proved_one_to_one(level + Fraction(1, 10**22), Fraction(1, 10**20))


def test_a_weakly_attracting_orbit_with_no_closed_form():
    found = cm.rotation_number(cm.spike_map(cm.models.quadratic(a=1.58, b=2.2)), prove=True)
    assert found.locking == "1:2"
    start = float(Fraction(json.loads(found.certificate.json)["witness"]["phase"][0]))
    run = solve_ivp(
        lambda t, v: v**2 + 1.58 + 2.2 * np.sin(2 * np.pi * t), (start, start + 3), [-5],
        "DOP853", events=lambda t, v: v[0] - 5, rtol=1e-11, atol=1e-11,
    )  # fmt: skip
    assert run.t_events[0][0] - start == pytest.approx(2, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("a", "locking"), [("1.75855872055006291240", "1:1"), ("1.75855872055006291241", "76:75")]
)
def test_either_side_of_a_grazing_edge(a, locking):
    phi = LEAKY.at(a=a)
    assert cm.rotation_number(phi, prove=True).locking == locking
    assert cm.prove_locking(phi, locking).status == "proved"
    orbits = cm.periodic_orbits(phi, prove=True)
    assert orbits.complete
    assert [orbit.locking for orbit in orbits] == [locking]
    lower, upper = (exponent := cm.enclose_lyapunov_exponent(phi)).per_spike
    assert exponent.locking == locking
    assert lower < upper < lower + Fraction(1, 10**16)


@pytest.mark.slow
@pytest.mark.parametrize("places", [10, 15, 20, 25])
def test_just_inside_and_outside_edges(places):
    offset = Fraction(1, 10**places)
    assert cm.rotation_number(LEAKY.at(a=GRAZING - offset), prove=True).locking == "1:1"
    beyond = cm.rotation_number(LEAKY.at(a=GRAZING + offset), prove=True).locking
    # Beyond a grazing the orbit has one spike more than it has cycles. mpmath follows it too.
    times = LEAKY.at(a=GRAZING + offset).orbit(0, 4 * beyond.spikes, digits=40)
    assert beyond.spikes == beyond.cycles + 1
    with mpmath.workdps(50):
        assert abs(times[-1] - times[-1 - beyond.spikes] - beyond.cycles) < 1e-8
    inside = LEAKY.at(a=SADDLE_NODE + offset, b=0.3)
    assert_proved_one_to_one(SADDLE_NODE + offset, Fraction(3, 10))
    orbits = cm.periodic_orbits(inside, prove=True)
    assert (orbits.complete, [orbit.stable for orbit in orbits]) == (True, [True, False])


@pytest.mark.slow
def test_a_failure_says_what_happened():
    outside = LEAKY.at(a=SADDLE_NODE - Fraction(1, 10**20), b=0.3)
    with pytest.raises(cm.UnprovedError, match="There is no 1:1 orbit") as caught:
        cm.rotation_number(outside, prove=True, max_spikes=50)
    assert "edge" not in str(caught.value)
    # The fixed points have the multipliers −3/2 and 7/2.
    verdict = cm.prove_locking(cm.models.sine_circle_map(omega=0, k=2.5), "1:0")
    assert (verdict.status, verdict.reason) == (
        "undecided", "There are 1:0 orbits, but all 2 of them repel.",
    )  # fmt: skip


@pytest.mark.parametrize(
    "proposal",
    [
        (Fraction(1), Fraction(1)),
        (Fraction(1, 2), Fraction(3, 4)),
        cm.UndecidedError("Rounding hides it."),
        cm.BudgetError("It ran out."),
        cm.NeverFiresError("It is silent."),
    ],
    ids=str,
)
def test_no_proposal_is_needed(monkeypatch, proposal):
    def rotation(*_):
        if isinstance(proposal, Exception):
            raise proposal
        return proposal

    monkeypatch.setattr(Proposals, "rotation", rotation)
    monkeypatch.setattr(Proposals, "starts", lambda *_: [])
    assert cm.rotation_number(LEAKY, prove=True).locking == "3:2"
    assert cm.enclose_lyapunov_exponent(LEAKY).locking == "3:2"
    assert cm.prove_locking(LEAKY, "3:2").status == "proved"


@pytest.mark.slow
@pytest.mark.parametrize("digits", [None, 40])
def test_the_proved_list_has_the_numbers_of_the_plain_one(digits):
    phi = cm.spike_map("dV/dt = (2.2 - V + 2*sin(pi*t))/2")
    plain, proved = (cm.periodic_orbits(phi, prove, digits=digits) for prove in (False, True))
    assert [orbit.locking for orbit in proved] == ["5:3"] * len(plain)
    for ours, theirs in zip(proved, plain, strict=True):
        for name in ("phases", "times", "multiplier"):
            error = np.max(abs(getattr(ours, name) - getattr(theirs, name)))
            assert error < (1e-38 if digits else 1e-11)


@pytest.mark.parametrize(
    "changes",
    [
        {"equations": "dV/dt = -V + b + a*sin(2*pi*t)"},
        {"threshold": "1 + 1e-30"},
        {"parameters": {"a": "2.5", "b": "2.000000000000000000001"}},
        {"period": "2"},
    ],
)
def test_a_proof_of_another_model_is_not_attached_to_a_map(monkeypatch, changes):
    write = drafts._model
    monkeypatch.setattr(drafts, "_model", lambda *args: write(*args) | changes)
    with pytest.raises(cm.InputError, match="reads"):
        cm.rotation_number(LEAKY.at(a=2.5), prove=True)


def test_a_verdict_is_read_from_the_checked_statement(monkeypatch):
    # A prover that hands back a true theorem about something else decides nothing.
    other = cm.prove_locking(LEAKY, "1:1").certificate
    monkeypatch.setattr("circlemaps.dynamics.rotation.verdicts._other_rotation", lambda *_: other)
    assert cm.prove_locking(LEAKY, "3:2").status == "undecided"
