"""The paper's theorems, and the iterative solvers on systems that need the weight shift."""

import itertools
import sys

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh
from petsc4py import PETSc
from scipy import sparse

import ddtree
from ddtree import GMRES, MINRES, Arc, MultiLevel, SchurCG, TreeSystem

from monolithic import difference
from support import Case, Counting, inertia_of, random_case, random_parents, relative_error, run_on_ranks, stacked

SMOOTHERS = ["block-diagonal", "super-node"]
VARIANTS = list(itertools.product("VWF", ["top-down", "bottom-up", "even-odd"], SMOOTHERS))
EVERY_SOLVER = [
    ddtree.RecursiveDirect(),
    *(GMRES(P, 1e-10, 200) for P in (ddtree.Hook(), ddtree.Recursive(), ddtree.Exact(), ddtree.BlockJacobi())),
    *(GMRES(P, 1e-10, 200) for P in (ddtree.SchurTriangular(), ddtree.SchurDiagonal())),
    *(GMRES(MultiLevel(*variant), 1e-10, 200) for variant in VARIANTS[::5]),
]


def solved(case, solver):
    result = ddtree.solve(case.system(), case.h, case.f, solver)
    assert result.residual == pytest.approx(relative_error(case.dense @ stacked(result), case.b), abs=1e-13)
    assert result.residual <= getattr(solver, "rtol", 1e-12)
    assert len(result.residuals) == result.iterations + 1
    return result


@pytest.mark.parametrize("seed", range(8))
def test_the_iteration_counts_of_the_theorems(seed):
    rng = np.random.default_rng(seed)
    kinds = ("definite",) if seed % 2 else ("indefinite",)
    assert solved(random_case(rng, [0] * 6, kinds, (9, 12)), GMRES(ddtree.Hook())).iterations <= 2
    case = random_case(rng, random_parents(rng, 8), kinds, (6, 9), with_D=0.5)
    assert solved(case, GMRES(ddtree.Exact())).iterations == 1
    assert solved(case, GMRES(ddtree.Recursive())).iterations == 1
    assert solved(case, GMRES(ddtree.SchurTriangular())).iterations <= 2
    assert solved(case, ddtree.RecursiveDirect()).residuals[0] < 1e-10


def test_minres_takes_three_iterations_with_the_exact_schur_complement():
    case = random_case(np.random.default_rng(0), [0, 0, 1, 2, 2], sizes=(6, 9))
    assert solved(case, MINRES(ddtree.SchurDiagonal())).iterations <= 3
    for solver in (MINRES(max_iterations=400), GMRES(), SchurCG(), SchurCG(ddtree.BlockJacobi())):
        solved(case, solver)


@pytest.mark.parametrize("depth", [1, 4, 7])
def test_the_counts_of_block_solves(depth):
    case = random_case(np.random.default_rng(1), range(depth), wrappers=(Counting,))
    parent = {arc.head: arc.tail for arc in case.arcs}
    levels = [next(v for v in range(depth + 1) if v not in parent)]
    while len(levels) <= depth:
        levels.append(next(child for child in parent if parent[child] == levels[-1]))

    def solves_by_depth(work):
        before = [case.blocks[vertex].solves for vertex in levels]
        work()
        return [case.blocks[vertex].solves - count for vertex, count in zip(levels, before, strict=True)]

    doubling = [2 ** (d + 1) for d in range(depth)] + [2**depth]
    for preconditioner, expected in [(ddtree.Hook(), [1] * (depth + 1)), (ddtree.Exact(), doubling)]:
        operator = preconditioner.setup(case.system())
        assert solves_by_depth(lambda operator=operator: operator.T @ case.b) == expected
    for solver, expected in [
        (ddtree.RecursiveDirect(), doubling),
        (ddtree.Direct(), [2] * (depth + 1)),
        (SchurCG(MultiLevel()), [2] * (depth + 1)),
    ]:
        factors = ddtree.factorize(case.system(), solver)
        assert solves_by_depth(lambda factors=factors: factors.solve(case.h, case.f)) == expected
    for solver in EVERY_SOLVER:
        before = sum(block.solves for block in case.blocks)
        assert solved(case, solver).block_solves == sum(block.solves for block in case.blocks) - before


