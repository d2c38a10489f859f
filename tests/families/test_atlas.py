import json
import math
from fractions import Fraction

import numpy as np
import pytest
import xarray

import circlemaps as cm
from circlemaps import CellStatus
from circlemaps.engine.crossing.doubles import Engine
from circlemaps.engine.crossing.walk import BRACKET
from circlemaps.support.status import Status
from circlemaps.sweeps.tiles import Tiling

ENGINES = ["compiled", "numpy"]


@pytest.fixture(scope="module")
def leaky():
    return cm.spike_map(cm.models.leaky())


def lockings(atlas):
    return [f"{p}:{q}" for p, q in zip(atlas.spikes.values, atlas.cycles.values, strict=True)]


def statuses(atlas):
    return [CellStatus(code).name for code in atlas.status.values]


@pytest.mark.slow
@pytest.mark.parametrize("engine", ENGINES)
def test_known_lockings(engine):
    phi = cm.spike_map(cm.models.leaky(), engine=engine)
    atlas = cm.atlas(phi, {"a": [2, 2.2, 2.5, 2.9, 3.5]})
    assert lockings(atlas) == ["3:2", "5:3", "2:1", "7:3", "3:1"]
    assert set(statuses(atlas)) == {"LOCKED"}
    for name in ("rotation", "lower", "upper"):
        assert atlas[name].values.tolist() == [2 / 3, 3 / 5, 1 / 2, 3 / 7, 1 / 3]


@pytest.mark.parametrize("tol", [1e-2, 1e-4, 1e-8])
def test_brackets_hold_the_rotation_number(leaky, tol):
    atlas = cm.atlas(leaky.at(a=4), {"b": [0, 1, 2]}, tol)
    truth = [math.log(4 / 3), 0.2877789932429960581, 0.2881943423835754611]
    assert ((atlas.lower <= truth) & (truth <= atlas.upper)).all()
    assert (atlas.upper - atlas.lower <= tol).all()
    assert set(statuses(atlas)) == {"BRACKETED"}
    assert not atlas.spikes.any()


def test_silence_is_where_the_forced_response_stays_below_threshold(leaky):
    atlas = cm.atlas(leaky, {"a": np.linspace(0.4, 1.23, 83), "b": np.linspace(0, 3, 31)})
    silent = atlas.a + atlas.b / math.hypot(1, 2 * math.pi) < 1
    assert ((atlas.status == CellStatus.SILENT) == silent).all()
    for name in ("rotation", "lower", "upper"):
        assert (atlas[name].isnull() == silent).all()


@pytest.mark.parametrize("engine", ENGINES)
def test_the_period_as_a_parameter(engine):
    phi = cm.spike_map(cm.models.square_wave(), engine=engine)
    atlas = cm.atlas(phi, {"T": [0.56, 3.32, 0.9845, 1.3005, 0.9844, 1.3006]}, tol=1e-3)
    assert lockings(atlas)[:4] == ["1:2", "3:1", "1:1", "1:1"]
    assert atlas.rotation[4] > 1 > atlas.rotation[5]


def test_three_dimensions_across_tiles():
    over = {"T": np.linspace(0.5, 2, 5), "I": np.linspace(1.2, 3, 7000), "A": [0.0]}
    atlas = cm.atlas(cm.spike_map(cm.models.square_wave()), over, tol=1e-2)
    assert atlas.rotation.dims == ("T", "I", "A")
    truth = np.log(atlas["I"] / (atlas["I"] - 1)) / atlas["T"]
    assert ((atlas.lower <= truth) & (truth <= atlas.upper)).all()
    assert (abs(atlas.rotation - truth) <= 5e-3).all()


@pytest.mark.parametrize("shape", [(1,), (100,), (7, 3), (3, 50), (4, 5, 6), (2, 1, 3, 17)])
@pytest.mark.parametrize("most", [1, 16, 1000])
def test_tiles_cover_each_cell_once(shape, most):
    tiles, visits = Tiling(shape, most), np.zeros(shape)
    for index in range(len(tiles)):
        visits[tiles[index]] += 1
        assert 0 < visits[tiles[index]].size <= most
    assert (visits == 1).all()


