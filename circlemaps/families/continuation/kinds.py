"""What kind of bifurcation the orbit at an edge is going through."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from circlemaps.engine.arithmetic import Arrays
from circlemaps.engine.kernels import Source
from circlemaps.engine.ranges import value_of
from circlemaps.families.continuation.peaks import Landscape
from circlemaps.model.equation import TIME, VOLTAGE, Equation, Lift
from circlemaps.model.pieces import Pieces, Switch
from circlemaps.model.values import Floats

SADDLE_NODE, GRAZING, CORNER, NEUTRAL = "saddle-node", "grazing", "corner", "neutral"
_ACROSS = np.array([-1e-4, 1e-4, 0.09, 0.23, 0.41, 0.58, 0.77, 0.93])


class Nature(NamedTuple):
    kind: str
    relief: float  # how far orbits from other phases are from closing; zero at a tip or a pinch


@lru_cache(maxsize=128)
def switches(source: Source) -> tuple[Switch, ...]:
    pieces = Pieces()
    if isinstance(source, Equation | Lift):
        for expr in source.drives if isinstance(source, Equation) else [source.image]:
            pieces.freeze(expr)
    return tuple(pieces.switches)


class Classifier:
    """Compares the orbit from a peak with those from just beside it."""

    def __init__(self, landscape: Landscape) -> None:
        self.family, self.spikes, self.noise = landscape.family, landscape.spikes, landscape.noise

    def natures(self, values: Floats, cycles: Floats, phase: Floats, blur: Floats) -> list[Nature]:
        near = (4 * blur).clip(1e-13, 1e-5)[:, None]
        gaps = np.hstack([near, np.maximum(near, 1e-11), np.maximum(near, 1e-9), 64 * near])
        fixed = np.broadcast_to(_ACROSS / self.spikes, (len(phase), len(_ACROSS)))
        offsets = np.hstack([0 * near, np.stack([-gaps, gaps], -1).reshape(len(phase), 8), fixed])
        points = self.family.points(values)
        times, slopes = self.family.orbits(points, phase[:, None] + offsets, self.spikes + 1)
        # Off the range of φ, even the orbits of a perfect integrator do not close.
        misses = times[:, 11:, -1] - times[:, 11:, 1]
        misses = abs(misses - misses[:, :1])
        strains = abs(np.prod(slopes[:, 11:, 1:], axis=-1) - 1)
        relief = np.fmax.reduce(np.fmax(misses, strains / 1e3), axis=1)
        times, gains = times[..., :-1], np.cumprod(slopes[..., :-1], axis=-1)
        moved = abs(times[:, 1:9, 1:] - times[:, :1, 1:])
        steepest = np.fmax(abs(gains[:, 1:9]), abs(gains[:, :1]))
        jumps = ~(moved <= 4 * abs(offsets[:, 1:9, None]) * steepest + 1e-9)
        # Across a corner, the slope changes as much over a short way as over a long one.
        bends = abs(gains[:, [2, 8], -1] - gains[:, [1, 7], -1])
        is_bent = (bends[:, 0] > bends[:, 1] / 4) & (bends[:, 0] > 1e-13 * self.spikes)
        is_bent &= ~jumps[:, 6:].any(axis=(1, 2))
        # Where the drive is constant, a whole arc of orbits may close, from corner to corner.
        is_bent |= (abs(gains[:, 9:11, -1] - 1) < 1e-13).any(axis=1) & (relief > 1e-7)
        is_bent &= bool(switches(self.family.engine.source))
        has_jump, found = jumps.any(axis=(1, 2)) | (abs(gains[:, 0]) > 1e4).any(axis=1), []
        for i in range(len(phase)):
            kind = CORNER if is_bent[i] else SADDLE_NODE
            # Beside a jump, rounding moves an edge much further than elsewhere.
            if relief[i] <= (1e-9 if has_jump[i] else 64 * (self.noise + 2**-52 * abs(cycles[i]))):
                kind = NEUTRAL
            elif jumps[i, :6].any():
                other, spike = np.argwhere(jumps[i, :6])[0]
                pair = times[i, [0, other + 1], spike : spike + 2]
                if self._is_at_switch(points[i], pair):
                    kind = CORNER
                elif pair[0, 1] > pair[1, 1] or gains[i, 0, -1] <= 0:
                    kind = GRAZING
                # Else the spike itself is nearly tangent. φ' is unbounded there, so the multiplier
                # passes 1 before the jump, however close to it.
            found.append(Nature(kind, float(relief[i])))
        return found

    def _is_at_switch(self, point: Floats, pair: Floats) -> bool:
        """Whether a switch of the model parts two orbits, given as one interval of each."""
        source, signals = self.family.engine.source, self.family.engine.signals
        if not isinstance(source, Equation) or not switches(source):
            return not isinstance(source, Equation)
        values = dict(zip(source.parameters, point, strict=False))
        starts, arrival = np.sort(pair[:, 0]), np.nanmin(pair[:, 1])
        t = (np.array([starts, [arrival, arrival]]) + np.array([-1e-8, 1e-8])) * point[-1]
        values[TIME] = t
        values[VOLTAGE] = value_of(source.threshold, values, signals)
        # At the start of an interval, only a jump of the reset or of the threshold parts orbits.
        room = np.broadcast_to(value_of(source.threshold - source.reset, values, signals), (2, 2))
        if abs(room[0, 1] - room[0, 0]) > 1e-4 * abs(room[0, 0]):
            return True
        for switch in switches(source):
            u = np.broadcast_to(value_of(switch.argument, values, signals), (2, 2))
            operation = getattr(Arrays(signals), switch.kind)
            state = operation(u) if switch.signal is None else operation(switch.signal, u)
            if state[1, 0] != state[1, 1]:
                return True
            values[switch.symbol] = state
        return False
