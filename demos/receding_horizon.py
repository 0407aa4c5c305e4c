"""The loop closed: plan on a scenario tree, apply the first control, and plan again, while a spring breaks.

./run python demos/receding_horizon.py [--small]
"""

import sys
from pathlib import Path

import numpy as np

import ddtree
from ddtree.plot._trajectories import draw_trajectories

depth, steps = (8, 40) if "--small" in sys.argv else (15, 60)
fault = 8  # the step during which the second packet loses a spring

before = ddtree.ScenarioControl.spring_packets(depth)
after = ddtree.ScenarioControl.spring_packets(depth, intact=(6, 5, 6, 6))
states, controls = [np.array([1.0, 0, -1, 0, 0, 0])], []
for step in range(steps):
    planner = before if step <= fault else after  # it learns of the fault one step late
    controls.append(planner.solve(start=states[-1]).controls[0, 0])  # each planner factors its system only once
    plant = before if step < fault else after
    A, B = plant.dynamics(plant.tree.scenarios[0, 0])
    states.append(A @ states[-1] + B @ controls[-1])
print(f"distance from rest: {np.linalg.norm(states[0]):.3f} at first, {np.linalg.norm(states[-1]):.1e} at last")

figure = draw_trajectories(0.1 * np.arange(steps + 1), np.array([states]), np.array([controls]))
for panel in figure.axes:
    panel.axvline(0.1 * fault, color="black", linestyle=":")
figure.suptitle("A spring breaks at the dotted line")
Path("out").mkdir(exist_ok=True)
figure.savefig("out/receding_horizon.png")
