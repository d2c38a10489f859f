"""Tongues of `dV/dt = -V + a + b*sin(2*pi*t)` with a refractory period, against its closed form."""

import math
from itertools import pairwise

import numpy as np
import pytest

import circlemaps as cm

PHI = cm.spike_map(
    "dV/dt = -V + a + b*sin(2*pi*t)", refractory="r", params={"a": 2, "b": 3, "r": 0.1}
)
GAIN, LAG = 1 / math.hypot(1, 2 * math.pi), math.atan(2 * math.pi)


def spike(x, a, b, r):
    """The next spike, and the number of the upstroke that holds it. NaN if there is none.

    `(V - 1)*exp(t)` rises just while the drive exceeds 1, so an upstroke has one crossing at most.
    """

    def forced(t):
        return a + GAIN * b * np.sin(2 * np.pi * t - LAG)

    release = x + r
    lack = forced(release)
    with np.errstate(all="ignore"):
        rise = np.arcsin(np.clip((1 - a) / b, -1, 1)) / (2 * np.pi)
        top = 0.5 - rise + np.ceil(release - 0.5 + rise)  # the end of the first upstroke
        spare = forced(top) - 1
        waits = np.where(lack > 0, np.ceil(release - top + np.log(lack / spare)).clip(0), 0)
        top += np.where(forced(top) - lack * np.exp(release - top) >= 1, 0, waits)
    low, high = np.maximum(release, top - 0.5 + 2 * rise), top
    for _ in range(46):
        middle = (low + high) / 2
        is_over = forced(middle) - lack * np.exp(release - middle) >= 1
        low, high = np.where(is_over, low, middle), np.where(is_over, middle, high)
    fires = (forced(top) - lack * np.exp(release - top) >= 1 - 1e-14) & (a + b > 1)
    return np.where(fires, high, np.nan), np.where(a - b < 1, np.round(top - 0.5 + rise), 0)


def has_orbit(locking, **values):
    """Whether `φⁿ(x) - x - m` changes sign between two phases that fire on the same upstrokes."""
    values = np.broadcast_arrays(*(np.asarray(values[name], float) for name in "abr"))
    found, seen = np.zeros(values[0].size, bool), np.zeros((4, 0))
    row, x = np.arange(found.size).repeat(403), np.tile(np.arange(403) / 400, found.size)
    for _ in range(11):
        t, path = x, 0
        for _ in range(locking.spikes):
            t, upstroke = spike(t, *(value.ravel()[row] for value in values))
            path = 100 * path + upstroke
        seen = np.hstack([seen, [row, x, t - x - locking.cycles, path]])
        row, x, miss, path = seen = seen[:, np.lexsort(seen[1::-1])]
        row, is_row = row.astype(int), np.diff(row) == 0
        is_same = is_row & (np.diff(path) == 0)
        found[row[1:][is_same & (miss[1:] * miss[:-1] <= 0)]] = True
        # Look closer at each jump, and on both sides of it and of each turn of the miss or of φⁿ.
        rises = np.diff([miss, miss + x])
        is_turn = (rises[:, 1:] * rises[:, :-1] < -1e-22).any(axis=0)
        is_turn |= ~is_same[1:] | ~is_same[:-1]
        is_wanted = (np.append(is_turn, False) | np.append(False, is_turn)) & (np.diff(x) > 1e-7)
        is_wanted |= ~is_same & (np.diff(x) > 1e-15)
        is_wanted &= is_row & np.isfinite(np.fmin(miss[1:], miss[:-1])) & ~found[row[1:]]
        i = np.flatnonzero(is_wanted)
        row, x = row[i].repeat(15), np.linspace(x[i], x[i + 1], 17, axis=1)[:, 1:-1].ravel()
    return found.reshape(values[0].shape)


def check_steps(found, fixed, rng):
    """Each edge parts values with an orbit from values with none, and no piece is left out."""
    assert found.complete, found.problems
    orders = range(1, found.order + 1)
    for locking in (cm.Locking(n, m) for n in orders for m in orders if math.gcd(n, m) == 1):
        steps = [step for step in found if step.locking == locking]
        ends = np.array([x for step in steps for x in (step.lower, step.upper)])
        tried = np.concatenate([ends - 1e-7, ends + 1e-7, rng.uniform(*found.range, 12)])
        tried = tried[(found.range[0] <= tried) & (tried <= found.range[1])]
        claimed = np.array([any(x in step for step in steps) for x in tried])
        wrong = tried[has_orbit(locking, **{**fixed, found.parameter: tried}) != claimed]
        assert not len(wrong), (locking, wrong, steps)


