"""Validating a predicted spike, which takes a third of the evaluations that a search does.

It serves a neuron with a closed form and no switches. A wrong prediction gives None, never a
wrong ball.
"""

from typing import TypeGuard

from flint import arb, ctx

from circlemaps.balls.ball_arithmetic import ZERO, Ball
from circlemaps.balls.ball_maps import BallNeuron
from circlemaps.balls.first_crossing import safe_step
from circlemaps.balls.flow import curvature
from circlemaps.balls.formula import derivative
from circlemaps.balls.substitution import exactly
from circlemaps.model.equation import TIME, VOLTAGE

_ROUGH = 60  # bits, for bounds that only need a sign or a size
_MOST_STEPS = 24
_BOTH_WAYS = arb(0, 2)


class Validator:
    """After a release at `s`, the voltage is `offset(u) + transient·exp(leak·(u − s))`."""

    def __init__(self, f: BallNeuron) -> None:
        frame, tape = f.flow.closed, f.flow.formula.tape
        assert frame is not None
        rate, threshold, reset = f.source.drives
        at_reset = {TIME: TIME + f.source.refractory, VOLTAGE: reset}
        gap, rise = (
            exactly(x, at_reset) for x in (VOLTAGE - threshold, rate - derivative(threshold, TIME))
        )
        self._release = tape((gap, rise, derivative(reset, TIME) - exactly(rate, at_reset)), ())
        self._transient = tape((exactly(VOLTAGE - frame.offset[0], at_reset),), ())
        self._curve, self._bend = (tape(x, ()) for x in frame.curves[0])
        self._leak, self._refractory = tape(frame.field, ())(ZERO)[1], f.refractory
        self.thin = f.scale * arb((1, -40))  # for wider balls, a search is sharper
        self._bits = bits = ctx.prec
        self._ladder = [(bits >> k) + 16 for k in range(16, 0, -1) if bits >> k > _ROUGH]

    @staticmethod
    def serves(f: object) -> TypeGuard[BallNeuron]:
        return (
            isinstance(f, BallNeuron)
            and f.flow.closed is not None
            and not (f.flow.formula.switches or f.reset.switches)
        )

    def __call__(self, t: Ball, guess: float) -> Ball | None:
        """A ball that holds the first spike after each time in `t`, if that is near `guess`."""
        try:
            return self._validated(t, arb(guess))
        finally:
            ctx.prec = self._bits

    def _validated(self, t: Ball, x: Ball) -> Ball | None:
        leak, curve, middle = self._leak, self._curve, t.mid()
        start, offsets = middle + self._refractory, t - middle
        # All the runs are referred to one release, by the mean value theorem.
        ctx.prec = _ROUGH
        gap, rise, drift = self._release(t)
        stretch = (leak * offsets).exp()
        spread = drift / stretch * offsets
        ctx.prec = self._bits
        transient = self._transient(middle)[0] + spread

        for bits in self._ladder:  # these steps only choose a point
            ctx.prec = bits
            miss, speed = curve(x, transient * (leak * (x - start)).exp())
            x = (x - miss / speed).mid()
        ctx.prec = self._bits
        left = transient * (leak * (x - start)).exp()
        miss, speed = curve(x, left)
        near = miss / speed * _BOTH_WAYS

        ctx.prec = _ROUGH
        released, last = start + offsets, x + near
        times = released.union(last)
        box = (transient * stretch).union(left * (leak * near).exp())
        bend = curvature(self._bend, times, box)
        ctx.prec = self._bits
        speed += bend * near
        step = -miss / speed  # interval Newton: every run has one crossing in `x + near`
        if not (speed > 0 and released < last and near.is_finite() and near.contains(step)):
            return None
        spike = x + step

        # There is no other in the `2·speed/bend` before it, nor in safe steps up to there.
        ctx.prec = _ROUGH
        now, bend = released, bend.upper()
        for _ in range(_MOST_STEPS):
            if not (gap < 0 and rise.is_finite()):
                break
            now = (now + safe_step((-gap).lower(), rise.upper(), bend)).lower()
            if bend * (spike - now) < 2 * speed:
                return spike
            if not now > released:
                break
            gap, rise = curve(now, transient * (leak * (now - start)).exp())
        return None
