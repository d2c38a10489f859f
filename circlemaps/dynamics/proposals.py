"""What the engines of doubles suggest to the provers. Nothing here is trusted."""

from fractions import Fraction

import numpy as np

from circlemaps.dynamics.walks import best_ends
from circlemaps.engine.compiled import Compiled
from circlemaps.maps.circle_map import CircleMap

_GRID = 256


def rough_rotation(phi: CircleMap, width: Fraction) -> tuple[Fraction, Fraction]:
    """A bracket of the rotation number: about that wide if a short orbit allows, or a point."""
    is_compiled = isinstance(phi._engine.best, Compiled)
    tolerance = max(float(min(width, Fraction(1))), 1e-13)
    (walk,) = phi._engine.walks(phi._points(), tolerance, 1_000_000 if is_compiled else 20_000)
    return best_ends(phi, walk)


def likely_starts(phi: CircleMap, spikes: int, cycles: int) -> list[float]:
    """Times from which `spikes` spikes take close to `cycles` periods, the likeliest first."""
    period, count = phi.period, max(4, min(_GRID, 100_000 // spikes))
    times = (np.arange(count) + 0.381966) / count * period
    points, found = phi._points((count,)), []
    for skip in (min(12 * spikes, spikes + 2000), 0):  # orbits gather where a stable one is
        run = phi._engine.orbits(points, times, spikes + 1, skip=skip, budget=10_000)
        assert run.times is not None
        with np.errstate(invalid="ignore"):
            misses = abs(run.times[:, -1] - run.times[:, 0] - cycles * period)
        best = int(np.argmin(np.where(np.isfinite(misses), misses, np.inf)))
        if np.isfinite(misses[best]):
            found.append(float(run.times[best, 0] % period))
    # Beside a jump, rounding may have put the best of them on the wrong side.
    return found + [t + side * 1e-7 * period for t in found[:1] for side in (-1, 1)]
