"""The paper's methods beside Direct, from an assembled system to its solution, on one thread.

./run python benchmarks/solvers.py
"""

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")  # before any library starts its threads

import time

from measure import make_mesh

import ddtree
from ddtree import GMRES, MultiLevel

PROBLEMS = {
    "Poisson, square:160": lambda: ddtree.MixedPoisson(make_mesh("square:160"), 1.0),
    "control, square:80": lambda: ddtree.PoissonControl(make_mesh("square:80")),
    "scenarios, depth 10": lambda: ddtree.ScenarioControl.spring_packets(10),
    "shooting, 8 intervals": ddtree.MultipleShooting.lotka_volterra,
}
SOLVERS = {
    "Direct": ddtree.Direct(),
    "RecursiveDirect": ddtree.RecursiveDirect(),
    "GMRES, Exact": GMRES(ddtree.Exact()),
    "GMRES, Hook": GMRES(ddtree.Hook()),
    "GMRES, SchurTriangular": GMRES(ddtree.SchurTriangular()),
    "GMRES, MultiLevel": GMRES(MultiLevel()),
    "SchurCG, MultiLevel": ddtree.SchurCG(MultiLevel()),
}


def seconds(problem, solver):
    assembled = problem().assemble()  # anew, since subdomains keep their factors
    start = time.perf_counter()
    try:
        ddtree.solve(*assembled, solver)
    except ddtree.InputError:  # it does not suit this system
        return float("nan")
    return time.perf_counter() - start


times = {
    name: [min(seconds(p, solver) for _ in range(3)) for p in PROBLEMS.values()] for name, solver in SOLVERS.items()
}
print(f"{'':24}" + "".join(f"{name:>24}" for name in PROBLEMS))
for name, row in times.items():
    print(f"{name:24}" + "".join(f"{ours / direct:24.1f}" for ours, direct in zip(row, times["Direct"], strict=True)))
