"""Finding the cells that show a cover of a reachable set, or that some times are not in it.

The set as found in doubles only says which cells are worth cutting.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from itertools import pairwise
from typing import Any

import numpy as np

from circlemaps.balls.ball_arithmetic import Budget, ball, precision
from circlemaps.errors import BudgetError, InputError
from circlemaps.maps.circle_map import CircleMap
from circlemaps.proofs.certificate import Certificate
from circlemaps.proofs.checker import MOST_WORK, reach_claims
from circlemaps.proofs.checker.answers import bound, double
from circlemaps.proofs.checker.cells import Cells, Enclosure
from circlemaps.proofs.checker.fields import Interval
from circlemaps.proofs.checker.reach_claims import TICKS, holds, meets, union
from circlemaps.proofs.provers.drafts import (
    FAILURES,
    PRECISIONS,
    WORK,
    Draft,
    UnprovedError,
    decimal_unit,
    near_middle,
)
from circlemaps.support.arrays import Floats
from circlemaps.support.interval_set import IntervalSet

_BITS = PRECISIONS[0]
_TIGHT = 1e-7  # of the period
_MOST_CELLS = 12_000
# Of the window, shared among the intervals: how far a cover may exceed the set in doubles before
# its cells are cut. It affects how tight the cover is, not its truth.
_WINDOW_SLACK = 1e-6


class _CircleCells:
    """A partition of the circle, in ticks, which is refined around the set."""

    def __init__(self, draft: Draft, period: float) -> None:
        self.f, self.period, self.budget = draft.in_balls(), period, Budget(WORK / 3)
        self._cells = Cells(self.f, self.f.period)
        self.cuts = [0, *(TICKS // 1000 * k for k in range(17, 1000, 62)), TICKS]
        self._known: dict[tuple[int, int], tuple[list[tuple[int, int]], bool]] = {}

    def refined(
        self, epsilon: Fraction, guide: Floats, is_enough: Callable[[list[Interval]], bool]
    ) -> list[Interval]:
        """A cover in phases: the first that `is_enough`, or the best that the work allows."""
        by, cuts, cover = (
            reach_claims.spread(epsilon, self.f),
            self.cuts,
            [(Fraction(0), Fraction(1))],
        )
        inner = [(int(a * TICKS), int(b * TICKS)) for a, b in guide / self.period]
        outer = IntervalSet((guide / self.period).tolist(), 1.0).widened(_TIGHT / 4)
        allowed = [(int(a * TICKS), int(b * TICKS)) for a, b in outer]
        while len(cuts) <= _MOST_CELLS:
            cells = list(pairwise(cuts))
            try:
                images = [self._image(cell) for cell in cells]
            except BudgetError:
                break
            alive = np.flatnonzero(reach_claims.survivors(cuts, [parts for parts, _ in images], by))
            self.cuts, cover = (
                cuts,
                [reach_claims.phases_of(x) for x in union(cells[i] for i in alive)],
            )
            more, urgent = [], []
            for (lo, hi), (parts, is_sharp) in ((cells[i], images[i]) for i in alive):
                reached = (x for a, b in parts for x in reach_claims.around(a - by, b + by, TICKS))
                is_loose = not is_sharp and not all(holds(allowed, x) for x in reached)
                unit = 10 ** max(len(str(hi - lo)) - 2, 0)
                middle = (lo + hi) // 2 // unit * unit
                if is_loose and hi - lo > 10 and meets(inner, (lo, hi)):
                    urgent.append(middle)  # it stays, and so does all that it seems to lead to
                elif hi - lo > 10**6 and (is_loose or not holds(inner, (lo, hi))):
                    more.append(middle)
            if is_enough(cover) or not more + urgent:
                break
            cuts = sorted(cuts + (urgent or more))
        return cover

    def witness(self) -> dict[str, Any]:
        return {"cuts": [Fraction(cut, TICKS) for cut in self.cuts]}

    def _image(self, cell: tuple[int, int]) -> tuple[list[tuple[int, int]], bool]:
        if cell not in self._known:
            image = self._cells.after(reach_claims.phases_of(cell), self.budget)
            self._known[cell] = reach_claims.in_ticks(image), image.is_sharp
        return self._known[cell]


def _window_cells(
    draft: Draft, window: Interval, horizon: float, epsilon: Fraction, guide: Floats
) -> tuple[list[Interval], dict[str, Any]]:
    """A cover in a window, made by mapping cells forwards, and its witness."""
    length, budget = window[1] - window[0], Budget(2 * WORK)
    scale = length / max(len(guide), 1)
    unit = decimal_unit(scale / 10**14)
    limit = window[1] + epsilon + 4 * unit
    if horizon < math.inf:
        limit = min(limit, _decimal(horizon) - decimal_unit(length / 10**9))
    cells = Cells(reach_claims.on_the_line(draft.problem), horizon=limit)
    allowed = list(IntervalSet(guide.tolist()).widened(_WINDOW_SLACK * float(scale)))
    pending: list[Interval] = []

    def resolved(
        whole: Interval, find: Callable[[Interval], Enclosure], size: Any
    ) -> list[Interval]:
        kept, open_ = [], [whole]
        while open_:
            lo, hi = cell = open_.pop()
            image = find(cell)
            parts = reach_claims.perturbed(image, epsilon, window)
            is_tight = image.is_sharp or all(holds(allowed, part) for part in parts)
            # What is outside the guide by now cannot be brought back by cutting it.
            is_stray = size is scale and (hi - lo) * 10**5 < size and not holds(allowed, cell)
            is_stray &= all(b - a < 100 * (hi - lo) + 2 * epsilon for a, b in parts)
            if is_tight or is_stray or (hi - lo) * 10**13 < size:
                kept.append(cell)
                pending.extend(((a // unit - 1) * unit, (b // unit + 2) * unit) for a, b in parts)
            else:
                middle = near_middle(lo, hi)
                open_ += [(middle, hi), (lo, middle)]
        return kept

    everything = Fraction(0), Fraction(1)
    heights = resolved(
        everything, lambda x: reach_claims.first_spikes(cells, window[0], x, budget), 1
    )
    times: list[Interval] = []
    cover: list[Interval] = []
    while pending:
        fresh = IntervalSet(pending) & IntervalSet([window])
        pending.clear()
        for part in fresh - IntervalSet(cover):
            times += resolved(part, lambda x: cells.after(x, budget), scale)
        cover = union([*cover, *fresh])
        if len(times) > reach_claims.MOST_CELLS:
            raise BudgetError(f"It needs over {reach_claims.MOST_CELLS:,} cells.")
    return cover, {"horizon": limit, "voltages": heights, "cells": times}


def proved_cover(
    phi: CircleMap, window: Any, horizon: float, epsilon: Any, guide: Floats
) -> IntervalSet:
    """A proved cover of the set that is `guide` in doubles. The signals end at `horizon`."""
    draft = Draft(phi, "reachable_set", periodic=window is None)
    with precision(_BITS):
        size = bound(epsilon, 1)
        claim: dict[str, Any] = {"kind": "reachable set", "epsilon": size}
        try:
            if window is None:
                cells = _CircleCells(draft, phi.period)
                tight = list(IntervalSet((guide / phi.period).tolist(), 1.0).widened(_TIGHT))
                cover = cells.refined(size, guide, lambda x: all(holds(tight, part) for part in x))
                witness, unit = cells.witness(), cells.f.period
            else:
                claim["window"] = span = _exact_window(window)
                (cover, witness), unit = _window_cells(draft, span, horizon, size, guide), ball(1)
            certificate = draft.certify(claim | {"cover": cover}, witness, _BITS, Budget(MOST_WORK))
        except FAILURES as error:
            raise UnprovedError(f"No cover of the reachable set was proved. {error}") from None
        times = [(double(ball(a) * unit, 0), double(ball(b) * unit, 1)) for a, b in cover]
    if window is None:
        times = [(min(a, phi.period), min(b, phi.period)) for a, b in times]
    return IntervalSet(times, phi.period if window is None else None, certificate)


def proved_margin(
    phi: CircleMap,
    window: Any,
    horizon: float,
    avoided: Any,
    margin: float,
    reached: Callable[[float], Floats],
) -> tuple[float, Certificate]:
    """An ε just under `margin`, and the proof that the `avoided` times are unreachable at it."""
    draft = Draft(phi, "stability_margin", periodic=window is None)
    given = np.array(list(avoided) if isinstance(avoided, IntervalSet) else avoided, object)
    pairs = given.reshape(-1, 2) if given.ndim else [(avoided, avoided)]
    best, reason = None, ""
    with precision(_BITS):
        times = union((bound(a, 0), bound(b, 1)) for a, b in pairs)
        claim: dict[str, Any] = {"kind": "unreachable set", "times": times}
        try:
            if window is None:
                cells = _CircleCells(draft, phi.period)
                phases = reach_claims.as_phases(times, cells.f)

                def misses(cover: list[Interval]) -> bool:
                    return not any(meets(cover, part) for part in phases)

                for size in _just_under(min(margin, phi.period)):
                    if not misses(cells.refined(size, reached(float(size)), misses)):
                        break
                    best = size, cells.witness()
            else:
                claim["window"] = span = _exact_window(window)
                for size in _just_under(min(margin, float(span[1] - span[0])))[2::-1]:
                    cover, witness = _window_cells(draft, span, horizon, size, reached(float(size)))
                    if not any(meets(cover, part) for part in times):
                        best = size, witness
                        break
            if best is not None:
                claim["epsilon"] = best[0]
                return float(best[0]), draft.certify(claim, best[1], _BITS, Budget(MOST_WORK))
        except FAILURES as error:
            reason = f" {error}"
    raise UnprovedError(
        f"The margin is {margin:.6g} in doubles, but not even half of it was proved.{reason}"
    )


def _just_under(margin: float) -> list[Fraction]:
    found = []
    for loss in (Fraction(1, n) for n in (2, 10, 10**3, 10**4, 10**6)):
        unit = decimal_unit(Fraction(margin) * loss / 10)
        found.append(Fraction(margin) * (1 - loss) // unit * unit)
    return found


def _decimal(x: float) -> Fraction:
    return Fraction(repr(float(x)))


def _exact_window(window: Any) -> Interval:
    if bound(window[0], 0) != bound(window[0], 1):
        raise InputError(f"A proof needs a window that starts at a rational time, not {window[0]}.")
    return bound(window[0], 0), bound(window[1], 1)
