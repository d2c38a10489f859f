"""What the basic pictures share."""

import re
from typing import TYPE_CHECKING, Any

from circlemaps.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

INK, ACCENT, FAINT = "#1f3b63", "#d1495b", "#8a8a8a"


def axes_or_new(ax: Any, size: tuple[float, float]) -> "Axes":
    from matplotlib.axes import Axes

    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(figsize=size, layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise InputError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    return ax


def require_result(given: Any, kind: type | tuple[type, ...], maker: str) -> None:
    if not isinstance(given, kind):
        raise InputError(
            f"This picture is of the result of {maker}, not of a {type(given).__name__}."
        )


def symbol(name: object) -> str:
    """A parameter's name, typeset if it is a letter with at most a short subscript."""
    greek = (
        "alpha|beta|gamma|delta|epsilon|zeta|eta|theta|kappa|lambda|mu|nu|xi|rho|sigma|tau|phi|chi|"
        "psi|omega|Gamma|Delta|Theta|Lambda|Sigma|Phi|Psi|Omega"
    )
    match = re.fullmatch(f"(?:({greek})|([A-Za-z]))(?:([0-9]+)|_([A-Za-z0-9]+))?", str(name))
    if match is None:
        return str(name).replace("$", r"\$")
    letter, subscript = match[2] or "\\" + match[1], match[3] or match[4]
    return f"${letter}_{{\\mathrm{{{subscript}}}}}$" if subscript else f"${letter}$"