def test_hopeless_recursions_are_refused_before_any_work_and_a_deep_v_cycle_runs():
    depth = sys.getrecursionlimit() + 100
    case = random_case(np.random.default_rng(2), range(depth), sizes=(4, 4), rows=(1, 1))
    case.blocks[0] = watched = Counting(case.blocks[0])
    system = case.system()
    for solver in (ddtree.RecursiveDirect(), *map(GMRES, [ddtree.Exact(), ddtree.Recursive(), MultiLevel("W")])):
        with pytest.raises(ddtree.InputError, match=r"about 10\^33\d block solves.*Direct\(\), whose cost is linear"):
            ddtree.solve(system, case.h, case.f, solver)
    assert watched.solves == 0
    result = ddtree.solve(system, case.h, case.f, GMRES(MultiLevel()))
    assert relative_error(system.matrix() @ stacked(result), case.b) < 1e-8


def test_the_limit_is_the_exact_count():
    case = random_case(np.random.default_rng(3), range(3))
    solved(case, ddtree.RecursiveDirect(max_block_solves=22))
    with pytest.raises(ddtree.InputError, match="need 22 block solves"):
        solved(case, ddtree.RecursiveDirect(max_block_solves=21))


@pytest.mark.parametrize(
    ("kinds", "solver", "message"),
    [
        (("definite",), GMRES(ddtree.NestedBlockDiagonal()), "that of arc 0 .* is singular"),
        (("definite",), MINRES(ddtree.Hook()), "Hook is not one"),
        (("definite",), MINRES(MultiLevel(presmooth=1)), "MultiLevel is not one"),
        (("indefinite",), MINRES(ddtree.SchurDiagonal()), r"vertex \d is not positive definite"),
        (("indefinite",), SchurCG(MultiLevel()), "S to be positive definite"),
    ],
)
def test_a_method_refuses_a_system_that_it_does_not_suit(kinds, solver, message):
    with pytest.raises(ddtree.InputError, match=message):
        solved(random_case(np.random.default_rng(4), [0, 0, 1, 1], kinds, (6, 9), (3, 3)), solver)


def test_schur_cg_notices_an_indefinite_s_whose_blocks_are_definite():
    one = np.eye(1)
    case = Case(
        [one, -2 * one, 1.25 * one], [Arc(0, 1, one, one), Arc(1, 2, one, one)], [[1.0], [2.0], [4.0]], [[0.0]] * 2
    )
    for solver in (SchurCG(), SchurCG(MultiLevel(smoother="block-diagonal")), SchurCG(MultiLevel())):
        with pytest.raises(ddtree.InputError, match="S to be positive definite"):
            solved(case, solver)


def test_failure_carries_its_history_and_options_reach_petsc():
    case = random_case(np.random.default_rng(5), range(20))
    with pytest.raises(ddtree.ConvergenceError, match="in 7 iterations; raise max_iterations") as caught:
        solved(case, GMRES(max_iterations=7))
    result = caught.value.result
    assert (result.iterations, result.residuals[0]) == (7, 1)
    assert result.residuals == sorted(result.residuals, reverse=True)
    assert result.residual == pytest.approx(relative_error(case.dense @ stacked(result), case.b))
    with pytest.raises(ddtree.ConvergenceError, match="stalled"):
        solved(case, GMRES(ddtree.SchurTriangular(), rtol=1e-20, max_iterations=1000))

    PETSc.Options()["short_ksp_gmres_restart"] = 2
    restarted = solved(case, GMRES(ddtree.BlockJacobi(), max_iterations=999, options_prefix="short_"))
    assert restarted.iterations > solved(case, GMRES(ddtree.BlockJacobi())).iterations


def test_columns_zero_data_one_vertex_and_inertia():
    case = random_case(np.random.default_rng(6), [0, 1, 1])
    for solver in (
        GMRES(MultiLevel()),
        SchurCG(MultiLevel()),
        MINRES(ddtree.SchurDiagonal()),
        ddtree.RecursiveDirect(),
    ):
        factors = ddtree.factorize(case.system(), solver)
        result = factors.solve(*([np.outer(part, [0, 1e-200]) for part in parts] for parts in (case.h, case.f)))
        assert relative_error(1e200 * case.dense @ stacked(result), np.outer(case.b, [0, 1])) < 1e-8
        assert factors.inertia == inertia_of(case.dense)
        solved(random_case(np.random.default_rng(6), []), solver)


def test_an_error_in_a_users_block_comes_through_petsc():
    class Tiring(Counting):
        def solve(self, h):
            if self.solves > 3:
                raise OSError("disk full")
            return super().solve(h)

    with pytest.raises(OSError, match="disk full"):
        solved(random_case(np.random.default_rng(7), range(9), rows=(1, 1), wrappers=(Tiring,)), GMRES(ddtree.Hook()))


