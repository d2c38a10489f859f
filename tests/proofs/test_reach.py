import copy
import json
import pickle
from fractions import Fraction

import numpy as np
import pytest

import circlemaps as cm
from circlemaps.proofs.checker import check

LEAKY = cm.spike_map(cm.models.leaky(a=1.5, b=2))
STEPS = cm.Signal([2, 3, 0, 2, 3, 0.5, 4, 2], dt=0.5)
RECORDED = cm.spike_map("dV/dt = -V + I(t)", refractory=0.1, inputs={"I": STEPS})


@pytest.fixture(scope="module")
def documents(tmp_path_factory):
    results = {
        "cover": cm.reachable_set(LEAKY, epsilon=0.02, prove=True),
        "margin": cm.stability_margin(LEAKY, (0.33, 0.34), prove=True),
        "window": cm.reachable_set(RECORDED, (0, 3), 0.01, prove=True),
        "gap": cm.stability_margin(RECORDED, (1.2, "4/3"), (0, 3), prove=True),
    }
    path, found = tmp_path_factory.mktemp("reach") / "proof.json", {}
    for name, result in results.items():
        result.certificate.save(path)
        assert str(cm.verify(path)) == str(pickle.loads(pickle.dumps(result)).certificate)
        found[name] = json.loads(path.read_text(encoding="utf-8"))
    return found


@pytest.mark.slow
def test_the_reference_values_are_proved_closely(documents):
    ((lo, hi),) = np.array(documents["cover"]["statement"]["cover"], float)
    assert 0 < 0.226078620382 - lo < 2e-7
    assert 0 < hi - 0.308332458335 < 2e-7
    assert 0 < 0.0304957059495 - float(documents["margin"]["statement"]["epsilon"]) < 1e-7


def test_the_times_are_stated_exactly(documents):
    claim = documents["gap"]["statement"]
    assert claim["times"] == [["1.2", "4/3"]]
    assert 0.199 < float(claim["epsilon"]) < 0.2  # the current stops at t = 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("phi", "window", "epsilon"),
    [
        (LEAKY, None, 0),
        (LEAKY, (0.75, 4), 0.01),  # no voltage below the threshold can fire at the start
        (LEAKY.at(a=0.5), None, 0),
        (cm.spike_map(cm.models.square_wave(T=0.56)), None, 0.001),
        pytest.param(  # reached by a limit only
            cm.circle_map("floor(x) + frac(x)/2 + 1/2"), None, 0, marks=pytest.mark.slow
        ),
        (RECORDED, (0, 4), 0),
        (cm.spike_map("dV/dt = -V + 1.3", threshold="1 + 0.4*square(3*t)"), (0.1, 4), 0.01),
        pytest.param(
            cm.spike_map(cm.models.cubic_leak(a=1.3, b=2)), (0, 2), 0.01, marks=pytest.mark.slow
        ),
    ],
)
def test_a_cover_holds_the_set_and_little_more(phi, window, epsilon):
    cover, found = (cm.reachable_set(phi, window, epsilon, prove) for prove in (True, False))
    assert found <= cover.widened(1e-11)
    assert cover.measure - found.measure < 1e-4


def without(items, time):
    return [x for x in items if not Fraction(x[0]) <= time <= Fraction(x[1])]


@pytest.mark.parametrize(
    ("name", "part", "key", "change"),
    [
        ("cover", "statement", "cover", lambda x: [["0.2260787", x[0][1]]]),
        ("cover", "statement", "cover", lambda x: [[x[0][0], "0.3083324"]]),
        ("cover", "statement", "cover", lambda x: []),
        ("cover", "statement", "epsilon", lambda x: "0.020001"),
        ("cover", "statement", "epsilon", lambda x: "-0.02"),
        ("cover", "statement", "epsilon", lambda x: "1e999"),
        ("cover", "statement", "kind", lambda x: "unreachable set"),
        ("cover", "model", "parameters", lambda x: {**x, "a": "1.5001"}),
        ("cover", "model", "parameters", lambda x: {**x, "a": ["1.4", "1.5"]}),
        ("cover", "model", "period", lambda x: "1/2"),
        ("cover", "model", "period", None),
        ("cover", "witness", "cuts", lambda x: x[:-1]),
        ("cover", "witness", "cuts", lambda x: x[::-1]),
        ("cover", "witness", "cuts", lambda x: []),
        ("cover", "witness", "cuts", lambda x: ["0", "1"]),
        ("cover", "witness", "work", lambda x: 10),
        ("margin", "statement", "epsilon", lambda x: "0.0304958"),
        ("margin", "statement", "times", lambda x: [["0.3299", "0.34"]]),
        ("margin", "statement", "times", lambda x: [["-6.75", "-6.74"]]),
        ("margin", "statement", "times", lambda x: [["0.33", "5.34"]]),
        ("margin", "statement", "times", lambda x: []),
        ("window", "statement", "cover", lambda x: x[:-1]),
        ("window", "statement", "epsilon", lambda x: "0.0101"),
        ("window", "statement", "window", lambda x: ["0", "3.5"]),
        ("window", "statement", "window", lambda x: ["1.5", "3"]),
        ("window", "statement", "window", None),
        ("window", "model", "refractory", lambda x: "0.09"),
        ("window", "witness", "horizon", lambda x: "1.5"),
        ("window", "witness", "voltages", lambda x: without(x, 0)),
        ("window", "witness", "voltages", lambda x: [["0", "0"], ["1", "1"]]),
        ("window", "witness", "cells", lambda x: without(x, Fraction(1, 2))),
        ("window", "witness", "cells", lambda x: []),
        ("gap", "statement", "epsilon", lambda x: "0.2001"),
        ("gap", "statement", "times", lambda x: [["1.1", "1.3"]]),
    ],
)
def test_a_tampered_certificate_is_refused(documents, name, part, key, change):
    document = copy.deepcopy(documents[name])
    value = document[part].pop(key)
    if change:
        document[part][key] = change(value)
    with pytest.raises(cm.CertificateError):
        check(document)


def test_what_cannot_be_proved_says_why():
    with pytest.raises(cm.InputError, match="are reachable"):
        cm.stability_margin(LEAKY, (0.2, 0.3), prove=True)
    with pytest.raises(cm.InputError, match="rational time"):
        cm.reachable_set(LEAKY, ("sqrt(2)", 3), prove=True)
