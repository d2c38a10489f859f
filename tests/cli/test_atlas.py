import json
import sys

import numpy as np
import pytest
import xarray
from matplotlib.figure import Figure
from matplotlib.image import imread

import circlemaps as cm
from circlemaps.cli import main

SMALL = ["--over", "a=0.5:3.5:31", "--over", "b=0:2:5"]


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def names(directory):
    return sorted(path.name for path in directory.iterdir())


@pytest.mark.slow
def test_the_files(tmp_path, capsys):
    equation = "dV/dt = -V + a + b*sin(c*pi*t)"
    assert main(["atlas", equation, *SMALL, "--param", "c=2", "--out", "run.1", "--json"]) == 0
    assert names(tmp_path) == ["run.1.nc", "run.1.png"]
    saved = xarray.load_dataset("run.1.nc")
    assert (saved.attrs["model"], saved.attrs["format_version"]) == (equation, 2)
    assert json.loads(saved.attrs["params"]) == {"c": "2"}
    assert saved.rotation.dims == ("a", "b")
    assert saved.rotation.sel(b=2, a=[2, 2.5, 3.5]).values.tolist() == [2 / 3, 1 / 2, 1 / 3]
    cells = json.loads(capsys.readouterr().out)["cells"]
    assert sum(cells.values()) == 31 * 5
    assert cells["silent"] == (saved.a + saved.b / np.hypot(1, 2 * np.pi) <= 1).sum()
    assert imread("run.1.png").std() > 0.1


def test_cells_that_are_not_monotone_are_counted_by_behaviour(capsys):
    over = ["--over", "omega=0:0.1:2", "--over", "k=0.4:3.9:6"]
    assert main(["atlas", "sine_circle_map", *over, "--json"]) == 0
    counts = json.loads(capsys.readouterr().out)["not_monotone"]
    beyond = xarray.load_dataset("atlas.nc").behaviour.sel(k=slice(1, None)).values
    assert sum(counts.values()) == 10
    assert all((beyond == cm.Behaviour[name.upper()]).sum() == n for name, n in counts.items())


def test_one_parameter_and_a_vector_picture(tmp_path):
    assert main(["atlas", "sine_circle_map", "--over", "omega=0:1:11", "--out", "steps.svg"]) == 0
    assert names(tmp_path) == ["steps.nc", "steps.svg"]
    assert xarray.load_dataset("steps.nc").spikes[5] == 2


@pytest.mark.slow
def test_three_parameters_into_a_store(tmp_path):
    over = ["--over", "I=1.2:2:4", "--over", "A=0:0.4:3", "--over", "T=1:2:5"]
    assert main(["atlas", "square_wave", *over, "--store", "kept", "--lyapunov"]) == 0
    assert names(tmp_path) == ["atlas.nc", "atlas.png", "kept"]
    assert xarray.load_dataset("atlas.nc").lyapunov.sizes == {"I": 4, "A": 3, "T": 5}


def test_a_failed_run_leaves_existing_files_whole(tmp_path, monkeypatch, capsys):
    def fail(_, path, **__):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    for name in ("atlas.nc", "atlas.png"):
        (tmp_path / name).write_text("old")
    monkeypatch.setattr(Figure, "savefig", fail)
    assert main(["atlas", *SMALL]) != 0
    assert "No space left" in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old", "old"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--out", "missing/x"], "Cannot write missing/x.png"),
        (["--out", "taken"], "not a regular file"),
        (["--out", "."], "needs a name"),
        (["leaky"], "--over"),
        (["--over", "a=1:2"], "FROM:TO:COUNT"),
        (["--over", "a=1:2:0"], "positive"),
        (["--over", "a=1:inf:3"], "inf"),
        (["--over", "a=1:2:99999999999999"], "memory"),
        (["--over", "z=1:2:3"], "'z'"),
        ([*SMALL, "--param", "a=1"], "both"),
        ([*SMALL, "--scheduler", "unused"], "[dask]"),
    ],
)
def test_refusals_come_before_any_work(words, message, tmp_path, monkeypatch, capsys):
    (tmp_path / "taken.nc").mkdir()
    monkeypatch.setattr(cm, "atlas", lambda *_, **__: pytest.fail("The work was begun."))
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert main(["atlas", *words]) != 0
    assert message in capsys.readouterr().err
    assert names(tmp_path) == ["taken.nc"]


@pytest.mark.slow
def test_the_default_atlas(tmp_path):
    assert main(["atlas"]) == 0
    assert names(tmp_path) == ["atlas.nc", "atlas.png"]
    saved = xarray.load_dataset("atlas.nc")
    assert saved.sizes == {"a": 1000, "b": 1000}
    row = saved.sel(b=2, method="nearest")
    inside = (row.a > 1.2676232559) & (row.a < 1.7585587206)
    assert (((row.spikes == 1) & (row.cycles == 1)) == inside).all()