@pytest.mark.parametrize("engine", ENGINES)
def test_the_perfect_integrator_has_no_tongues(engine):
    phi = cm.spike_map(cm.models.perfect(), engine=engine)
    atlas = cm.atlas(phi, {"a": [*np.linspace(0.5, 2.5, 41), math.e], "b": [0, 0.4, 2.1]}, tol=1e-3)
    assert set(atlas.status.values.ravel()) == {CellStatus.BRACKETED, CellStatus.NEUTRAL}
    assert not atlas.spikes.any()
    assert ((atlas.lower <= 1 / atlas.a) & (1 / atlas.a <= atlas.upper)).all()


@pytest.mark.parametrize("engine", ENGINES)
def test_a_map_that_is_not_monotone_has_bounds_only(engine):
    f = cm.circle_map("x + 1/2 - k*sin(2*pi*x)", {"k": 0}, engine=engine)
    atlas = cm.atlas(f, {"k": [0, 0.1, 0.8]})
    assert statuses(atlas) == ["NEUTRAL", "LOCKED", "NOT_MONOTONE"]
    # With k > 1/2, f(x) = x and f(x) = x + 1 both have solutions.
    assert (atlas.lower[2], atlas.upper[2]) == (0, 1)
    assert np.isnan(atlas.rotation[2])


@pytest.mark.slow
@pytest.mark.parametrize("engine", ENGINES)
def test_cells_that_are_no_model(engine):
    phi = cm.spike_map(
        "dV/dt = -V + 2.5*sqrt(c) + 2*sin(2*pi*t/T)", reset="r", refractory="d",
        params={"c": 1, "T": 1, "r": 0, "d": 0}, engine=engine,
    )  # fmt: skip
    for over, status in [
        ({"r": [1, 0]}, "BAD_RESET"), ({"r": [2, 0]}, "BAD_RESET"), ({"d": [-1, 0]}, "BAD_RESET"),
        ({"c": [-1, 1]}, "NOT_FINITE"), ({"T": [0, 1]}, "NO_PERIOD"),
    ]:  # fmt: skip
        atlas = cm.atlas(phi, over)
        assert statuses(atlas) == [status, "LOCKED"]
        assert lockings(atlas) == ["0:0", "2:1"]
        assert atlas[["rotation", "lower", "upper"]].to_array()[:, 0].isnull().all()


def test_a_common_period_is_found_from_exact_values():
    phi = cm.spike_map(cm.models.two_square_waves(T1=1, A1=0, A2=0, I=2))
    atlas = cm.atlas(phi, {"T2": [Fraction(2, 3), "sqrt(2)", "1/3"]})
    assert statuses(atlas) == ["BRACKETED", "NO_PERIOD", "BRACKETED"]
    assert atlas.rotation.values[::2] == pytest.approx([math.log(2) / 2, math.log(2)], abs=1e-4)


@pytest.mark.slow
def test_a_spike_too_far_off_is_out_of_budget_and_not_silent():
    phi = cm.spike_map("dV/dt = a + cos(2*pi*t)/100 - V**3/10**12", params={"a": 1})
    atlas = cm.atlas(phi, {"a": [1e-7]})  # it fires, after about 10⁷ cycles
    assert statuses(atlas) == ["OUT_OF_BUDGET"]
    assert atlas.rotation.isnull().all()


@pytest.mark.parametrize(
    ("ending", "status"), [(Status.UNDECIDED, "UNDECIDED"), (Status.BUDGET, "OUT_OF_BUDGET")]
)
def test_an_unfinished_search_keeps_its_bounds_but_gives_no_number(
    leaky, monkeypatch, ending, status
):
    bracket = np.zeros(1, BRACKET)
    ends = {"lower_cycles": 1, "lower_spikes": 3, "upper_cycles": 1, "upper_spikes": 2}
    for name, value in {**ends, "status": ending}.items():
        bracket[name] = value
    monkeypatch.setattr(Engine, "walks", lambda *_, **__: bracket)
    atlas = cm.atlas(leaky, {"a": [2.9]})
    assert (statuses(atlas), lockings(atlas)) == ([status], ["0:0"])
    assert (atlas.lower[0], atlas.upper[0]) == (1 / 3, 1 / 2)
    assert atlas.rotation.isnull().all()


