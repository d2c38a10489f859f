import json
import math

import numpy as np
import pytest

from circlemaps.cli import main

LEAKY = ["reach", "leaky", "--param", "a=1.5"]


def test_the_set_and_the_margin(capsys):
    assert not main([*LEAKY, "--epsilon", "0.02", "--margin", "0.33:0.34", "--json"])
    found = json.loads(capsys.readouterr().out)
    assert found["intervals"] == [pytest.approx([0.226078620382, 0.308332458335])]
    assert found["margin"] == pytest.approx(0.0304957059495)


@pytest.mark.slow
def test_a_stimulus_file_with_a_proof_and_a_picture(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in.csv").write_text("time,current\n0,0\n1,3\n2,0\n3,0\n")
    command = ["reach", "dV/dt = -V + I(t)", "--input", "I=in.csv"]
    assert not main([*command, "--out", "set.png"])
    found = np.loadtxt(capsys.readouterr().out.splitlines(), ndmin=2)
    first = np.array([math.log((3 - math.exp(-1)) / 2), math.log(1.5)])
    assert found == pytest.approx(1 + np.array([first, first + math.log(1.5)]))
    assert (tmp_path / "set.png").read_bytes().startswith(b"\x89PNG")
    assert not main([*command, "--certificate", "proof.json"])
    assert not main(["verify", "proof.json"])
    assert capsys.readouterr().out.count("every spike of a run in [0, 4]") == 2


def test_a_silent_neuron(capsys):
    assert not main(["reach", "leaky", "--param", "a=0.5", "--margin", "0:1", "--json"])
    found = json.loads(capsys.readouterr().out)
    assert (found["intervals"], found["margin"]) == ([], "inf")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([*LEAKY, "--window", "3"], "FROM:TO"),
        ([*LEAKY, "--window", "3:1"], "in order"),
        ([*LEAKY, "--margin", "a:b"], "time"),
        ([*LEAKY, "--epsilon", "-1"], "negative"),
        ([*LEAKY, "--out", "set.txt"], ".png"),
        ([*LEAKY, "--out", "x.png", "--certificate", "x.png"], "something else"),
        (["reach", "two_square_waves"], "--window"),
    ],
)
def test_bad_input(words, message, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(words) == 2
    assert message in capsys.readouterr().err
