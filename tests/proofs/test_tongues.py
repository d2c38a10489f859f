import json
from fractions import Fraction
from functools import cache

import pytest

import circlemaps as cm

SINE = cm.models.sine_circle_map()


@cache
def half():
    return cm.locking_interval(SINE, "2:1", {"omega": (0, 1)}, prove=True)


def encloses(found, *edges, width):
    pairs = zip(found.enclosures, map(Fraction, edges), strict=True)
    return all(low < edge < high < low + Fraction(width) for (low, high), edge in pairs)


def test_the_edges_are_enclosed_and_the_certificate_is_checked(tmp_path):
    assert encloses(half(), "0.46301722338218516", "0.53698277661781484", width="1e-11")
    half().certificate.save(tmp_path / "half.json")
    statement = cm.verify(tmp_path / "half.json")
    assert statement.kind == "locking interval"
    assert "every orbit has the rotation number 1/2" in statement.text


@pytest.mark.slow
def test_a_saddle_node_and_a_grazing():
    found = cm.locking_interval(cm.spike_map(cm.models.leaky()), "1:1", {"a": (1, 3)}, prove=True)
    assert encloses(found, "1.267623255914146738", "1.758558720550062912", width="1e-11")


@pytest.mark.slow
def test_enclosures_to_thirty_digits():
    found = cm.locking_interval(cm.spike_map(cm.models.leaky()), "2:3", {"a": (1, 3)}, 29, True)
    edges = "1.062433152024588905360688396997", "1.142612067588753594244850080205"
    assert encloses(found, *edges, width="1e-28")


@pytest.mark.slow
def test_corners_over_the_period():
    phi = cm.spike_map(cm.models.square_wave())
    found = cm.locking_interval(phi, "1:1", {"T": (0.5, 3)}, prove=True)
    assert encloses(found, "0.98448202885720389", "1.30056263826076153", width="1e-11")


def test_no_edge_is_claimed_at_a_cut_and_no_rotation_number_without_order():
    found = cm.locking_interval(SINE.at(k=2.5), "1:0", {"omega": (0, 1)}, prove=True)
    claim = found.certificate.statement.claim
    assert (found.enclosures[0], claim["locked"][0], claim["for all orbits"]) == (None, "0", False)
    assert "below" not in claim


def test_a_tip_is_not_proved():
    with pytest.raises(cm.UndecidedError, match="no width"):
        cm.locking_interval(SINE.at(k=0), "2:1", {"omega": (0, 1)}, prove=True)


def widen(document):
    ends = document["statement"]["locked"]
    ends[1] = document["witness"]["pieces"][-1]["up to"] = "0.53698277661782"
    document["model"]["parameters"]["omega"] = ends


def narrow(document):
    ends = document["statement"]["locked"]
    ends[1], document["statement"]["above"] = "0.5369827766", "0.53698277661781"
    document["model"]["parameters"]["omega"] = ends


@pytest.mark.parametrize(
    "change",
    [
        widen,
        narrow,
        lambda d: d["witness"]["pieces"].pop(),
        lambda d: d["witness"]["cuts below"].pop(),
        lambda d: d["statement"].update(locking="3:1"),
        lambda d: d["statement"].update(locked=["0.4630172233822", "0.5"]),
        lambda d: d["model"]["parameters"].update(k="0.999999"),
    ],
)
def test_a_false_certificate_is_refused(change, tmp_path):
    document = json.loads(half().certificate.json)
    change(document)
    (tmp_path / "false.json").write_text(json.dumps(document))
    with pytest.raises(cm.CertificateError):
        cm.verify(tmp_path / "false.json")


@pytest.mark.slow
def test_a_tongue_that_is_too_thin_for_doubles():
    # The slope is 1/100, so a cycle of 8 spikes exists between two shifts that are 1e-14 apart.
    slope = Fraction(1, 100)
    phi = cm.circle_map("floor(x) + l*frac(x) + d", params={"l": slope, "d": 0.5})
    found = cm.locking_interval(phi, "8:1", {"d": (0.9, 0.995)}, prove=True)
    total = sum(slope**k for k in range(8))
    edges = 1 / total, (1 - slope**8 + slope**7) / total
    for (lower, upper), edge in zip(found.enclosures, edges, strict=True):
        assert lower < edge < upper
    assert (found.digits, found.lower) == (None, float(edges[0]))
