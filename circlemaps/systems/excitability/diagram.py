"""What `bifurcations` returns."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from circlemaps._pickles import Pickled
from circlemaps.support.arrays import Floats
from circlemaps.support.pictures import picture
from circlemaps.support.results import ReadOnly


@dataclass(frozen=True, eq=False, repr=False)
class Bifurcation(ReadOnly):
    """A point at which equilibria or cycles change.

    Attributes:
        kind: Of equilibria, `"fold"`, `"Hopf"` or `"branch point"`. Of cycles, `"fold of cycles"`,
            `"period doubling"`, `"torus"` or `"branch point of cycles"`.
        value: The parameter.
        state: The equilibrium, or the state on the cycle at which the voltage is highest.
        frequency: That of the cycle, or of those born at a Hopf point; else 0.
        detail: `"subcritical"` or `"supercritical"` at a Hopf point, unless that is undecided;
            `"SNIC"` at a fold where cycles end with a period that grows as the inverse square root
            of the distance; else empty.
    """

    kind: str
    value: float
    state: Floats
    frequency: float = 0.0
    detail: str = ""

    def __repr__(self) -> str:
        return f"Bifurcation({_named(self)} at {self.value:.8g})"


def _named(point: Bifurcation) -> str:
    return f"{point.kind} ({point.detail})" if point.detail else point.kind


@dataclass(frozen=True, eq=False, repr=False)
class Branch(ReadOnly):
    """A curve of equilibria or of cycles, point by point.

    Attributes:
        values: The parameter, which turns back at a fold.
        lowest, highest: The extremes of each variable, by point. For equilibria they are equal.
        stable: Whether each point attracts. At a bifurcation itself this means nothing.
        frequencies: In cycles per unit of time: one over the period, or `Equilibrium.frequency`.
        ends: Why it stops, at each end: `"range"`; `"closed"`; `"bounds"`, if the state leaves
            `within`, runs away, or meets a threshold that resets it; `"Hopf"`; `"SNIC"`;
            `"period doubling"`, where it meets cycles of half its period; `"long period"`, as near
            a homoclinic orbit; or `"lost"`.
    """

    values: Floats
    lowest: Floats
    highest: Floats
    stable: NDArray[np.bool_]
    frequencies: Floats
    ends: tuple[str, str]

    def __repr__(self) -> str:
        first, last = (f"{self.values[i]:.6g} ({self.ends[i]})" for i in (0, -1))
        return f"Branch({len(self.values)} points from {first} to {last})"


@dataclass(frozen=True, eq=False, repr=False)
class Bifurcations(Pickled):
    """A bifurcation diagram in one parameter.

    Attributes:
        parameter, range, variables: The parameter's name and its ends; the variables' names.
        equilibria: The branches of equilibria.
        cycles: Those of cycles; None if they were not sought.
        points: Every bifurcation that was found, in order of the parameter.
    """

    parameter: str
    range: tuple[float, float]
    variables: tuple[str, ...]
    equilibria: tuple[Branch, ...]
    cycles: tuple[Branch, ...] | None
    points: tuple[Bifurcation, ...]

    plot = picture("bifurcations")

    @property
    def folds(self) -> tuple[Bifurcation, ...]:
        """The saddle-nodes of equilibria."""
        return tuple(point for point in self.points if point.kind == "fold")

    @property
    def hopf_points(self) -> tuple[Bifurcation, ...]:
        """The Hopf points."""
        return tuple(point for point in self.points if point.kind == "Hopf")

    @property
    def cycle_folds(self) -> tuple[Bifurcation, ...]:
        """The saddle-nodes of cycles."""
        return tuple(point for point in self.points if point.kind == "fold of cycles")

    def __repr__(self) -> str:
        name, (low, high) = self.parameter, self.range
        lines = [f"Bifurcations for {name} from {low:g} to {high:g}:"]
        lines += [f"{name} = {x.value:<11.8g} {_named(x)}" for x in self.points] or ["none found"]
        for branch in (*self.equilibria, *(self.cycles or ())):
            for end, value in zip(branch.ends, branch.values[[0, -1]], strict=True):
                if end == "lost":
                    lines.append(f"a branch was lost at {name} = {value:.8g}")
                elif end == "long period":
                    lines.append(f"cycles were left with a long period at {name} = {value:.8g}")
        return "\n  ".join(lines + ["cycles were not sought"] * (self.cycles is None))
