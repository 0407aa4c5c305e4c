import runpy

import casadi
import numpy as np
import pytest

from support import ROOT

DEMO = str(ROOT / "demos" / "interior_point.py")


def by_ipopt(demo, H, arcs, guess=0.0, **options):
    w = casadi.SX.sym("w", 3, len(H))
    dynamics = [casadi.DM(np.array(arc.C_out)) @ w[:, arc.tail] - w[:2, arc.head] for arc in arcs]
    problem = {
        "x": casadi.vec(w),
        "f": casadi.dot(casadi.DM(H.T), w**2) / 2,
        "g": casadi.vertcat(w[:2, 0] - demo["START"], *dynamics),
    }
    options |= {"tol": 1e-12, "bound_relax_factor": 0, "print_level": 0, "sb": "yes"}
    solver = casadi.nlpsol("reference", "ipopt", problem, {"ipopt": options, "print_time": False})
    bounds = np.tile([np.inf, np.inf, demo["BOUND"]], len(H))
    found = solver(x0=guess, lbx=-bounds, ubx=bounds, lbg=0, ubg=0)
    assert solver.stats()["success"]
    return found["x"].full().reshape(-1, 3), float(found["f"])


def test_the_demo_finds_the_optimum_of_ipopt(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    demo = runpy.run_path(DEMO, run_name="__main__")
    H, w = np.outer(demo["probabilities"], [10.0, 1.0, 0.1]), demo["w"]
    expected, objective = by_ipopt(demo, H, demo["arcs"])
    assert np.sum(H * w**2) / 2 == pytest.approx(objective, rel=1e-9)
    assert np.abs(w - expected).max() < 1e-6
    assert np.sum(np.abs(w[:, 2]) > 1 - 1e-6) > 10
    assert (tmp_path / "out" / "interior_point.png").exists()


def test_the_inertia_leads_a_nonconvex_problem_to_a_local_minimum():
    demo = runpy.run_path(DEMO)
    probabilities, arcs = demo["scenario_tree"](branchings=1, horizon=6)
    H = np.outer(probabilities, [10.0, 1.0, -3.0])
    w = demo["interior_point"](H, arcs, report=lambda line: None)
    nearby = w + 1e-2 * np.random.default_rng(0).standard_normal(w.shape)  # from here IPOPT would leave a saddle
    assert np.abs(w - by_ipopt(demo, H, arcs, nearby.ravel(), mu_init=1e-4)[0]).max() < 1e-6
