"""Periodic control: keep a room near 20 degrees through a day that repeats for ever.

    minimise  the sum of (T_i - 20)^2 + 2 u_i^2     subject to  T_next = a T_i + (1 - a) outside_i + u_i

The hour after the last is the first again, so the couplings form a ring and not a tree.

./run python demos/ring.py
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import ddtree

hours, a = np.arange(24), 0.8
outside = 10 - 8 * np.cos(2 * np.pi * (hours - 3) / 24)

blocks = [np.diag([1.0, 2.0]) for _ in hours]  # on x = (T, u)
arcs = [ddtree.Arc(hour, (hour + 1) % 24, C_out=[[a, 1.0]], C_in=[[1.0, 0.0]]) for hour in hours]
system = ddtree.GraphSystem(blocks, arcs)
result = ddtree.solve(system, h=[[20.0, 0.0]] * 24, f=-(1 - a) * outside[:, None])
temperature, heating = np.transpose(result.x)
print(f"{system}\nsolved through {system.tree}")
print(f"residual {result.residual:.1e}; the room stays between {temperature.min():.3f} and {temperature.max():.3f}")

figure = Figure(figsize=(7, 4), layout="constrained")
axes = figure.subplots()
for label, values in {"room": temperature, "outside": outside, "heating per hour": heating}.items():
    axes.plot(np.tile(values, 2), label=label)
axes.set(xlabel="hour, over two days", ylabel="degrees")
figure.legend(loc="outside upper center", ncols=3, frameon=False)
Path("out").mkdir(exist_ok=True)
figure.savefig("out/ring.png")
