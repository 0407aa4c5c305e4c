"""Lotka-Volterra by multiple shooting, on one thread: its growth beside condensing's, and its time beside the peers'.

./run python benchmarks/shooting.py [--steps N] [--repeat N] [--only growth|peers]
"""

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")  # before any library starts its threads

import argparse
import time
from functools import partial

import casadi
import numpy as np

import ddtree


def problem_of(total, per_interval=40, shallow=False):
    intervals = total // per_interval
    children = intervals if shallow else 2
    return ddtree.MultipleShooting.lotka_volterra(intervals=intervals, steps=per_interval, children=children)


def ours(total, per_interval):
    problem = problem_of(total, per_interval)
    return lambda: problem.solve().objective


def peer(name, total):
    """The same problem from the same guess, expanded into scalar expressions, in the order of time as Fatrop needs."""
    y, u, dt = casadi.SX.sym("y", 2, total + 1), casadi.SX.sym("u", 1, total), 12 / total
    prey, predators = y[0, :total], y[1, :total]
    cost = dt / 2 * casadi.sum2((prey - 1) ** 2 + (predators - 1) ** 2 + 0.1 * (u - 0.5) ** 2)
    rates = casadi.vertcat(prey * (1 - predators - 0.4 * u), predators * (prey - 1 - 0.2 * u))
    gaps = casadi.vec(y[:, 1:] - (y[:, :total] + dt * rates))
    w = casadi.vertcat(casadi.vec(casadi.vertcat(y[:, :total], u)), y[:, total])
    g = casadi.vertcat(gaps[:2], y[:, 0] - casadi.DM([0.5, 0.7]), gaps[2:])
    options = {"print_time": False, name: {"print_level": 0, "tol": 1e-9}}
    if name == "fatrop":
        stages = {"N": total, "nx": [2] * (total + 1), "nu": [1] * total + [0], "ng": [2] + [0] * total}
        options |= stages | {"structure_detection": "manual", "equality": [True] * g.numel()}
    else:
        options[name] |= {"sb": "yes"}
    solver = casadi.nlpsol(name, name, {"x": w, "f": cost, "g": g}, options)
    guess = casadi.DM(np.resize([0.5, 0.7, 0.0], w.numel()))
    return lambda: float(solver(x0=guess, lbg=0, ubg=0)["f"])


def timed(work):
    start = time.perf_counter()
    value = work()
    return time.perf_counter() - start, value


def least_seconds(works, repeat):
    """In turns, so that a slow spell of the machine hits all alike."""
    return np.min([[timed(work)[0] for work in works] for _ in range(repeat)], axis=0)


def growth(total, repeat):
    def first_step(problem):
        ddtree.solve(*problem.assemble(), solver=ddtree.GMRES(ddtree.MultiLevel(smoother="block-diagonal")))

    print(f"{'':36}{'steps':>8}{'seconds':>9}{'steps':>8}{'seconds':>9}{'ratio':>8}")
    for label, method, most, shallow in (
        ("SQP, Direct, binary", ddtree.MultipleShooting.solve, total, False),
        ("SQP, Direct, shallow", ddtree.MultipleShooting.solve, total, True),
        ("one step, GMRES + V-cycle, shallow", first_step, total, True),
        ("one step, condensing, no solve", ddtree.MultipleShooting.condense, total // 4, False),
    ):
        works = [partial(method, problem_of(size, shallow=shallow)) for size in (most // 10, most)]
        try:
            few, many = least_seconds(works, repeat)
        except ddtree.ConvergenceError as error:
            print(f"{label:36}failed: {error}")
            continue
        print(f"{label:36}{most // 10:8,}{few:9.3f}{most:8,}{many:9.3f}{many / few:8.1f}", flush=True)


def peers(total, repeat):
    makers = {f"ddtree, {size} steps per interval": partial(ours, total, size) for size in (40, 25)}
    makers |= {"IPOPT": partial(peer, "ipopt", total), "Fatrop": partial(peer, "fatrop", total)}
    set_ups, solves = zip(*map(timed, makers.values()), strict=True)
    firsts, objectives = zip(*map(timed, solves), strict=True)
    if np.ptp(objectives) > 1e-8:
        raise SystemExit(f"the objectives differ: {dict(zip(makers, objectives, strict=True))}")
    seconds = np.minimum(firsts, least_seconds(solves, repeat))
    print(f"\n{f'{total:,} steps':36}{'set-up':>8}{'solve':>9}{'/ first':>9}")
    for label, set_up, solve in zip(makers, set_ups, seconds, strict=True):
        print(f"{label:36}{set_up:8.2f}{solve:9.2f}{solve / seconds[0]:9.2f}")


parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--steps", type=int, default=25_600, help="in all; a multiple of 1,600")
parser.add_argument("--repeat", type=int, default=3)
parser.add_argument("--only", choices=("growth", "peers"))
arguments = parser.parse_args()
if arguments.steps < 1 or arguments.steps % 1600:
    parser.error("--steps must be a multiple of 1,600, so that every size is a whole number of intervals")
for warm_up in (40, 25):
    ours(200, warm_up)()
for part in (growth, peers):
    if arguments.only in (None, part.__name__):
        part(arguments.steps, arguments.repeat)
