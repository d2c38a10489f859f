"""The `.plot()` of results.

`plot/` is the top layer, and no result may import it. So a result names its picture, as in
`plot = picture("steps")`, and the function of that name is looked up in `cm.plot` at each call.
"""

import importlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Protocol, cast

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class _Plot(Protocol):
    def __call__(self, ax: "Axes | None" = None, **options: Any) -> "Axes": ...


class _PlotMethod(Protocol):
    """Tells a type checker that the method, once bound to a result, is a `_Plot`."""

    def __get__(self, result: object, owner: type | None = None, /) -> _Plot: ...


def picture(name: str) -> _PlotMethod:
    """A method that draws its object with the function `name` of `cm.plot`."""

    def plot(self: object, ax: "Axes | None" = None, **options: Any) -> "Axes":
        draw: Callable[..., Axes] = getattr(importlib.import_module("circlemaps.plot"), name)
        return draw(self, ax=ax, **options)

    plot.__doc__ = f"Draw this with `cm.plot.{name}`, which takes the `options`. Returns the axes."
    return cast(_PlotMethod, plot)
