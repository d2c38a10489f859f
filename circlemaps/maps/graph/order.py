"""Whether a map keeps its orbits in order, which is what gives them all one rotation number.

A neuron *keeps order* if φ does not decrease on its settled spikes (see `settled.py`), and any
other map if its lift does not decrease. Every analysis asks here. The map's core is asked first,
and a formula's answers from `order_conditions.py`. Where it does not know, φ is sampled, with a
closer look where its slope is least. For a single map the whole graph must then agree.

False means that order is not established. A neuron that meets neither H1 nor H2 is sampled on its
whole range, so it gets False even if only the first few spikes of a run can be out of order.
"""

from contextlib import suppress
from weakref import WeakKeyDictionary

import numpy as np

from circlemaps.errors import Error
from circlemaps.maps.graph.branches import graph_of
from circlemaps.maps.graph.settled import LEAST_FALL, settled
from circlemaps.maps.interface import Capability, MapCore
from circlemaps.maps.map import Map
from circlemaps.maps.sampling import in_chunks
from circlemaps.support.arrays import Floats, Truths

_SAMPLES = 4096  # of a single map: some milliseconds of work
SAMPLE_SEGMENTS = 10_000  # of flow for a sampled spike; a sample that needs more is left out
_LOOKS = 4  # the first at the whole circle, and the others ever closer to the least slope
_ZOOM = 8  # from one look to the next, so that the last resolves 1/512 of the first's spacing
_ROUNDINGS = 16  # in the difference of two values of a function, which rounds a few times for each

_kept: WeakKeyDictionary[Map, bool] = WeakKeyDictionary()


def keeps_order(phi: Map) -> bool:
    """Whether a single map keeps order. Without a period, only its core can show that."""
    if phi not in _kept:
        points = phi.core.points()
        known = phi.core.known_order(points)
        # A neuron that never fires keeps order, whatever its formula says of runs that do.
        is_lost = known.is_lost[0] and not phi.core.has(Capability.NEURON)
        if known.is_kept[0] or is_lost or not phi.period:
            _kept[phi] = bool(known.is_kept[0])
        else:
            _kept[phi] = bool(_sampled(phi.core, points, _SAMPLES, None)[0]) and not _folds(phi)
    return _kept[phi]


def keeps_order_at(
    core: MapCore, points: Floats, samples: int, workers: int | None = None
) -> Truths:
    """The same at many points, with no graph: a fold between the `samples` can be missed.

    A neuron that never fires may get either answer.
    """
    is_kept, is_lost = core.known_order(points)
    is_open = ~is_kept & ~is_lost & (points[:, -1] > 0)
    if is_open.any():
        is_kept[is_open] = in_chunks(
            lambda some: _sampled(core, some, samples, workers), points[is_open], samples
        )
    return is_kept


def fires_in_order(phi: Map) -> bool:
    """Whether a periodic map keeps order, and no run falls silent.

    Then φ increases on its `settled` range, on which the searches for orbits and basins rely.
    """
    return keeps_order(phi) and settled(phi).is_increasing


def _folds(phi: Map) -> bool:
    """Whether the graph, which resolves narrow pulses and jumps, shows φ out of order.

    It shows nothing if it cannot be drawn, or if some runs fall silent.
    """
    with suppress(Error):
        always_fires = np.isfinite(graph_of(phi).branches).all()
        return bool(always_fires and not settled(phi).is_increasing)
    return False


def images(
    core: MapCore, points: Floats, phases: Floats, workers: int | None, slopes: bool = False
) -> tuple[Floats, Floats | None]:
    """φ, in periods, and perhaps φ', at a row of phases for each point."""
    phases = np.broadcast_to(phases, (len(points), phases.shape[-1]))
    rows = np.repeat(points, phases.shape[1], axis=0)
    run = core.orbits(
        rows,
        phases.ravel() * rows[:, -1],
        1,
        slopes=slopes,
        budget=SAMPLE_SEGMENTS,
        workers=workers,
    )
    assert run.times is not None
    found = run.times.reshape(phases.shape) / points[:, -1:]
    return found, None if run.slopes is None else run.slopes.reshape(phases.shape)


def _sampled(core: MapCore, points: Floats, samples: int, workers: int | None) -> Truths:
    """Whether no fall and no negative slope is seen, on the circle or else on the range."""
    # A map that has no slopes, a C function, may be a neuron's, and is sampled as one.
    is_on_range = core.has(Capability.NEURON) or not core.has(Capability.SLOPES)
    is_rising, rows = np.ones(len(points), bool), np.arange(len(points))
    phases = np.broadcast_to(np.arange(samples) / samples, (len(points), samples))
    spacing = 1 / samples
    for _ in range(_LOOKS):
        times = images(core, points, phases, workers)[0] if is_on_range else phases
        known = np.isfinite(times)
        tried = np.where(known, times, 0) % 1
        found, slopes = images(core, points, tried, workers, slopes=not core.slope_error)
        found = np.where(known & np.isfinite(found), found, np.nan)
        ordered = np.take_along_axis(found, np.argsort(tried, axis=1), axis=1)
        ordered = np.hstack([ordered, ordered + 1])
        is_rising &= ~np.any(np.fmax.accumulate(ordered, axis=1) - ordered > LEAST_FALL, axis=1)
        if slopes is None:
            slopes = _chords(times, found + (times - tried))
        slopes = np.where(np.isnan(found + slopes), np.inf, slopes)
        is_rising &= slopes.min(axis=1) > -LEAST_FALL
        least = phases[rows, slopes.argmin(axis=1), None]
        phases = least + np.linspace(-spacing, spacing, 2 * _ZOOM + 1)
        spacing /= _ZOOM
    return is_rising


def _chords(x: Floats, y: Floats) -> Floats:
    """The slope between each sample's neighbours, plus all that rounding may have taken from it.

    These cost nothing, and a fall between two values is more certain than a finite difference.
    """
    with np.errstate(all="ignore"):
        run, rise = np.gradient(x, axis=1), np.gradient(y, axis=1)
        return np.asarray(rise / run + _ROUNDINGS * np.spacing(1 + abs(y)) / abs(run))
