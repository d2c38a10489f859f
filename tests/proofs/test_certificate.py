import copy
import json
import subprocess
import sys
from fractions import Fraction

import pytest

import circlemaps as cm
from circlemaps.cli import main
from circlemaps.proofs.checker import check
from circlemaps.proofs.checker.fields import number, written
from circlemaps.proofs.provers.orbit_prover import prove_orbits

LEAKY = cm.spike_map(cm.models.leaky())
INSIDE = "1.629129724512603377311332682301"  # 1e-20 below the edge of the 1:1 tongue at b = 0.3
OUTSIDE = "1.629129724512603377331332682301"


@pytest.fixture(scope="module")
def documents():
    pair, free = LEAKY.at(a=1.6, b=0.3), LEAKY.at(a=4, b=1)
    results = {
        "locked": cm.rotation_number(LEAKY, prove=True),
        "edge": cm.rotation_number(pair.at(a=INSIDE), prove=True),
        "bracket": cm.rotation_number(free, 1e-3, prove=True),
        "conjugacy": cm.rotation_number(free, 1e-9, prove=True),
        "mean": cm.rotation_number(cm.spike_map(cm.models.perfect(), engine="numpy"), prove=True),
        "orbits": prove_orbits(pair, [(1, 1, 0.2), (1, 1, 0.8)]),
        "jump": prove_orbits(LEAKY, [(2, 1, 0.14)]),
        "none": cm.prove_locking(pair.at(a=1.6291298), "1:1"),
        "exponent": cm.enclose_lyapunov_exponent(pair),
        "not conjugate": cm.prove_not_conjugate(LEAKY, "1/2", over={"a": (2.4, 2.7)}),
    }
    return {name: json.loads(result.certificate.json) for name, result in results.items()}


def changed(document, path, value):
    document = part = copy.deepcopy(document)
    *steps, last = (int(x) if x.lstrip("-").isdigit() else x for x in path.split("/"))
    for step in steps:
        part = part[step]
    if value is ...:
        del part[last]
    else:
        part[last] = value(part[last]) if callable(value) else value
    return document


def paths(part, prefix=""):
    for key in part if isinstance(part, dict) else range(min(len(part), 1)):
        yield f"{prefix}{key}"
        if isinstance(part[key], dict | list):
            yield from paths(part[key], f"{prefix}{key}/")


@pytest.mark.slow
def test_saved_certificates_are_small_and_verify(documents, tmp_path):
    for document in documents.values():
        (path := tmp_path / "proof.json").write_text(json.dumps(document))
        assert path.stat().st_size < 5000
        assert cm.verify(path).claim == document["statement"]
    methods = {document["witness"].get("method") for document in documents.values()}
    assert methods == {None, "periodic orbit", "orbit", "conjugacy", "mean"}


def shifted(amount):
    return lambda text: written(number(text) + Fraction(amount))


@pytest.mark.parametrize(
    ("name", "path", "value"),
    [
        ("locked", "model/parameters/a", "2.9"),
        ("locked", "model/threshold", "1.3"),
        ("locked", "model/refractory", "0.2"),
        ("locked", "model/period", "1/2"),
        ("locked", "model/equations", "dV/dt = -V + a + b*sin(2*pi*t) + 1e-40*t"),
        ("locked", "model/equations", "__import__('os').getcwd()"),
        ("locked", "model/parameters/a", ["2", "2.5"]),
        ("locked", "statement/locking", "3:1"),
        ("locked", "statement/locking", "4:2"),
        ("locked", "statement/upper", "1/3"),
        ("locked", "witness/phase", ["0.6", "0.61"]),
        ("edge", "model/parameters/a", OUTSIDE),
        ("bracket", "statement/lower", "0.2878"),
        ("bracket", "statement/upper", "0.2877"),
        ("bracket", "model/parameters/a", "4.1"),
        ("bracket", "witness/skip", 0),
        ("conjugacy", "statement/lower", "0.287778993243"),
        ("conjugacy", "statement/upper", "0.287778993242"),
        ("conjugacy", "model/parameters/b", "1.0001"),
        ("conjugacy", "witness/coefficients/0", shifted("1e-7")),
        ("conjugacy", "witness/order", 2),
        ("conjugacy", "witness/cells", 1),
        ("conjugacy", "witness/coefficients", []),
        ("mean", "model/parameters/a", "1.2000000000000000000000000000000000000001"),
        ("mean", "model/refractory", "1e-60"),
        ("orbits", "statement/orbits/1", ...),
        ("orbits", "statement/orbits", lambda orbits: orbits + orbits[:1]),
        ("orbits", "statement/orbits/1/stable", True),
        ("orbits", "statement/orbits/0/multiplier", ["0.79", "0.797"]),
        ("orbits", "witness/cuts", lambda cuts: cuts[:-1]),
        ("orbits", "witness/cuts", lambda cuts: [cuts[0], cuts[-1]]),
        ("orbits", "witness/cuts", lambda cuts: cuts[::-1]),
        ("jump", "statement/orbits/0/phases/1", ["0.9", "0.91"]),
        ("none", "model/parameters/a", "1.6291297"),
        ("none", "witness/cuts", lambda cuts: cuts[1:]),
        ("exponent", "statement/per_spike", ["-0.2", "0"]),
        ("exponent", "statement/per_time", ["-1", "-0.3"]),
        ("not conjugate", "model/parameters/a", ["2.4", "2.8"]),
        ("not conjugate", "model/equations", "dV/dt = 2 + 0*a + b*sin(2*pi*t)/2"),
        ("locked", "version", 2),
        ("locked", "version", True),
        ("locked", "statement/kind", "Riemann hypothesis"),
        ("locked", "statement/also", "and no other orbit"),
        ("locked", "witness/bits", 10**9),
        ("locked", "witness/work", 10**18),
        ("locked", "statement/locking", "1000000000000:1"),
        ("locked", "model/parameters/a", "9**9**9**9"),
        ("locked", "witness/phase/0", "-1e999999999"),
        ("locked", "witness/phase", ["-1e999", "1e999"]),
        ("bracket", "statement/lower", "0.28700000000000001"),
        ("bracket", "witness/skip", 10**6),
        ("bracket", "witness/phase", "1e999"),
        ("conjugacy", "witness/cells", 10**9),
    ],
)
def test_tampering_is_refused(documents, name, path, value):
    with pytest.raises(cm.CertificateError):
        check(changed(documents[name], path, value))


