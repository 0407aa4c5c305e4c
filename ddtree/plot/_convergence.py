"""Pictures of residual histories."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator


def draw_convergence(panels: Mapping[str, Mapping[str, Sequence[float]]]) -> Figure:
    """A panel for each title, with a curve for each label. Labels that agree up to a comma share a colour."""
    figure = Figure(figsize=(5.6 * len(panels), 5.2), dpi=100, layout="constrained")
    for axes, (title, curves) in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True):
        families = [label.split(",")[0] for label in curves]
        for number, (label, residuals) in enumerate(curves.items()):
            family, variant = (
                list(dict.fromkeys(families)).index(families[number]),
                families[:number].count(families[number]),
            )
            style = {
                "color": f"C{family}",
                "linestyle": ["-", "--", ":"][variant % 3],
                "marker": "os^vDP*X"[family % 8],
            }
            axes.semilogy(np.maximum(residuals, 1e-16), label=label, markevery=[-1], fillstyle="none", **style)
        axes.set(title=title, xlabel="iteration", ylabel="relative residual")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.grid(alpha=0.3)
        axes.legend(fontsize="small", ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.15), frameon=False)
    return figure
