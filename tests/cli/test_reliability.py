import json
import math

import pytest

import circlemaps as cm
from circlemaps.cli import main


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*words):
        code = main(["reliability", *words, "--json"])
        out, err = capsys.readouterr()
        return json.loads(out) if code == 0 else err

    return run


def test_a_file_of_trains(run, tmp_path):
    (tmp_path / "cell.csv").write_text("10,5;50,5\n\n12,5;52,5\n")
    assert "--empty-trials skip" in run("cell.csv")
    found = run("cell.csv", "--empty-trials", "skip", "--sigma", "1", "--bin", "1")
    assert found["correlation_reliability"] == pytest.approx(math.exp(-1))
    assert found["precision"] == pytest.approx(2)
    assert "goes with a model" in run("cell.csv", "--noise", "1")
    assert "Cannot write" in run("cell.csv", "--empty-trials", "skip", "--save", "./cell.csv")


def test_a_model_with_a_recorded_stimulus(run, tmp_path):
    (tmp_path / "drive.txt").write_text("3\n0\n" * 30)
    words = "dV/dt = -V + I(t)", "--input", "I=drive.txt", "--noise", "0.01", "--trials", "20"
    assert "--input-dt" in run(*words)
    found = run(*words, "--input-dt", "0.5", "--save", "out.csv", "--out", "out.png")
    trains = cm.read_spike_trains(tmp_path / "out.csv")
    assert (len(trains), trains.stop, trains.seed) == (20, 30, found["seed"])
    assert trains[0][0] == pytest.approx(math.log(1.5), abs=0.02)
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")
