"""Pictures of states and controls over time."""

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

_MOST_LABELS = 10


def draw_trajectories(times: np.ndarray, states: np.ndarray, controls: np.ndarray, axis: str = "t") -> Figure:
    """`states` is (scenarios, times, n), and `controls` has one time less. The first scenario is drawn in bold."""
    figure = Figure(figsize=(9.0, 3.4), dpi=110, layout="constrained")
    held = np.repeat(times, 2)[1:-1], np.repeat(controls, 2, axis=1)  # a control is constant over its step
    curves = ("states", "y", times, states), ("controls", "u", *held)
    for panel, (title, letter, t, values) in zip(figure.subplots(1, 2), curves, strict=True):
        for i in range(values.shape[2]):
            others = [np.column_stack([t, scenario[:, i]]) for scenario in values[1:]]
            panel.add_collection(LineCollection(others, colors=f"C{i}", linewidths=0.5, alpha=0.3))
            panel.plot(t, values[0, :, i], color=f"C{i}", linewidth=1.8, label=f"${letter}_{{{i}}}$")
        panel.set(title=title, xlabel=axis, xlim=(times[0], times[-1]))
        panel.grid(alpha=0.3)
        if values.shape[2] <= _MOST_LABELS:
            panel.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, handlelength=1)
    return figure
