"""Trials without noise, which are orbits of the spike map, cut off at a time."""

from collections.abc import Callable
from ctypes import c_int32

import numpy as np

from circlemaps.engine.crossing.requests import Orbits
from circlemaps.engine.noise.trial_requests import Spikes, TrialRequest, end_slack
from circlemaps.support.arrays import Floats
from circlemaps.support.status import Status

_FIRST_BUDGET = 500  # segments; a silent neuron need not be followed far past the trial's end
_BATCH = 2**21  # spikes
# After this many spikes, trials are refused if at their pace they would fill the memory _MARGIN
# times over. The margin spares those whose firing dies down.
_ENOUGH, _MARGIN = 2**14, 1000
_AT_END = 1e-13  # relative: a run that stops this near to the end, as a signal ends, has finished


def run(
    follow: Callable[..., Orbits],
    full_budget: int,
    runs: TrialRequest,
    periods: Floats,
    stop: c_int32,
) -> Spikes:
    """The trials of `runs`, whose points have these periods, or 0."""
    count, trials = runs.voltage.shape
    point = np.repeat(np.arange(count), trials)
    points = np.column_stack([runs.points[:, :-1], periods])[point]
    cycles, t = np.zeros(len(point)), runs.wake[point]
    status, failed_at = np.zeros(count, np.int8), np.zeros(count)
    fired, times = [np.empty(0, np.intp)], [np.empty(0)]
    end = runs.stop - _AT_END * max(abs(runs.start), abs(runs.stop))
    latest = runs.stop + end_slack(runs.start, runs.stop)
    going, voltage = np.flatnonzero(t < runs.stop), runs.voltage.ravel()
    length, budget, total = 1, _FIRST_BUDGET, 0
    is_fresh = np.ones(len(point), bool)
    while len(going) and not stop.value:
        # Those that have yet to fire start from a voltage, so they go apart from the rest.
        has_fresh = is_fresh[going].any()
        now = going[is_fresh[going]] if has_fresh else going
        orbits = follow(
            points[now], t[now], length, cycles=cycles[now], budget=budget, workers=1,
            voltage=voltage[now] if has_fresh else None,
        )  # fmt: skip
        assert orbits.times is not None
        reached = orbits.cycles * points[now, -1] + orbits.t
        is_over = (orbits.status == Status.NEVER) | (reached > latest)
        is_over |= (orbits.status != Status.OK) & (reached >= end)
        is_retried = ~is_over & (orbits.status == Status.BUDGET) & (budget < full_budget)
        has_failed = ~is_over & ~is_retried & (orbits.status != Status.OK)
        status[point[now[has_failed]]] = orbits.status[has_failed]
        failed_at[point[now[has_failed]]] = reached[has_failed]

        inside = (orbits.times <= latest) & ~is_retried[:, None]
        fired.append(np.repeat(now, inside.sum(axis=1)))
        times.append(np.minimum(orbits.times[inside], runs.stop))
        if (total := total + len(times[-1])) > runs.most_spikes:
            raise MemoryError
        if total > _ENOUGH:
            done = (np.max(reached) - runs.start) / (runs.stop - runs.start)
            if total > _MARGIN * runs.most_spikes * done:
                raise MemoryError
        moved = now[~is_retried]
        cycles[moved], t[moved] = orbits.cycles[~is_retried], orbits.t[~is_retried]
        is_fresh[moved] = False
        going = np.setdiff1d(going, now[is_over], assume_unique=True)
        going = going[status[point[going]] == Status.OK]
        budget *= 8 if is_retried.any() else 1
        length = max(1, min(total // len(point) // 2 + 8, _BATCH // max(1, len(going))))
    owners = np.concatenate(fired)
    counts = np.bincount(owners, minlength=len(point)).reshape(count, trials)
    return Spikes(
        np.concatenate(times)[np.argsort(owners, kind="stable")], counts, status, failed_at
    )
