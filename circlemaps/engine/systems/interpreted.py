"""The integrators of `c/systems/adaptive.h` and `noisy.h` in numpy, which need no compiler."""

from dataclasses import dataclass

import numpy as np

from circlemaps.engine import deviates
from circlemaps.engine.systems.batch import Batch, Outcome, Records
from circlemaps.engine.systems.kernel import SystemKernel
from circlemaps.engine.systems.pack import Mask, Pack
from circlemaps.model.values import Floats

_NEAR_END = 2e-3
_MOST_STALLS = 5000
_PACE_STEPS = 2**13
_NODE = (1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1)
_WEIGHT = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_ERROR = (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)
_BULGE = (
    -12715105075 / 11282082432, 0, 87487479700 / 32700410799, -10690763975 / 1880347072,
    701980252875 / 199316789632, -1453857185 / 822651844, 69997945 / 29380423,
)  # fmt: skip


def run(kernel: SystemKernel, batch: Batch, noisy: bool) -> Records:
    """Run the batch, and return its spikes, those of each run in order."""
    with np.errstate(all="ignore"):
        pack = Pack(kernel, batch)
        (_noisy if noisy else _adaptive)(pack)
    return np.concatenate(pack.spikes)


def _combined(weights: tuple[float, ...], stages: list[Floats]) -> Floats:
    return np.asarray(sum(weight * k for weight, k in zip(weights, stages, strict=True)))


def _cubic(a: Floats, da: Floats, b: Floats, db: Floats, x: Floats) -> Floats:
    rise = b - a
    return a + x * (da + x * (3 * rise - 2 * da - db + x * (da + db - 2 * rise)))


@dataclass
class _Step:
    pack: Pack
    h: Floats
    t: Floats

    def __post_init__(self) -> None:
        p = self.pack
        self.k, self.climbs = [p.f], [p.climb]
        for node, weights in zip(_NODE, _WEIGHT, strict=True):
            self.y = p.y + self.h * _combined(weights, self.k)
            f, climb = p.rates(p.t + node * self.h if node < 1 else self.t, self.y)
            self.k.append(f)
            self.climbs.append(climb)
        self.gap = p.gap_at(self.t, self.y)

    def error(self, area: Floats) -> Floats:
        """As a multiple of the tolerance."""
        p, b, n = self.pack, self.pack.batch, self.pack.variables
        errors = np.abs(_combined(_ERROR, self.k))
        size = np.maximum(area / np.maximum(p.t - b.start, 1e-300), b.floors[:, None])
        size = np.maximum(size, np.abs(p.y[:n]))
        leaving_zero = (size == 0) & (self.h <= 1e-9 * (b.end - b.start))
        size = np.where(leaving_zero, np.inf, np.maximum(size, np.abs(self.y[:n]))) + 1e-290
        worst = np.max(errors[:n] / size, axis=0)
        if p.kernel.tangent:
            allowed = p.tangent_size() * max(1, 1e-7 / b.tolerance) + 1e-290
            worst = np.maximum(worst, errors[n:].max(axis=0) / allowed)
        if p.kernel.moving_threshold:
            drift = np.abs(_combined(_ERROR, self.climbs))
            worst = np.fmax(worst, drift / (size[0] + np.abs(p.gap)))
        finite = np.isfinite(errors + self.y + self.gap).all(axis=0)
        return np.where(finite, worst * self.h / b.tolerance, np.inf)

    def between(self, x: Floats) -> Floats:
        bulge = self.h * _combined(_BULGE, self.k) * (x * (1 - x)) ** 2
        return _cubic(self.pack.y, self.h * self.k[0], self.y, self.h * self.k[6], x) + bulge

    def events(self, accepted: Mask) -> tuple[Floats, Floats]:
        """The fraction of the step to take instead, or 1; and that of a crossing, or NaN."""
        p = self.pack
        a, da, b, db = p.gap, self.h * p.climb, self.gap, self.h * self.climbs[6]
        aim, fraction, speed = np.ones(p.count), np.full(p.count, np.nan), abs(da) + abs(db)
        near = accepted & ((np.minimum(abs(a), abs(b)) <= speed) | (a * b <= 0))
        if p.system.resets_voltage:
            near &= p.free
        if not near.any():
            return aim, fraction
        square, linear = 3 * (da + db - 2 * (b - a)), 3 * (b - a) - 2 * da - db
        q = -(linear + np.copysign(np.sqrt(linear * linear - square * da), linear))
        for x in (q / square, da / q):
            value = _cubic(a, da, b, db, x) * np.where(a < 0, 1, -1)
            inside = (x > _NEAR_END) & (x < np.minimum(aim, 1 - _NEAR_END))
            aim = np.where(near & inside & (value > -0.02 * speed), x, aim)
        crossing = near & (aim == 1) & p.below & (b >= 0)
        if not crossing.any():
            return aim, fraction
        low, high = np.zeros(p.count), np.ones(p.count)
        for _ in range(54):
            middle = (low + high) / 2
            under = _cubic(a, da, b, db, middle) < 0
            low, high = np.where(under, middle, low), np.where(under, high, middle)
        at_end = (high <= _NEAR_END) | (high >= 1 - _NEAR_END)
        aim = np.where(crossing & ~at_end, high * (1 + _NEAR_END / 4), aim)
        return aim, np.where(crossing & at_end, high, np.nan)

    def advance(self, accepted: Mask, fraction: Floats) -> None:
        p, crossing, y = self.pack, fraction >= 0, self.y
        reached = np.where(fraction < 1, np.minimum(p.t + fraction * self.h, self.t), self.t)
        p.sample(accepted, reached, self.h, self.between)
        if crossing.any():
            y = np.where(crossing, self.between(fraction), y)
            p.cross(crossing, reached, y)
        p.t, p.y = np.where(accepted, reached, p.t), np.where(accepted, y, p.y)
        p.f, p.climb = (
            np.where(accepted, self.k[6], p.f),
            np.where(accepted, self.climbs[6], p.climb),
        )
        p.gap = p.gap_at(p.t, p.y)
        if p.settle(crossing) or crossing.any():
            p.refresh()


