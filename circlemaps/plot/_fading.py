"""Paling the picture of an atlas, with its keys, so that lines can be read on top of it."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable

# The ids of an atlas's image. They let a later call find it, and pale it only once.
VIVID, PALE = "atlas", "pale-atlas"


def paler(colours: ArrayLike, amount: float) -> np.ndarray:
    """RGBA colours, from 0 to 1, mixed with white. Unlike transparency, that prints anywhere."""
    return np.asarray(amount + (1 - amount) * np.asarray(colours))


def has_atlas(ax: "Axes") -> bool:
    return any(layer.get_gid() in (VIVID, PALE) for layer in [*ax.images, *ax.collections])


def fade_atlas(ax: "Axes", amount: float) -> bool:
    """Pale the atlas on these axes, its colour bar and its legend. Returns whether one is pale."""
    from matplotlib.colors import ListedColormap

    layers = [*ax.images, *ax.collections]
    for cells in [layer for layer in layers if amount and layer.get_gid() == VIVID]:
        cells.set_gid(PALE)
        colours = paler(np.asarray(cells.get_array()) / np.float32(255), amount)
        cells.set_array(np.round(255 * colours).astype(np.uint8))
        if cells.colorbar is not None:
            scale: ScalarMappable = cells.colorbar.mappable
            colour_map = scale.get_cmap()
            scale.set_cmap(ListedColormap(paler(colour_map(np.arange(colour_map.N)), amount)))
        if (legend := ax.get_legend()) is not None:
            for key in legend.get_patches():
                key.set_facecolor(tuple(paler(key.get_facecolor(), amount)))
    return any(layer.get_gid() == PALE for layer in layers)
