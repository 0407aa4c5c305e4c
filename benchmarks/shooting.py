"""Lotka-Volterra by multiple shooting, on one thread: its growth beside condensing's, and its time beside the peers'.

./run python benchmarks/shooting.py [--steps N] [--repeat N]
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
    w, dt = casadi.SX.sym("w", 3 * total + 2), 12 / total
    prey, predators, u = w[0:-2:3], w[1:-2:3], w[2::3]
    cost = dt / 2 * casadi.sum1((prey - 1) ** 2 + (predators - 1) ** 2 + 0.1 * (u - 0.5) ** 2)
    gaps = casadi.horzcat(
        w[3::3] - prey - dt * prey * (1 - predators - 0.4 * u),
        w[4::3] - predators - dt * predators * (prey - 1 - 0.2 * u),
    )
    g = casadi.vertcat(gaps[0, :].T, w[:2] - casadi.DM([0.5, 0.7]), casadi.vec(gaps[1:, :].T))
    options = {"print_time": False, name: {"print_level": 0, "tol": 1e-9}}
    if name == "fatrop":
        options |= {"structure_detection": "auto", "equality": [True] * g.numel()}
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
arguments = parser.parse_args()
if arguments.steps < 1 or arguments.steps % 1600:
    parser.error("--steps must be a multiple of 1,600, so that every size is a whole number of intervals")
for warm_up in (40, 25):
    ours(200, warm_up)()
growth(arguments.steps, arguments.repeat)
peers(arguments.steps, arguments.repeat)