def _adaptive(p: Pack) -> None:
    b, before = p.batch, p.t
    allowed, aim = np.full(p.count, min(b.step, 1e-6 * (b.end - b.start))), np.full(p.count, np.inf)
    last_error, stalls, area = (
        np.zeros(p.count),
        np.zeros(p.count),
        np.zeros((p.variables, p.count)),
    )
    while p.live.any():
        stop, start = p.barrier(), p.t
        h = np.minimum(np.minimum(allowed, aim), stop - p.t)
        step = _Step(p, h, np.where(h < stop - p.t, np.minimum(p.t + h, stop), stop))
        error = step.error(area)
        good, logarithm = error <= 1, np.log(np.clip(error, 1e-8, 1e8))
        factor = 0.9 * np.exp(
            np.where(good, 0.04 * last_error - 0.17 * logarithm, -0.2 * logarithm)
        )
        following = h * np.clip(factor, 0.2, 5)
        allowed = np.where(good & (h < allowed), np.maximum(following, allowed), following)
        allowed = np.minimum(allowed, b.step)
        last_error = np.where(good, np.maximum(logarithm, -9), last_error)
        p.steps += 1
        p.blame(~np.isfinite(error), [*step.k, step.y])
        shorter, fraction = step.events(good & p.live)
        accepted, aim = good & p.live & (shorter == 1), np.where(shorter < 1, shorter * h, np.inf)
        area += np.where(accepted, h * np.abs(p.y[: p.variables]), 0)
        step.advance(accepted, fraction)
        stalls = np.where(start < p.t, 0, stalls + 1)
        p.runs["culprit"][start < p.t] = -1
        p.finish((stalls > _MOST_STALLS) | (allowed < 1e-280), Outcome.INVALID)
        if p.steps % _PACE_STEPS == 0:
            p.check_pace(stalls < 100, before, _PACE_STEPS)
            before = p.t


def _noisy(p: Pack) -> None:
    b, before = p.batch, p.t
    while p.live.any():
        blocks = p.steps // 4 + np.arange(16)[:, None]
        drawn = deviates.gaussians(b.key, b.trials, 0, blocks).swapaxes(0, 1).reshape(-1, p.count)
        for deviate in drawn:
            if p.live.any():
                _noisy_step(p, deviate)
        if p.steps % _PACE_STEPS == 0:
            p.check_pace(p.live.copy(), before, _PACE_STEPS)
            before = p.t


def _noisy_step(p: Pack, deviate: Floats) -> None:
    b, resets = p.batch, p.system.resets_voltage
    grid = b.start + (np.floor((p.t - b.start) * (1 / b.step) + 2e-6) + 1) * b.step
    t = np.where(p.barrier() < grid + 1e-6 * b.step, p.barrier(), grid)
    h, k = t - p.t, [p.f]
    for part in (h / 2, h / 2, h):
        y = p.y + part * k[-1]
        if resets:
            y[0] = np.where(p.free, np.minimum(p.y[0] - p.gap, y[0]), y[0])
        k.append(p.rates(p.t + part, y)[0])
    spread = p.noise * np.sqrt(h) * (p.free if resets else 1)
    y = p.y + h / 6 * _combined((1, 2, 2, 1), k)
    y[0] += spread * deviate
    gap, count = p.gap_at(t, y), p.steps
    p.steps += 1
    broken = ~np.isfinite(y + gap).all(axis=0)
    p.blame(broken, [*k, y])
    p.finish(broken, Outcome.INVALID)

    crossing = gap >= 0
    if resets and (close := 2 * p.gap * gap < 23 * spread**2).any():
        chance = deviates.uniforms(b.key, b.trials, 1, count)[0]
        crossing |= close & (chance < np.exp(-2 * p.gap * gap / spread**2))
    crossing &= p.live & p.below & (p.free if resets else True)
    cut = crossing & p.kernel.resets_any & (p.system.peak is None)
    fraction = -p.gap / (np.abs(gap) - p.gap)
    reached = np.where(cut, p.t + fraction * h, t)
    p.sample(p.live, reached, h, lambda x: p.y + x * (y - p.y))
    if crossing.any():
        there = p.y + fraction * (y - p.y)
        there[0] -= p.gap + fraction * (gap - p.gap)
        p.cross(crossing, p.t + fraction * h, there)
        y, gap = np.where(cut, there, y), np.where(cut, 0, gap)
    p.t, p.y = np.where(p.live, reached, p.t), np.where(p.live, y, p.y)
    p.gap = np.where(p.live, gap, p.gap)
    p.settle(crossing)
    p.f = p.rates(p.t, p.y)[0]
