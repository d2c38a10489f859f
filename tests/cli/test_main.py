import json
import math
import signal
import subprocess
import sys
import time
from fractions import Fraction

import pytest

import circlemaps as cm
from circlemaps.cli import main

LEAKY = "dV/dt = -V + a + b*sin(2*pi*t)"
COMMAND = [sys.executable, "-m", "circlemaps"]


@pytest.fixture
def ask(capsys):
    def run(*words):
        assert main([*words, "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return run


def test_help_and_version_load_nothing_heavy():
    script = "import sys, circlemaps.cli as c; c.main([]); print('sympy' in sys.modules)"
    shown = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert {"atlas", "rotation", "spikes", "False"} <= set(shown.split())
    assert cm.__version__ in subprocess.check_output([*COMMAND, "--version"], text=True)


def test_a_locked_rotation_number(ask, capsys):
    found = ask("rotation", LEAKY, "--param", "a=2", "--param", "b=2")
    assert (found["lower"], found["upper"], found["locking"]) == ("2/3", "2/3", "3:2")
    assert found["value"] == 2 / 3
    assert main(["rotation", "leaky", "--param", "a=2"]) == 0
    assert "3:2" in capsys.readouterr().out


def test_an_irrational_rotation_number(ask):
    found = ask("rotation", "leaky", "--param", "a=4", "--param", "b=1", "--tol", "1e-11")
    lower, upper = Fraction(found["lower"]), Fraction(found["upper"])
    assert lower < Fraction("0.28777899324299605817") < upper <= lower + Fraction("1e-11")
    assert found["locking"] is None


def test_the_printed_decimals_hold_the_rotation_number(capsys):
    assert main(["rotation", "x + sqrt(2)", "--tol", "1e-7"]) == 0
    middle, _, radius = capsys.readouterr().out.split()[2:5]
    assert abs(float(middle) - math.sqrt(2)) <= float(radius) < 1e-7


def test_a_proof_and_its_certificate(ask, tmp_path):
    assert not ask("rotation", "leaky")["proved"]
    found = ask("rotation", "leaky", "--prove", "--certificate", str(tmp_path / "proof.json"))
    assert (found["proved"], found["locking"]) == (True, "2:1")
    assert "2:1" in str(cm.verify(tmp_path / "proof.json"))


def test_explicit_maps(ask, capsys):
    assert ask("rotation", "sine_circle_map")["locking"] == "2:1"
    radians = "theta + pi - sin(theta)/2", "--period", "2*pi", "--engine", "numpy"
    assert ask("rotation", *radians)["locking"] == "2:1"
    folded = "sine_circle_map", "--param", "k=5"
    assert main(["rotation", *folded]) == 1
    assert "--interval" in capsys.readouterr().err
    found = ask("rotation", *folded, "--interval")
    assert (found["lower"], found["upper"]) == ("0", "1")


def test_spike_times(ask, capsys):
    assert main(["spikes", "leaky", "--count", "3"]) == 0
    times = [float(line) for line in capsys.readouterr().out.splitlines()]
    assert times[::2] == pytest.approx([0.29386951761116478, 1.33071362999225989], abs=1e-13)
    found = ask("spikes", "leaky", "--count", "1", "--digits", "30")
    assert found["times"] == ["0.293869517611164781241391946388"]


def test_the_model_options(ask):
    found = ask(
        "spikes", "V' = 2 - V", "--threshold", "3/2", "--reset", "-5e-1", "--refractory", "r",
        "--param", "r=0.25", "--t0", "-pi", "--count", "2", "--engine", "numpy",
    )  # fmt: skip
    assert found["times"] == pytest.approx([k * (math.log(5) + 0.25) - math.pi for k in (1, 2)])


def test_a_signal_from_a_file(ask, tmp_path):
    (tmp_path / "drive.txt").write_text("1\n3\n")
    model = "dV/dt = I(t)", "--input", f"I={tmp_path / 'drive.txt'}", "--input-dt", "0.5"
    found = ask("spikes", *model, "--period", "1", "--count", "3", "--engine", "numpy")
    assert found["times"] == pytest.approx([2 / 3, 1, 5 / 3])


def test_a_silent_neuron(ask, capsys):
    found = ask("spikes", "leaky", "--param", "a=0.1")
    assert (found["times"], found["silent"]) == ([], True)
    assert main(["rotation", "leaky", "--param", "a=0.1", "--json"]) == 1
    shown = capsys.readouterr()
    assert shown.out == ""
    assert "never fires" in shown.err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["rotaton"], "Did you mean 'rotation'"),
        (["rotation"], "EQUATION"),
        (["rotation", "leaky", "--colour"], "--colour"),
        (["rotation", "leeky"], "Did you mean 'leaky'"),
        (["rotation", "dV/dt = -V + (2"], "^"),
        (["rotation", "dV/dt = -V + sine(t)"], "sin"),
        (["rotation", "dV/dt = 9**9**9"], "exponent"),
        (["rotation", "2 - V"], "dV/dt ="),
        (["rotation", LEAKY, "--param", "a=2"], "'b'"),
        (["rotation", "leaky", "--param", "a"], "--param takes"),
        (["rotation", "leaky", "--param", "a=nan"], "nan"),
        (["rotation", "leaky", "--param", "a=1", "--param", "a=2"], "twice"),
        (["rotation", "leaky", "--param", "c=1"], "'c'"),
        (["rotation", "leaky", "--reset", "1"], "below the threshold"),
        (["rotation", "leaky", "--tol", "-1"], "positive"),
        (["rotation", "leaky", "--certificate", "missing/proof.json"], "Cannot write"),
        (["rotation", "leaky", "--prove", "--interval"], "no proof"),
        (["rotation", "(x + 0.3) % 1"], "modulo"),
        (["rotation", "x + 0.3", "--reset", "0"], "--reset goes with"),
        (["spikes", "leaky", "--count", "-1"], "negative"),
        (["spikes", "leaky", "--count", "1" + "0" * 15], "memory"),
        (["spikes", "leaky", "--digits", "0"], "digits"),
    ],
)
def test_bad_input_gets_one_message(words, message, capsys):
    assert main(words) == 2
    shown = capsys.readouterr()
    assert shown.out == ""
    assert shown.err.count("circlemaps: ") == 1
    assert message in shown.err


@pytest.mark.slow
def test_a_reader_that_stops_early():
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([*COMMAND, "spikes", "leaky", "--count", "99999"], **pipes) as process:
        assert process.stdout.readline().startswith(b"0.29386")
        process.stdout.close()
        assert process.stderr.read() == b""


@pytest.mark.slow
@pytest.mark.parametrize("workers", ["1", "2"])
def test_ctrl_c_stops_a_long_run_and_keeps_old_files(tmp_path, workers):
    (tmp_path / "atlas.nc").write_text("old")
    # The first tiles are silent, and the rest would take hours.
    words = ["atlas", "--over", "a=-9:9:5000", "--over", "b=0:1:2000", "--tol", "1e-13"]
    command = [*COMMAND, *words, "--workers", workers]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE) as process:
        try:
            process.stderr.read(1)  # the progress bar
            time.sleep(8)
            process.send_signal(signal.SIGINT)
            shown = process.communicate(timeout=20)[1].decode()
        finally:
            process.kill()
    assert process.returncode == 130
    assert shown.endswith("circlemaps: Interrupted.\n")
    assert "Traceback" not in shown
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"atlas.nc": "old"}
