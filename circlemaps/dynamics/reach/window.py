"""The spike times that runs can reach in a window, one generation of spikes after another."""

import math

import numpy as np

from circlemaps.dynamics.reach.images import SpikeImages, known_times
from circlemaps.errors import BudgetError, InputError
from circlemaps.maps.circle_map import CircleMap
from circlemaps.maps.interface import Capability
from circlemaps.support import spans
from circlemaps.support.arrays import Floats

_ROUNDING = 2.0**-45  # relative: 128 rounding errors, by which each image is widened
_MOST_SPIKES = 2_000_000
_MOST_INTERVALS = 20_000_000


def images_in(phi: CircleMap, start: float, end: float, spare: float = 0.0) -> SpikeImages:
    """Images up to `end`, and for the `spare` time after it as far as the signals go."""
    if not phi.core.has(Capability.NEURON):
        raise InputError(
            f"{phi.core.lacking(Capability.NEURON, 'A window')} Each run in a window starts from a "
            "voltage, so it needs a spike map."
        )
    first, last = known_times(phi)
    slack = _ROUNDING * max(abs(start), abs(end))
    if start < first - slack or end > last + slack:
        raise InputError(
            f"The times from {start:.12g} to {end:.12g} are not all covered by the signals, which "
            f"have values from {first:.12g} to {last:.12g}."
        )
    if end - start < 1024 * slack:
        raise InputError(f"The window is too short for doubles to resolve at t = {start:g}.")
    return SpikeImages(phi, max(start, first), min(end + spare, last))


def sweep(images: SpikeImages, start: float, end: float, epsilon: float) -> Floats:
    """The reachable set. Only what is new is mapped on, and what lies behind it is put away."""
    until = min(end + epsilon, images.horizon)
    exact, unit = images.first_spikes(start, until), images.unit
    if len(exact):
        unit = min(unit, exact[:, 1].max() - start)
    finished, active, behind, total = [spans.EMPTY], spans.EMPTY, -math.inf, 0
    # If the signal ends, what comes next could cause a spike at once.
    if epsilon and until < end + epsilon - _ROUNDING * abs(end):
        exact = np.vstack([exact, [[until, until]]])
    may_put_away, lowest = True, images.past_jump(start)
    for generation in range(_MOST_SPIKES):
        exact = exact[exact[:, 0] <= until]
        fresh = spans.clipped(exact + epsilon * spans.OUTWARDS, start, end)
        if not len(fresh):
            break
        earliest = fresh[:, 0].min()
        seam = _ROUNDING * (abs(earliest) + unit)
        fresh = spans.merged(fresh, seam)
        if earliest < behind:  # a perturbation longer than an interval leads back in time
            active, finished = spans.merged(np.vstack([*finished, active])), [spans.EMPTY]
            behind, may_put_away = -math.inf, False
        if may_put_away:
            done = active[:, 1].searchsorted(earliest - seam)
            finished.append(active[:done])
            active, behind = active[done:], earliest - seam
        if len(active):
            known, active = active, spans.merged(np.concatenate([active, fresh]), seam)
            fresh = spans.beyond(fresh, known, seam)
        else:
            active = fresh
        total += len(fresh)
        is_endless = generation == 4096 and (end - start) * 4096 > 4 * _MOST_SPIKES * (
            active[-1, 1] - start
        )
        if total > _MOST_INTERVALS or generation == _MOST_SPIKES - 1 or is_endless:
            raise BudgetError(
                f"The window holds over {_MOST_SPIKES:,} spikes of a run, or {_MOST_INTERVALS:,} "
                f"intervals. The set was followed to t = {earliest:g}: try a shorter window."
            )
        exact = images.of(np.maximum(fresh, lowest), until)[1] if len(fresh) else fresh
    found = np.vstack([*finished, active])
    found += _ROUNDING * (abs(found) + unit) * spans.OUTWARDS
    return spans.merged(found.clip(start, end))
