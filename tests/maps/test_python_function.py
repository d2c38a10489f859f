"""What is special to a Python function as a map. `test_contract.py` runs the analyses on it."""

import math
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from fractions import Fraction

import numpy as np
import pytest

import circlemaps as cm

X = np.linspace(-0.97, 1.9, 40)
GOLDEN = (math.sqrt(5) - 1) / 2


def sine(x, omega, k):
    return x + omega - k / (2 * np.pi) * np.sin(2 * np.pi * x)


def sine_map(omega, k):
    return cm.circle_map(sine, {"omega": omega, "k": k})


@pytest.mark.parametrize(
    ("function", "params", "words"),
    [
        (sine, {"omega": 1}, "missing a required argument: 'k'"),
        (sine, {"omega": 1, "k": 1, "c": 1}, "unexpected keyword argument 'c'"),
        (lambda: 1, {}, "cannot be called"),
        (lambda x: None, {}, "real number in doubles, not None"),
        (lambda x: x + 1j, {}, "real number"),
        (lambda x: [x, x], {}, "real number"),
        (lambda x: "1", {}, "real number"),
        (lambda x: np.float32(x), {}, "in doubles"),
        (lambda x: x * math.nan, {}, "no finite value.*returns nan"),
        (lambda x: x + math.log(-1), {}, "raises ValueError"),
        (lambda x: x + {}["omega"], {}, "raised KeyError"),
        (lambda x: 2 * x, {}, "degree one"),
        (lambda x: (x + 0.3) % 1, {}, "leave the modulo out"),
        (lambda x: x + np.sin(x), {}, "state it with period="),
        (lambda x, a: x + a, {"a": "text"}, "a"),
    ],
)
def test_bad_functions_are_refused(function, params, words):
    with pytest.raises(cm.Error, match=words):
        cm.circle_map(function, params)


def adds_in_place(x, a):
    a *= 2
    x += a / 2
    return x


def takes_only_arrays(x, a):
    y = x.copy()
    y[np.isfinite(x)] += a
    return y


@pytest.mark.parametrize(
    "function",
    [
        adds_in_place,
        takes_only_arrays,
        lambda x, a: x + np.max(a),
        lambda x, a: np.mean(x) + a,
        lambda x, a: np.sort(x, axis=None).reshape(np.shape(x)) + a,
        lambda x, a: x + (a if np.any(a > 0.4) else 0) + a * (a <= 0.4),
        lambda x, a: Fraction(x) + Fraction(a),
    ],
)
def test_functions_that_mistreat_arrays_give_the_right_values(function):
    x, a = X.copy(), np.array([[0.25], [0.5]])
    phi = cm.circle_map(function, {"a": 0.25}).at(a=a)
    assert phi.orbit(x, 2)[..., -1] == pytest.approx(X + 2 * a, abs=1e-14)
    assert np.array_equal(x, X)
    assert phi.params["a"].ravel().tolist() == [0.25, 0.5]


def test_a_whole_parameter_arrives_as_an_int():
    phi = cm.circle_map(lambda x, n: x + sum(range(n)), {"n": 3})
    assert phi.at(n=[3, 4])(0).tolist() == [3, 6]


def test_a_cell_without_a_value_has_a_status():
    phi = cm.circle_map(lambda x, a: x + math.sqrt(a) + math.sin(2 * math.pi * x) / 10, {"a": 1})
    status = cm.atlas(phi, {"a": [-1, 1]}).status.values.tolist()
    assert status == [cm.CellStatus.NOT_FINITE, cm.CellStatus.LOCKED]
    with pytest.raises(cm.EvaluationError):
        phi.at(a=-1)(0)


def test_a_period_of_two_pi():
    phi = cm.circle_map(lambda x, a: x + a - math.sin(x), {"a": 3}, period="2*pi")
    assert phi.derivative(X) == pytest.approx(1 - np.cos(X), abs=1e-9)
    found = cm.locking_interval(phi, "2:1", {"a": (2, 4)})
    expected = 2 * np.pi * np.array([0.46301722338218516, 0.53698277661781484])  # from mpmath
    assert (found.lower, found.upper) == pytest.approx(expected, abs=1e-12)


def test_a_long_walk_reaches_the_default_tolerance():
    found = cm.rotation_number(sine_map(0.6145263876774488, 0.5))
    assert found.lower < GOLDEN < found.upper <= found.lower + 1e-9


