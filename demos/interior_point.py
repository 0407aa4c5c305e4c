"""Bring a mass to rest with a bounded force, while the stiffness of its spring is uncertain.

    minimise  the expected sum of (10 position^2 + velocity^2 + 0.1 force^2) / 2     subject to  |force| <= 1

Each node of the scenario tree is a vertex with w = (position, velocity, force). An interior-point step changes only
the diagonal, so `refactor` reuses the analysis, and `inertia` tells whether the step leads towards a minimum.

./run python demos/interior_point.py
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import ddtree

START, STEP, BOUND = [1.0, 0.0], 0.25, 1.0
STIFFNESSES = {0.6: 0.25, 1.0: 0.5, 1.6: 0.25}  # with their probabilities


def scenario_tree(branchings=3, horizon=16):
    """The probability of each node, and an arc into each but the root that takes one symplectic Euler step."""
    probabilities, arcs, latest = [1.0], [], [(0, None)]
    for level in range(horizon):
        parents, latest = latest, []
        for parent, stiffness in parents:
            for k, chance in STIFFNESSES.items() if level < branchings else [(stiffness, 1.0)]:
                velocity = np.array([-STEP * k, 1, STEP])
                arcs.append(ddtree.Arc(parent, len(arcs) + 1, [[1, 0, 0] + STEP * velocity, velocity], np.eye(2, 3)))
                probabilities.append(probabilities[parent] * chance)
                latest.append((len(arcs), k))
    return np.array(probabilities), arcs


def interior_point(H, arcs, report=print):
    """The minimiser, a row for each node. Row i of H is the diagonal of node i's Hessian."""

    def newton_system(diagonal, g):
        vertices = [(np.diag(d), None, g_i, None) for d, g_i in zip(diagonal, g, strict=True)]
        vertices[0] = (np.diag(diagonal[0]), np.eye(2, 3), g[0], START)
        return ddtree.TreeQP(vertices, arcs).assemble()

    w, z, mu = np.full_like(H, 0.1), np.ones((2, len(H))), 1.0  # z: the multipliers of the two bounds
    sign, is_force = np.array([[1.0], [-1.0]]), np.array([0.0, 0.0, 1.0])
    factors = ddtree.factorize(newton_system(np.ones_like(H), w)[0])
    for iteration in range(200):
        slack = BOUND + sign * w[:, 2]
        barrier_gradient = -np.outer((sign * mu / slack).sum(axis=0), is_force)
        for delta in (0.0, *np.geomspace(1e-4, 1e4, 17)):
            added = np.outer((z / slack).sum(axis=0), is_force) + delta
            system, h, f = newton_system(H + added, barrier_gradient - added * w)
            if factors.refactor(system).inertia[0] == w.size:  # the Hessian is definite where the dynamics hold
                break
        dw = np.array([x[:3] for x in factors.solve(h, f).x]) - w
        dz = (mu - z * sign * dw[:, 2]) / slack - z
        primal, dual = (0.99 / max(0.99, np.max(-change / at)) for at, change in ((slack, sign * dw[:, 2]), (z, dz)))
        w, z = w + primal * dw, z + dual * dz
        report(f"{iteration:3}  mu {mu:.0e}  objective {np.sum(H * w**2) / 2:.10f}  inertia {factors.inertia}")
        if mu < 1e-12 and np.abs(dw).max() < 1e-7:
            return w
        if min(primal, dual) > 0.5 and delta == 0:
            mu = max(0.1 * mu, 1e-13)
    raise RuntimeError("the interior-point method did not converge")


if __name__ == "__main__":
    probabilities, arcs = scenario_tree()
    w = interior_point(np.outer(probabilities, [10.0, 1.0, 0.1]), arcs)
    print(f"{len(w)} nodes; the force is at a bound in {np.sum(np.abs(w[:, 2]) > BOUND - 1e-6)} of them")

    level = np.zeros(len(w))
    for arc in arcs:
        level[arc.head] = level[arc.tail] + 1
    ends, figure = np.transpose([(arc.tail, arc.head) for arc in arcs]), Figure(figsize=(9, 3.6), layout="constrained")
    for axes, (name, column) in zip(figure.subplots(1, 2), {"position": 0, "force": 2}.items(), strict=True):
        axes.plot(STEP * level[ends], w[ends, column], color="C0", linewidth=0.7)
        axes.set(xlabel="time", ylabel=name)
    Path("out").mkdir(exist_ok=True)
    figure.savefig("out/interior_point.png")
