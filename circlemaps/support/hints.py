"""The types of public arguments and results. A name that ends in `Like` is of what users give."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Protocol, SupportsFloat, TypeAlias

import numpy as np

# These libraries have no type annotations, so only the name can say what is meant.
Mpf: TypeAlias = Any  # an `mpmath.mpf`
SympyEquation: TypeAlias = Any  # a `sympy.Eq`, or its right-hand side

RealLike: TypeAlias = SupportsFloat | str
"""A number: a float, int, `Fraction` or `Decimal`, one of numpy, mpmath or sympy, a quantity with
a unit, or text such as `"2*pi"`."""


class RealArray(Protocol):
    """A list, tuple, range or array of numbers, which may be nested."""

    def __len__(self) -> int: ...
    def __iter__(self) -> "Iterator[RealLike | RealArray]": ...
    def __contains__(self, item: object, /) -> bool: ...  # that of `str` differs: text is no array


class Distribution(Protocol):
    """A frozen distribution of `scipy.stats`."""

    def ppf(self, shares: np.ndarray, /) -> np.ndarray: ...


RealsLike: TypeAlias = RealLike | RealArray
"""One number, or an array of them."""

RangeLike: TypeAlias = RealArray
"""Two numbers, `(low, high)`."""

ParamsLike: TypeAlias = Mapping[str, RealsLike]
"""The value of each parameter, by name. Arrays broadcast against each other."""

RangesLike: TypeAlias = Mapping[str, RangeLike]
"""The two ends of each parameter or variable, by name."""

GridLike: TypeAlias = Mapping[str, RealArray]
"""All the values of each parameter, by name. A sweep takes every combination."""

FormulaLike: TypeAlias = RealLike
"""A number, or an expression as text or in sympy."""

EquationsLike: TypeAlias = str | SympyEquation | Sequence[str | SympyEquation]
"""One differential equation or several, with any definitions that they use."""

AssignmentsLike: TypeAlias = FormulaLike | Mapping[str, FormulaLike] | RealArray
"""Values of variables: the voltage's alone, statements as text, some by name, or all in order."""

VoltagesLike: TypeAlias = RealsLike | Distribution
"""The first voltage of noisy trials: one, one for each, `"random"`, or a law to draw them from."""

ColumnsLike: TypeAlias = int | str | Sequence[int | str]
"""A column of a file, or several, by number or by name."""

Selection: TypeAlias = int | slice | Sequence[int] | np.ndarray
"""Some members of a collection, as numpy chooses them: by place, or by a mask."""

Colour: TypeAlias = str | tuple[float, ...]
"""A colour, as matplotlib takes it."""

Real: TypeAlias = float | Mpf
"""A result: a float, or with `digits=` an mpmath number."""

Reals: TypeAlias = Real | np.ndarray
"""A `Real` for one number, and an array for an array.

A map whose parameters are arrays gives an array for one number too, which its type cannot show.
"""

# These depend on values, such as the shapes of arrays, that a type checker does not know. With
# `| Any` it checks the usual case, and asks for no cast in the others.
Broadcast: TypeAlias = np.ndarray | Any
"""An array of the shape to which the arguments and parameters broadcast; for `()`, one value."""

Period: TypeAlias = float | Any
"""A float, or None if there is no period. An array of maps can have an array of periods."""