def test_an_exception_late_in_a_long_walk_is_not_lost():
    calls = iter(range(30_000))

    def tires(x):
        next(calls)
        return sine(x, 0.6145263876774488, 0.5)

    with pytest.raises(cm.EvaluationError, match="StopIteration"):
        cm.rotation_number(cm.circle_map(tires))


def test_a_superstable_orbit_has_no_exponent_in_finite_differences():
    with pytest.raises(cm.UndecidedError, match=r"superstable.*at most -20"):
        cm.lyapunov_exponent(sine_map(0, 1))
    found = cm.atlas(sine_map(0, 1), {"k": [1 - 1e-6, 1]}, lyapunov=True)
    assert abs(found.lyapunov[0] - math.log(1e-6)) < found.lyapunov_error[0] < 0.01
    assert found.lyapunov_error[1] == np.inf


@pytest.mark.parametrize(("waves", "turns"), [(1, 0), (40, 0), (300, 1), (3, 10_000)])
def test_an_exponent_is_within_its_error_for_rough_or_large_maps(waves, turns):
    """The stable phases have sin = -0.6 and cos = -0.8, so the slope there is 0.6."""
    w = 2 * np.pi * waves
    found = cm.lyapunov_exponent(cm.circle_map(lambda x: x + turns + (0.6 + np.sin(w * x)) / 2 / w))
    assert abs(found.per_spike - math.log(0.6)) <= found.error < 1e-4


def test_rounding_over_a_jump_is_not_taken_for_an_orbit():
    phi = cm.circle_map(lambda x: math.floor(x) + (x % 1) / 2 + 0.5)
    for analysis in (cm.rotation_number, cm.lyapunov_exponent):
        with pytest.raises(cm.UndecidedError):
            analysis(phi)


def test_the_edges_of_a_map_with_corners_are_corners():
    phi = cm.circle_map(lambda x, a: x + a + abs(x % 1 - 0.5) / 2, {"a": 0})
    found = cm.locking_interval(phi, "1:0", {"a": (-0.4, 0.2)})
    assert (found.lower, found.upper) == pytest.approx((-0.25, 0), abs=1e-12)
    assert found.kinds == ("corner", "corner")


def test_a_slight_fold_is_seen_in_an_atlas_wherever_it_is():
    phi = cm.circle_map(lambda x, c, k: sine(x - c, 0.5, k) + c, {"c": 0, "k": 1})
    status = cm.atlas(phi, {"c": [0, 0.001, 0.3777, 0.999], "k": [1, 1 + 1e-7]}).status
    assert np.all(status == [cm.CellStatus.LOCKED, cm.CellStatus.NOT_MONOTONE])


SOURCE = """
import numpy as np
SIZE = 0.1
def wave(x, a):
    return np.sin(2 * np.pi * x) if a < 5 else 0
def lift(x, a):
    return x + a + SIZE * wave(x, a)
"""


def defined(source):
    names = {"__name__": "maps_of_a_user"}
    exec(source, names)  # noqa: S102
    return cm.circle_map(names["lift"], {"a": 1})


@pytest.mark.parametrize(("old", "new"), [("0.1", "0.1000001"), ("< 5", "< 6"), ("+ a", "- a")])
def test_an_edited_function_does_not_resume_a_store(old, new, tmp_path):
    over, store = {"a": [0.95, 1.05]}, tmp_path / "store"
    cm.atlas(defined(SOURCE), over, store=store)
    with pytest.raises(cm.InputError, match="lift"):
        cm.atlas(defined(SOURCE.replace(old, new)), over, store=store)
    again = cm.atlas(defined("# A comment changes nothing.\n" + SOURCE), over, store=store)
    assert again.rotation.values.tolist() == [1, 1]


@pytest.mark.slow
def test_an_atlas_on_a_process_pool(tmp_path, monkeypatch):
    (tmp_path / "maps_of_a_user.py").write_text(SOURCE)
    monkeypatch.syspath_prepend(tmp_path)
    phi = cm.circle_map(__import__("maps_of_a_user").lift, {"a": 1})
    a = np.linspace(0.805, 1.195, 40)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        found = cm.atlas(phi, {"a": a}, executor=pool, store=tmp_path / "store")
    del sys.modules["maps_of_a_user"]
    assert np.array_equal(found.spikes == 1, abs(a - 1) < 0.1)