@pytest.mark.parametrize("engine", ENGINES)
def test_lyapunov_exponents(engine):
    phi = cm.spike_map(cm.models.leaky(), engine=engine)
    atlas = cm.atlas(phi, {"a": [0.5, 1.5]}, lyapunov=True)
    assert np.isnan(atlas.lyapunov[0])
    for name in ("lyapunov", "lyapunov_per_time"):  # one spike a cycle, of length 1
        assert atlas[name][1] == pytest.approx(math.log(0.51569490774773527), abs=1e-9)
    assert "lyapunov" not in cm.atlas(phi, {"a": [1.5]})


def test_threads_change_nothing(leaky):
    over = {"a": np.linspace(0.5, 4, 300), "b": np.linspace(0, 3, 250)}
    one, three = (cm.atlas(leaky, over, 1e-2, workers=n) for n in (1, 3))
    xarray.testing.assert_identical(one, three)


def test_the_attributes_make_the_model_again(leaky):
    attrs = cm.atlas(leaky.at(b="1/3"), {"a": [2]}).attrs
    params = json.loads(attrs["params"]) | {"a": 2}
    again = cm.spike_map(attrs["model"], attrs["threshold"], attrs["reset"], params=params)
    assert again(0.0) == leaky.at(a=2, b="1/3")(0.0)
    assert attrs["format_version"] == 2


def test_the_progress_bar(leaky, capsys):
    cm.atlas(leaky, {"a": [2]}, progress=False)
    assert capsys.readouterr().err == ""
    cm.atlas(leaky, {"a": [2]}, progress=True)
    assert "100%" in capsys.readouterr().err


@pytest.mark.slow
def test_a_huge_grid_is_refused_before_any_work(leaky, tmp_path):
    over = {"a": np.linspace(1, 2, 10**7), "b": np.linspace(1, 2, 10**7)}
    with pytest.raises(cm.InputError, match="too large for memory"):
        cm.atlas(leaky, over)
    with pytest.raises(cm.InputError, match="too large for the disk"):
        cm.atlas(leaky, over, store=tmp_path / "store")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"over": {}}, "at least one parameter"),
        ({"over": [1, 2]}, "must be a dict"),
        ({"over": {"A": [1]}}, "Did you mean 'a'"),
        ({"over": {"a": []}}, "at least one value"),
        ({"over": {"a": 2}}, "flat list"),
        ({"over": {"a": [[1, 2]]}}, "flat list"),
        ({"over": {"a": [1, math.nan]}}, "NaN"),
        ({"tol": 0}, "tol must be positive"),
        ({"workers": 0}, "workers"),
        ({"executor": "dask"}, "executor must be"),
        ({"store": 3}, "store must be"),
    ],
)
def test_bad_arguments(leaky, options, message):
    with pytest.raises(cm.InputError, match=message):
        cm.atlas(leaky, **{"over": {"a": [2]}, **options})


def test_bad_maps(leaky):
    with pytest.raises(cm.InputError, match="takes a map"):
        cm.atlas("dV/dt = a", {"a": [2]})
    with pytest.raises(cm.InputError, match="single numbers"):
        cm.atlas(leaky.at(b=[1, 2]), {"a": [2, 3]})
    with pytest.raises(cm.InputError, match="periodic drive"):
        cm.atlas(cm.spike_map(cm.models.two_square_waves()), {"I": [2, 3]})
    with pytest.raises(cm.InputError, match="rename"):
        cm.atlas(cm.circle_map("x + lower", {"lower": 1}), {"lower": [2, 3]})
