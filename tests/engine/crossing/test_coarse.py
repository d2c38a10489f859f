"""Steps of few digits give the answers of full precision, or hand back to it."""

from fractions import Fraction

import numpy as np
import pytest

import circlemaps as cm
from circlemaps.engine.crossing.doubles import Engine
from circlemaps.support.status import Status

# Each has the ranges of its parameters. Raising `a` raises the rate of firing.
MODELS = {
    "two harmonics": (
        {"equation": "dV/dt = -V - c*V**2 + a + b*sin(2*pi*t) + d*cos(6*pi*t)"},
        {"a": (0.5, 4), "b": (0, 4), "c": (0, 0.5), "d": (0, 2)},
    ),
    "upstroke": (
        {"equation": "dV/dt = -V + c*exp((V - 1)/c) + a + b*sin(2*pi*t/T)", "threshold": 2},
        {"a": (0.8, 4), "b": (0, 0.8), "c": (0.04, 0.4), "T": (0.3, 4)},
    ),
    "square wave": (
        {"equation": "dV/dt = -V**3 + a + b*square(2*pi*t/T)", "refractory": "r"},
        {"a": (0.8, 3), "b": (0, 0.8), "T": (0.3, 3), "r": (0, 0.3)},
    ),
    "pulses": (
        {"equation": "dV/dt = -tanh(V) + a + b*exp(k*(cos(2*pi*t) - 1))"},
        {"a": (0.5, 2), "b": (0, 8), "k": (1, 300)},
    ),
    "moving threshold": (
        {
            "equation": "dV/dt = -V - V**3/5 + a",
            "threshold": "1 + b*sin(2*pi*t)",
            "reset": "c*cos(2*pi*t)",
        },
        {"a": (1, 4), "b": (0, 0.5), "c": (0, 0.1)},
    ),
    "volts and seconds": (
        {
            "equation": "dV/dt = (-(V + 0.07) - g*(1 + sin(2*pi*f*t))*(V + 0.08) + a)/0.01",
            "threshold": -0.05,
            "reset": -0.07,
            "refractory": 0.002,
        },
        {"a": (0.02, 0.08), "g": (0, 0.9), "f": (10, 200)},
    ),
}
TOLERANCE, MOST = 1e-4, 40_000


def family(name, count, seed=0):
    """A map at random parameters at which it keeps order."""
    parts, box = MODELS[name]
    parts, rng = dict(parts), np.random.default_rng(seed)
    values = {key: rng.uniform(*ends, count) for key, ends in box.items()}
    phi = cm.spike_map(parts.pop("equation"), params=values, **parts)
    points = phi.core.points()
    return phi, points[phi.core.known_order(points).is_kept]


def ends(walks):
    with np.errstate(invalid="ignore"):
        return [walks[f"{end}_cycles"] / walks[f"{end}_spikes"] for end in ("lower", "upper")]


def assert_same_answers(core, points):
    coarse = core.walks(points, TOLERANCE, MOST, coarse=True)
    full, fine = core.walks(points, TOLERANCE, MOST), core.walks(points, 2e-5, 5 * MOST)
    # Probes go to slightly different places, so they may find a narrow locking sooner.
    differs = coarse["status"] != full["status"]
    assert (coarse["status"][differs] == Status.LOCKED).all()
    fine[differs] = core.walks(points[differs], 1e-8, 100 * MOST)
    is_known = np.isin(coarse["status"], (Status.OK, Status.LOCKED))
    (lower, upper), (least, most) = ends(coarse[is_known]), ends(fine[is_known])
    assert (lower <= least).all()
    assert (most <= upper).all()
    assert (upper - lower <= TOLERANCE).all()


@pytest.fixture
def redone(monkeypatch):
    """The number of walks in each call that was made in full precision."""
    counts, careful = [], Engine._careful_walks

    def counting(self, request, workers):
        counts.append(len(request.points))
        return careful(self, request, workers)

    monkeypatch.setattr(Engine, "_careful_walks", counting)
    return counts


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_walks_agree_with_full_precision_and_seldom_need_it(name, redone):
    phi, points = family(name, 400)
    assert len(points) > 100
    together = phi.core.walks(points, TOLERANCE, MOST, coarse=True)
    assert sum(redone) < 0.1 * len(points)
    assert_same_answers(phi.core, points)
    order = np.random.default_rng(1).permutation(len(points))
    for rows in (order[:1], order[1:12], order[12:200]):  # no lane depends on its neighbours
        apart = phi.core.walks(points[rows], TOLERANCE, MOST, coarse=True)
        assert apart.tobytes() == together[rows].tobytes()


