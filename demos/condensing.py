"""The time of one SQP step: multiple shooting grows linearly with the time steps, and condensing quadratically.

Shooting assembles and solves its system. Condensing only builds its dense matrix, and is spared the solve.

./run python demos/condensing.py [--small]
"""

import sys
from functools import partial
from pathlib import Path
from timeit import repeat

import numpy as np
from matplotlib.figure import Figure

import ddtree

V_CYCLE = ddtree.GMRES(ddtree.MultiLevel(smoother="block-diagonal"))
METHODS = {
    "condensing": lambda problem: problem.condense(),
    "GMRES, V-cycle": lambda problem: ddtree.solve(*problem.assemble(), solver=V_CYCLE),
    "direct": lambda problem: ddtree.solve(*problem.assemble()),
}
intervals = 2 ** np.arange(1, 3 if "--small" in sys.argv else 8)
problems = [ddtree.MultipleShooting.lotka_volterra(intervals=k, steps=40, children=k) for k in intervals]
steps = 40 * intervals

figure = Figure(figsize=(5.5, 4), dpi=110, layout="constrained")
panel = figure.subplots()
print(f"{'time steps':16}", *(f"{count:8}" for count in steps))
for (label, method), order in zip(METHODS.items(), (2, 1, 1), strict=True):
    seconds = [min(repeat(partial(method, problem), number=1, repeat=3)) for problem in problems]
    print(f"{label:16}", *(f"{time:8.4f}" for time in seconds))
    (line,) = panel.loglog(steps, seconds, "o-", label=label)
    panel.loglog(steps, seconds[-1] * (steps / steps[-1]) ** order, "--", color=line.get_color(), linewidth=0.8)
panel.set(xlabel="time steps", ylabel="seconds", title="Dashed: quadratic and linear growth")
panel.legend()
Path("out").mkdir(exist_ok=True)
figure.savefig("out/condensing.png")
