"""What each method costs on scenario trees of growing depth, in solves with a vertex's block, set-up included.

./run python demos/block_solves.py [--small]
"""

import sys
from pathlib import Path

from comparison import MULTI_LEVEL
from matplotlib.figure import Figure

import ddtree

PRECONDITIONERS = {"exact": ddtree.Exact(), "recursive": ddtree.Recursive()} | MULTI_LEVEL
SOLVERS = {label: ddtree.GMRES(preconditioner) for label, preconditioner in PRECONDITIONERS.items()}
SOLVERS |= {"SchurCG, V-cycle": ddtree.SchurCG(ddtree.MultiLevel()), "Direct": ddtree.Direct()}
depths = (2, 3) if "--small" in sys.argv else (5, 10, 15)
systems = [ddtree.ScenarioControl.spring_packets(depth).assemble() for depth in depths]

figure = Figure(figsize=(7, 4.4), dpi=110, layout="constrained")
panel = figure.subplots()
counts = {}
print(f"{'depth':28}", *(f"{depth:10}" for depth in depths))
for label, solver in SOLVERS.items():
    counts[label] = [ddtree.solve(*system, solver=solver).block_solves for system in systems]
    print(f"{label:28}", *(f"{count:10,}" for count in counts[label]))

for depth, column in zip(depths, zip(*counts.values(), strict=True), strict=True):
    panel.semilogx(column, list(counts), "o", label=f"depth {depth}")
panel.set(xlabel="block solves")
panel.invert_yaxis()
panel.grid(alpha=0.3)
panel.legend()
Path("out").mkdir(exist_ok=True)
figure.savefig("out/block_solves.png")