def beside_edges(phi, points, is_past, offsets):
    """Points at these relative offsets from where `is_past` changes, as `a` rises."""
    column = list(phi.params).index("a")
    low, high = points.copy(), points.copy()
    high[:, column] *= 1.3
    for _ in range(32):
        middle = (low + high) / 2
        has_changed = is_past(middle)[:, None]
        low, high = np.where(has_changed, low, middle), np.where(has_changed, middle, high)
    near = np.repeat(low, len(offsets), axis=0)
    near[:, column] *= 1 + np.tile(offsets, len(low))
    return near


@pytest.mark.slow
@pytest.mark.parametrize("name", ["two harmonics", "square wave", "moving threshold"])
def test_walks_agree_beside_the_edges_of_tongues(name):
    phi, points = family(name, 60, seed=2)
    walks = phi.core.walks(points, TOLERANCE, MOST)
    is_wide = (walks["status"] == Status.LOCKED) & (walks["lower_spikes"] <= 3)
    points, rotation = points[is_wide][:4], ends(walks[is_wide])[0][:4]
    near = beside_edges(
        phi, points, lambda at: ends(phi.core.walks(at, 5e-3, 800))[1] < rotation,
        np.outer([-1, 1], 10.0 ** np.arange(-9, -2)).ravel(),
    )  # fmt: skip
    near = near[phi.core.known_order(near).is_kept]
    assert len(near) > 20
    assert_same_answers(phi.core, near)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["two harmonics", "moving threshold"])
def test_no_grazing_is_skipped(name):
    """Bisection for the greatest change of a spike ends at a jump, if there is one."""
    phi, points = family(name, 200, seed=3)
    low, high = np.zeros(len(points)), points[:, -1].copy()

    def image(t, **options):
        return phi.core.orbits(points, t, 1, **options).times[:, 0]

    with np.errstate(invalid="ignore"):
        for _ in range(52):
            middle = (low + high) / 2
            is_left = image(middle) - image(low) > image(high) - image(middle)
            low, high = np.where(is_left, low, middle), np.where(is_left, middle, high)
        assert (image(high) - image(low) > 0.01).sum() > 20
    for offset in np.outer([-1, 1], 10.0 ** np.arange(-14, -2)).ravel():
        np.testing.assert_allclose(image(low + offset, coarse=True), image(low + offset), 0, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_coarse_spikes_have_six_digits(name):
    phi, points = family(name, 400)
    t = np.random.default_rng(4).uniform(-2, 2, len(points)) * points[:, -1]
    full, coarse = (phi.core.orbits(points, t, 1, slopes=True, coarse=x) for x in (False, True))
    assert (full.status == coarse.status).all()
    fires = full.status == Status.OK
    errors = abs(full.times[fires] - coarse.times[fires])[:, 0] / points[fires, -1]
    assert 0 < np.quantile(errors, 0.9) < 1e-6
    assert errors.max() < 1e-4
    np.testing.assert_allclose(coarse.slopes[fires], full.slopes[fires], 1e-3, 1e-6)


@pytest.mark.slow
def test_an_atlas_holds_the_rotation_numbers_of_single_calls():
    phi = cm.spike_map(cm.models.cubic_leak())
    found = cm.atlas(phi, {"a": np.linspace(1, 3, 4), "b": np.linspace(0.25, 3, 4)})
    for _, cell in found.to_dataframe().reset_index().iterrows():
        rho = cm.rotation_number(phi.at(a=cell.a, b=cell.b), tol=1e-5)
        assert cell.lower <= float(rho.lower) <= float(rho.upper) <= cell.upper
        if cell.spikes:
            assert rho.lower == rho.upper == Fraction(int(cell.cycles), int(cell.spikes))


@pytest.mark.slow
def test_a_rotation_number_that_is_known_exactly():
    """With `U = V + V**3` this is a perfect integrator, whose rotation number is `2/a`."""
    phi = cm.spike_map("dV/dt = (a + b*sin(2*pi*t))/(1 + 3*V**2)", params={"a": 2, "b": 1})
    a, b = np.random.default_rng(5).uniform([1, 0], [5, 0.9], (1000, 2)).T
    lower, upper = ends(phi.core.walks(phi.at(a=a, b=b).core.points(), 1e-4, MOST, coarse=True))
    assert ((lower < 2 / a) & (2 / a < upper)).all()