def check_plane(found, fixed, order, rng):
    """Each edge has an orbit on one side only, and along a line each change is at an edge."""
    assert found.complete, found.problems
    low, high = np.array(list(found.over.values())).T

    def exists(locking, places):
        values = np.moveaxis(low + places * (high - low), -1, 0)
        return has_orbit(locking, **{**fixed, **dict(zip(found.over, values, strict=True))})

    orders = range(1, order + 1)
    for locking in (cm.Locking(n, m) for n in orders for m in orders if math.gcd(n, m) == 1):
        edges = found[locking].edges if locking in found else ()
        lines = [(edge.points - low) / (high - low) for edge in edges]
        ends = np.reshape([line[[0, -1]] for line in lines], (-1, 2))
        for end in ends:  # on the border, or where another edge ends
            assert abs(end - 0.5).max() > 0.499 or (np.hypot(*(ends - end).T) < 2e-3).sum() > 1
        for line in lines:
            chords = np.diff(line, axis=0)
            lengths = np.hypot(*chords.T)
            is_smooth = (chords[1:] * chords[:-1]).sum(axis=1) > 0.9 * lengths[1:] * lengths[:-1]
            inner = np.flatnonzero(is_smooth & (np.minimum(lengths[1:], lengths[:-1]) > 4e-3))[::5]
            normals = chords[inner, ::-1] * (1, -1) / lengths[inner, None]
            sides = exists(locking, line[inner + 1] + 1e-7 * np.array([normals, -normals]))
            assert (sides[0] != sides[1]).all(), (locking, line[inner + 1][sides[0] == sides[1]])
        for height in rng.uniform(0, 1, 2):
            met = np.array([
                p[0] + (q[0] - p[0]) * (height - p[1]) / (q[1] - p[1])
                for line in lines
                for p, q in pairwise(line)
                if (p[1] < height) != (q[1] < height)
            ])  # fmt: skip
            tried = np.sort(np.concatenate([rng.uniform(0, 1, 12), met - 3e-3, met + 3e-3]))
            tried = tried[(abs(tried - 0.5) < 0.5) & (abs(tried - met[:, None]) > 2e-3).all(axis=0)]
            inside = exists(locking, np.column_stack([tried, 0 * tried + height]))
            parities = (inside + (met[:, None] < tried).sum(axis=0)) % 2
            assert np.ptp(parities) == 0, (locking, height, tried, inside, met)
            assert locking in found or not inside.any()


@pytest.mark.slow
def test_the_usual_box_with_a_short_refractory_period():
    values, rng = {"b": 3, "r": 0.1}, np.random.default_rng(0)
    check_plane(cm.tongues(PHI, {"a": (0.5, 4), "b": (0, 3)}, order=2), values, 2, rng)
    steps = cm.staircase(PHI, {"a": (0.5, 4)}, order=5)
    check_steps(steps, values, rng)
    # The orbits pass from 3:4 to 1:1 with none of 4:5, though some gain on it and some lose.
    assert not has_orbit(cm.Locking(4, 5), a=np.linspace(1.11, 1.14, 100), **values).any()
    with pytest.raises(cm.NotLockedError, match="jumps downwards"):
        cm.locking_interval(PHI, "4:5", {"a": (0.5, 4)})


def random_box(seed):
    """A box, and the third parameter. Most reach b > a, and the values at which firing stops."""
    rng = np.random.default_rng(seed)
    values = {"a": rng.uniform(0.8, 3), "b": rng.uniform(1, 3.5), "r": rng.uniform(0.02, 0.4)}
    box = {"a": (rng.uniform(0.2, 1.2), rng.uniform(2.5, 4.5))}
    if seed % 5 == 4:
        box["r"] = (0, rng.uniform(0.3, 0.8))
    else:
        box["b"] = (rng.choice([0, rng.uniform(0, 1)]), rng.uniform(2, 4))
    return values, box, rng


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_random_boxes_are_complete_and_right(seed):
    values, box, rng = random_box(seed)
    check_plane(cm.tongues(PHI.at(**values), box, order=3), values, 3, rng)
    check_a_staircase(values, box, rng)


def check_a_staircase(values, box, rng):
    """In `a` along the top of the box; or in the refractory period, at a small `a`."""
    if "r" in box:
        values, over = {**values, "a": box["a"][0] + 0.5}, {"r": box["r"]}
    else:
        values, over = {**values, "b": box["b"][1]}, {"a": box["a"]}
    check_steps(cm.staircase(PHI.at(**values), over, order=5), values, rng)


@pytest.mark.slow
def test_an_edge_goes_on_where_a_square_wave_steepens_into_a_jump():
    phi = cm.spike_map(
        "dV/dt = -V + a + b*square(2*pi*t)", refractory=0.15, params={"a": 2, "b": 2}
    )
    found = cm.tongue(phi, "1:1", {"a": (0.5, 3), "b": (0, 2.5)})
    assert found.complete
    # While the low half can still fire, the orbit at the upper edge fires just as it ends.
    upper = found.edges[1]
    a, b = upper.points[upper["a"] - upper["b"] > 1.001].T
    assert (a - b).min() < 1.1
    high, low = (1 - math.exp(-0.35)) * math.exp(-0.5), 1 - math.exp(-0.5)
    assert (a + b) * high + (a - b) * low == pytest.approx(1, abs=1e-12)
