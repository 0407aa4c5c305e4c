"""A picture of a scenario tree."""

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator


def draw_scenario_tree(parent: np.ndarray, level: np.ndarray, weight: np.ndarray) -> Figure:
    """The nodes come in pre-order. Each scenario has a row, and a node lies in that of its last scenario."""
    is_leaf = level == level.max()
    row = np.cumsum(is_leaf)
    for depth in range(level.max(), 0, -1):
        np.maximum.at(row, parent[level == depth], row[level == depth])
    points = np.column_stack([level, row])
    shown = np.maximum(weight, 1e-300)
    colours: dict[str, Any] = {"cmap": "winter_r", "norm": LogNorm(min(shown.min(), 0.1), 1.0)}

    figure = Figure(figsize=(8.0, 4.6), dpi=110, layout="constrained")
    panel = figure.subplots()
    edges = np.stack([points[parent[1:]], points[1:]], axis=1)
    panel.add_collection(LineCollection(list(edges), array=shown[1:], linewidths=0.9, **colours))
    # A dot marks where a vertex of the tree system starts: at the root, and after each branching.
    starts = np.r_[True, np.bincount(parent[1:])[parent[1:]] > 1]
    dots = panel.scatter(level[starts], row[starts], c=shown[starts], s=12, zorder=2, **colours)
    figure.colorbar(dots, ax=panel, label="probability")
    panel.set(title=f"{is_leaf.sum():,} scenarios, {starts.sum():,} vertices", xlabel="step", yticks=[])
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    panel.spines[["left", "top", "right"]].set_visible(False)
    return figure
