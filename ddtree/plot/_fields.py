"""Pictures of values on cells."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

_EDGES = {
    4: np.array([[0, 1], [0, 2], [0, 3], [1, 2], [1, 3], [2, 3]]),
    8: np.array([[0, 1], [1, 2], [2, 3], [3, 0], [4, 5], [5, 6], [6, 7], [7, 4], [0, 4], [1, 5], [2, 6], [3, 7]]),
}
_ARROWS_ALONG = 22


def draw_fields(points: np.ndarray, cells: np.ndarray, fields: Mapping[str, np.ndarray]) -> Figure:
    """One panel for each field: colours for numbers, arrows for vectors, and patches for integers.

    `cells` has its vertices in VTK's order. A 3D mesh is shown on a slice across its thinnest direction.
    """
    shown, axes, note = np.arange(len(cells)), [0, 1], ""
    if points.shape[1] == 3:
        polygons, shown, axes, note = _slice(points, cells)
    else:
        polygons = points[cells]
    width, height = np.ptp(polygons.reshape(-1, 2), axis=0)
    is_wide = width > 2.5 * height
    size = (
        (9.0, len(fields) * (0.9 + 7.5 * height / width))
        if is_wide
        else (4.9 * len(fields), 0.7 + 3.6 * min(height / width, 2))
    )
    figure = Figure(figsize=size, dpi=130, layout="compressed")
    panels = figure.subplots(*((len(fields), 1) if is_wide else (1, len(fields))), squeeze=False).ravel()

    for panel, (name, all_values) in zip(panels, fields.items(), strict=True):
        values = all_values[shown]
        patches = PolyCollection(polygons, edgecolors="none", antialiased=False, rasterized=True)  # type: ignore[arg-type]
        panel.add_collection(patches)
        if values.dtype.kind in "iu":
            _colour_labels(panel, patches, polygons, values)
        else:
            patches.set(array=values if values.ndim == 1 else np.linalg.norm(values, axis=1))
            patches.set_cmap("viridis" if values.ndim == 1 else "YlOrRd")
            figure.colorbar(patches, ax=panel)
            if values.ndim == 2:
                _draw_arrows(panel, polygons.mean(axis=1), values[:, axes], max(width, height) / _ARROWS_ALONG)
        panel.set(title=name + note, xlabel="xyz"[axes[0]], ylabel="xyz"[axes[1]], aspect="equal")
        panel.margins(0)
        panel.autoscale_view()
    return figure


def _slice(points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[int], str]:
    """The polygons that a plane cuts out, their cells, the plane's axes and its name."""
    extent = np.ptp(points, axis=0)
    normal = 2 - int(np.argmax(extent[::-1] <= (1 + 1e-6) * extent.min()))
    axes = [axis for axis in range(3) if axis != normal]
    level = points[:, normal].min() + 0.40001 * extent[normal]  # off the middle, where a cut would be
    heights = points[cells, normal]
    if not ((heights.min(axis=1) < level) & (level <= heights.max(axis=1))).any():
        level = heights.mean(axis=1)[np.argmin(np.abs(heights.mean(axis=1) - level))]
    shown = np.flatnonzero((heights.min(axis=1) < level) & (level <= heights.max(axis=1)))

    start, end = (points[cells[shown][:, ends]] for ends in _EDGES[cells.shape[1]].T)
    below, above = start[..., normal] - level, end[..., normal] - level
    is_cut = (below < 0) != (above < 0)
    corners = (start + (below / np.where(is_cut, below - above, 1.0))[..., None] * (end - start))[..., axes]
    first = corners[np.arange(len(shown)), np.argmax(is_cut, axis=1)]
    corners = np.where(is_cut[..., None], corners, first[:, None])  # an edge that is not cut repeats a corner
    offset = corners - corners.mean(axis=1, keepdims=True)
    around = np.argsort(np.arctan2(offset[..., 1], offset[..., 0]), axis=1)
    return np.take_along_axis(corners, around[..., None], axis=1), shown, axes, f" at {'xyz'[normal]} = {level:.3g}"


def _colour_labels(panel: Any, patches: PolyCollection, polygons: np.ndarray, labels: np.ndarray) -> None:
    present, number = np.unique(labels, return_inverse=True)
    patches.set_facecolor(colormaps["tab20"]((2 * number + number // 10 + 1) % 20))
    midpoints = polygons.mean(axis=1)
    for own, label in enumerate(present if len(present) <= 40 else ()):
        members = midpoints[number == own]
        central = members[np.argmin(np.linalg.norm(members - members.mean(axis=0), axis=1))]
        panel.text(*central, str(label), ha="center", va="center")


def _draw_arrows(panel: Any, midpoints: np.ndarray, vectors: np.ndarray, spacing: float) -> None:
    """The direction in the cell nearest to the centre of each square of a grid; colour already gives the size."""
    scaled = (midpoints - midpoints.min(axis=0)) / spacing
    nearest_first = np.argsort(np.linalg.norm(scaled % 1 - 0.5, axis=1))
    chosen = nearest_first[np.unique(scaled[nearest_first].astype(int) @ [1, 10 * _ARROWS_ALONG], return_index=True)[1]]
    lengths = np.linalg.norm(vectors[chosen], axis=1, keepdims=True)
    arrows = 0.7 * spacing * vectors[chosen] / np.where(lengths > 0, lengths, 1.0)
    panel.quiver(*midpoints[chosen].T, *arrows.T, angles="xy", scale_units="xy", scale=1, pivot="middle", color="0.2")