@pytest.mark.parametrize("value", [..., None, 1.5, [[]], {"": {}}, "x"])
def test_every_field_is_needed_and_has_its_type(documents, value):
    for name in ("locked", "bracket", "orbits", "exponent"):
        for path in paths(documents[name]):
            with pytest.raises(cm.CertificateError):
                check(changed(documents[name], path, value))


def test_an_orbit_that_has_not_settled_proves_nothing(documents):
    # Here φ is not increasing on its whole range, and five spikes from φ(0.975) take under three
    # periods, although the rotation number is 2/3.
    phi = LEAKY.at(a=1.39, b=8)
    times = phi.orbit(0.975, 6)
    assert times[6] - times[1] < 3
    document = changed(documents["bracket"], "model/parameters", {"a": "1.39", "b": "8"})
    document["statement"] |= {"lower": "0", "upper": "3/5"}
    for skip in range(12):
        document["witness"] |= {"phase": "0.975", "skip": skip}
        with pytest.raises(cm.CertificateError):
            check(document)


@pytest.mark.parametrize(
    ("hypothesis", "changes"),
    [
        ("above reset", {}),
        ("leaky", {"refractory": "0.01"}),
        ("leaky", {"equations": "dV/dt = V/100 + a + b*sin(2*pi*t)"}),
        ("leaky", {"reset": "square(2*pi*t)/100"}),
        ("leaky", {"equations": "dV/dt = -V**3 + a + b*sin(2*pi*t)"}),
    ],
)
def test_a_hypothesis_that_fails_is_refused(documents, hypothesis, changes):
    document = changed(documents["bracket"], "witness/order/hypothesis", hypothesis)
    document["statement"] |= {"lower": "0", "upper": "5"}
    document["model"]["parameters"] = {"a": "4", "b": "4.5"}
    document["witness"] |= {"skip": 12, "work": 10**6}
    assert check(changed(document, "witness/order/hypothesis", "leaky"))
    document["model"] |= changes
    with pytest.raises(cm.CertificateError, match=r"H1|H2|jump|floor"):
        check(document)


@pytest.mark.parametrize(
    "content",
    [b"", b"[]", b"\xff\x00", b"[" * 10**6, b" " * 2**24, b'{"version": 1, "version": 2}'],
    ids=range(6),
)  # fmt: skip
def test_other_files_are_refused(tmp_path, content):
    (path := tmp_path / "proof.json").write_bytes(content)
    with pytest.raises(cm.CertificateError):
        cm.verify(path)


@pytest.mark.parametrize("text", ["0", "-3", "1/3", "0.5", "-0.0625", "1e-30", "-1.25e-7", "1200"])
def test_numbers_are_written_as_they_are_read(text):
    assert written(number(text)) == text


@pytest.mark.slow
def test_the_checker_loads_no_prover_and_no_compiled_engine(documents, tmp_path):
    for k, document in enumerate(documents.values()):
        (tmp_path / f"{k}.json").write_text(json.dumps(document))
    script = (
        "import sys, pathlib; from circlemaps.cli import main\n"
        "assert not any(main(['verify', str(p)]) for p in pathlib.Path().glob('*.json'))\n"
        "print(*(m for m in sys.modules if m.startswith('circlemaps.')))"
    )
    run = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    loaded = {name.removeprefix("circlemaps.") for name in run.stdout.splitlines()[-1].split()}
    allowed = ("model", "balls", "support", "proofs.checker", "proofs.certificate", "cli")
    assert "proofs.checker.rotation_claims" in loaded
    assert {x for x in loaded if not x.startswith(allowed)} <= {
        "proofs", "errors", "_version", "_pickles",
    }  # fmt: skip


def test_the_command_line(tmp_path, capsys):
    path, model = tmp_path / "proof.json", ["dV/dt = -V + a + 2*sin(2*pi*t)", "--param", "a=2"]
    assert main(["rotation", *model, "--prove", "--certificate", str(path)]) == 0
    capsys.readouterr()
    assert main(["verify", str(path)]) == 0
    assert "exactly 2/3" in capsys.readouterr().out
    assert main(["verify", str(path), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["statement"]["locking"] == "3:2"
    path.write_text(path.read_text().replace('"a": "2"', '"a": "2.5"'))
    assert main(["verify", str(path)]) == 1
    assert main(["verify", str(tmp_path / "absent.json")]) == 2
    assert not capsys.readouterr().out