def singular_cases(seed, count):
    rng = np.random.default_rng(seed)
    while count:
        kinds, wrappers = ("definite", "singular", "zero"), (np.asarray, sparse.csr_array, Counting)
        case = random_case(rng, random_parents(rng, rng.integers(2, 7)), kinds, (2, 5), (1, 3), wrappers=wrappers)
        if np.linalg.cond(case.dense) < 1e3:
            count -= 1
            yield case


def test_the_weight_shift_serves_singular_blocks_anywhere_in_the_tree():
    for case in singular_cases(8, 25):
        for solver in EVERY_SOLVER[:1] + EVERY_SOLVER[1::3]:
            solved(case, solver)


def test_a_singular_block_that_cannot_be_shifted_points_to_direct():
    one = np.eye(1)
    case = Case([0 * one, one], [Arc(0, 1, one, one, one)], [[1.0]] * 2, [[1.0]])
    for solver in (GMRES(ddtree.Hook()), GMRES(ddtree.NestedBlockDiagonal())):
        with pytest.raises(ddtree.SingularSystemError, match=r"vertex 0 is singular.*Direct"):
            solved(case, solver)
    with pytest.raises(ddtree.SingularSystemError):
        solved(case._replace(blocks=[one, -one], arcs=[Arc(0, 1, one, one)]), ddtree.RecursiveDirect())


def poisson(n, depth, comm=MPI.COMM_SELF):
    domain = mesh.create_unit_square(comm, n, n)
    return ddtree.MixedPoisson(domain, source=1.0, dissection=ddtree.dissect(domain, depth))


@pytest.mark.parametrize(
    ("n", "depth", "variants", "most"),
    [(20, 3, VARIANTS, (10, 6)), (160, 3, VARIANTS, (10, 6)), (80, 5, VARIANTS[:2], (40, 25))],
)
def test_multi_level_counts_on_mixed_poisson_do_not_grow_with_the_mesh(n, depth, variants, most):
    system, h, f = poisson(n, depth).assemble()
    for variant in variants:
        result = ddtree.solve(system, h, f, GMRES(MultiLevel(*variant)))
        assert result.iterations <= most[SMOOTHERS.index(variant[2])], variant


def test_schur_cg_restarts_at_its_rounding_floor():
    assert poisson(32, 5).solve(SchurCG(MultiLevel(), rtol=1e-12)).result.iterations < 50


def same_counts_on_any_ranks():
    comm = MPI.COMM_WORLD
    alone, together = poisson(12, 4), poisson(12, 4, comm)
    exact = together.solve()
    for solver in [*EVERY_SOLVER, SchurCG(MultiLevel()), SchurCG(ddtree.BlockJacobi())]:
        solution = together.solve(solver)
        assert difference(solution.u, exact.u) < 1e-8
        assert abs(solution.result.iterations - alone.solve(solver).result.iterations) <= 1, solver

    rng = np.random.default_rng(9)
    regular = random_case(rng, random_parents(rng, 9), with_D=1.0)
    others = [MINRES(ddtree.SchurDiagonal()), GMRES(ddtree.NestedBlockDiagonal()), SchurCG(MultiLevel("F"))]
    # At the default tolerance: 1e-10 is the rounding floor of some shifted systems, where counts are a matter of luck.
    shifted = [
        ddtree.RecursiveDirect(),
        *map(GMRES, [ddtree.Hook(), ddtree.SchurDiagonal(), MultiLevel(levels="even-odd")]),
    ]
    for case, solvers in [
        (regular, EVERY_SOLVER + others),
        *((case, shifted) for case in singular_cases(10, 4)),
    ]:
        owner = rng.integers(comm.size, size=len(case.blocks))
        system = TreeSystem(
            [B if rank == comm.rank else None for B, rank in zip(case.blocks, owner, strict=True)], case.arcs, comm
        )
        for solver in solvers:
            result, serial = ddtree.solve(system, case.h, case.f, solver), solved(case, solver)
            assert abs(result.iterations - serial.iterations) <= 1, solver
            for ours, theirs in zip(result.x + result.y, serial.x + serial.y, strict=True):
                assert ours is None or np.abs(ours - theirs).max() < 1e-6 * np.abs(stacked(serial)).max()


@pytest.mark.parametrize("ranks", [2, 3])
def test_every_solver_takes_the_same_iterations_on_any_ranks(ranks):
    run_on_ranks(ranks, same_counts_on_any_ranks)
