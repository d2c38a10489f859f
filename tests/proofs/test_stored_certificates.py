"""Certificates that were once published always verify, and no edit of one escapes `cm.Error`."""

import json
import random
from fractions import Fraction
from pathlib import Path

import pytest

import circlemaps as cm
from circlemaps.proofs.checker import KINDS, VERSION

FIXTURES = Path(__file__).parents[1] / "fixtures"
STORED = sorted(FIXTURES.glob("certificates-*/*.json"))
VALUES = [
    *(None, True, 0, -1, 1, 2, 200, 3072, 10**6, 10**400, 0.5, float("nan"), [], {}, [[]], [{}]),
    *("", "0", "1", "-1", "1/3", "1e-999", "1e999", "-1e999", "9" * 1300, "1/" + "9" * 1300),
    *("1/0", "nan", "t", "V", "x", "a", "pi", "10**-5000", "exp(-exp(30))", "tan(pi/2 - 1e-90)"),
    *("1/t", "tan(t)", "floor(1e15*t)", "1:0", "1:-1", "99999:1", "2:2", "\ud800", "\0"),
    *(["0", "0"], ["0", "1"], ["1", "0"], ["-1e999", "1e999"], ["0", "1e-999"], ["0"] * 3),
    *("dV/dt = 1/V", "dV/dt = 0", "dV/dt = -1", "dV/dt = 1e300", "dV/dt = w; dw/dt = V"),
    "Piecewise((1, Piecewise((a, 2 < 1), (b, True)) < 1), (1/3, True))",
    *("leaky", "range", "above reset", "mean", "orbit", "conjugacy", *KINDS),
]
TRUE_ROTATIONS = {
    "rotation-conjugacy": "0.2877789932429960581707",
    "rotation-orbit": "0.2877789932429960581707",
    "rotation-periodic-orbit": "2/3",
    "rotation-mean": "5/6",
}


@pytest.mark.parametrize("path", STORED, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_stored_certificate_verifies(path):
    assert cm.verify(path).claim == json.loads(path.read_bytes())["statement"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_certificate_that_windows_has_saved_verifies(encoding, tmp_path):
    original = FIXTURES / "certificates-1" / "rotation-signal.json"
    (path := tmp_path / "saved.json").write_text(original.read_text(), encoding, newline="\r\n")
    assert cm.verify(path) == cm.verify(original)


def test_every_kind_is_stored_at_the_present_version():
    documents = [json.loads(path.read_bytes()) for path in STORED]
    assert {x["statement"]["kind"] for x in documents if x["version"] == VERSION} == set(KINDS)


def mutate(document, rng):
    part = document[rng.choice(["model", "statement", "witness"])]
    while True:
        key = rng.choice(list(part) if isinstance(part, dict) else range(len(part)))
        if not (part[key] and isinstance(part[key], dict | list) and rng.random() < 0.8):
            break
        part = part[key]
    old, choice = part[key], rng.random()
    if choice < 0.05:
        del part[key]
    elif choice < 0.4 and isinstance(old, str) and old:
        at = rng.randrange(len(old))
        part[key] = old[:at] + rng.choice([*"0123456789-+*/.e", ""]) + old[at + rng.randint(0, 1) :]
    elif key != "work":  # which says how long the checker may take
        part[key] = json.loads(json.dumps(rng.choice(VALUES)))


@pytest.mark.parametrize("path", STORED, ids=lambda path: path.stem)
def test_an_edited_certificate_gives_a_statement_or_an_error(path, tmp_path):
    rng, original, refusals = random.Random(path.stem), json.loads(path.read_bytes()), 0
    for _ in range(25):
        mutate(document := json.loads(path.read_bytes()), rng)
        (edited := tmp_path / "edited.json").write_text(json.dumps(document))
        try:
            claim = cm.verify(edited).claim
        except cm.Error:
            refusals += 1
            continue
        if document["model"] == original["model"] and path.stem in TRUE_ROTATIONS:
            true = Fraction(TRUE_ROTATIONS[path.stem])
            assert Fraction(claim["lower"]) <= true <= Fraction(claim["upper"])
    assert refusals > 10


@pytest.mark.slow
def test_a_damaged_file_gives_a_statement_or_an_error(tmp_path):
    rng, refusals = random.Random(0), 0
    for _ in range(100):
        content = bytearray(rng.choice(STORED).read_bytes())
        at = rng.randrange(len(content))
        content[at : at + rng.choice([0, 1, 9, 9999])] = rng.randbytes(rng.randint(0, 3))
        (path := tmp_path / "damaged.json").write_bytes(content)
        try:
            cm.verify(path)
        except cm.CertificateError:
            refusals += 1
    assert refusals > 50
