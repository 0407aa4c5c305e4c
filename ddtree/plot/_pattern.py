"""Pictures of where a sparse matrix has its entries."""

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from scipy import sparse

_PIXELS = 400
_KINDS = {"within a leaf": "#1f77b4", "leaf to separator": "#f2b54a", "between separators": "#c62828"}


def draw_pattern(A: sparse.csr_array, position: np.ndarray, is_interior: np.ndarray) -> Figure:
    """A as it is given, and with each row and column moved to its `position`. Colour tells leaves from separators."""
    n, (rows, columns) = A.shape[0], A.tocoo().coords
    kind, pixels = 3 - is_interior[rows].astype(np.int8) - is_interior[columns], min(n, _PIXELS)
    figure = Figure(figsize=(9.6, 5.2), dpi=130, layout="constrained")
    orders = {"as given": np.arange(n), "in the order of the tree": position}
    for panel, (title, place) in zip(figure.subplots(1, 2), orders.items(), strict=True):
        pixel, image = place.astype(np.int64) * pixels // n, np.zeros((pixels, pixels), np.int8)
        for drawn in (2, 3, 1):  # where entries share a pixel, the leaves come out on top
            image[pixel[rows[kind == drawn]], pixel[columns[kind == drawn]]] = drawn
        colours, extent = ListedColormap(["white", *_KINDS.values()]), (-0.5, n - 0.5, n - 0.5, -0.5)
        panel.imshow(image, cmap=colours, vmin=0, vmax=3, extent=extent, interpolation="nearest")
        panel.set(title=title, xlabel="column", ylabel="row")
    handles = [Patch(color=colour, label=label) for label, colour in _KINDS.items()]
    figure.legend(handles=handles, loc="outside lower center", ncols=3, frameon=False)
    return figure
