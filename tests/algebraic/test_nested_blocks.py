from mpi4py import MPI

import numpy as np
import pytest
from scipy import sparse

import ddtree

from support import difficult_cases, inertia_of, random_case, relative_error, run_on_ranks, stacked


def outer_case(seed):
    """A tree whose blocks are the matrices of three others, and a function for each that factors it."""
    rng = np.random.default_rng(seed)
    tree, matrix, graph = inner = list(difficult_cases(seed, 3))
    makers = [
        lambda: ddtree.factorize(tree.system()),
        lambda: ddtree.factorize(sparse.csr_array(matrix.dense)),
        lambda: ddtree.factorize(ddtree.GraphSystem(graph.blocks, graph.arcs)),
    ]
    n = [len(case.b) for case in inner]
    arcs = [ddtree.Arc(1, v, rng.standard_normal((2, n[1])), rng.standard_normal((2, n[v])), np.eye(2)) for v in (0, 2)]
    h, f = [case.b for case in inner], [rng.standard_normal(2) for _ in arcs]
    return tree._replace(blocks=[case.dense for case in inner], arcs=arcs, h=h, f=f), makers


@pytest.mark.parametrize("seed", range(5))
def test_factorisations_of_a_tree_a_matrix_and_a_graph_are_blocks_of_a_larger_tree(seed):
    case, makers = outer_case(seed)
    system = ddtree.TreeSystem([make() for make in makers], case.arcs)
    factors, exact = ddtree.factorize(system), np.linalg.solve(case.dense, case.b)
    assert relative_error(stacked(factors.solve(case.h, case.f)), exact) < 1e-9
    assert factors.inertia == inertia_of(case.dense)
    assert np.array_equal(system.matrix().toarray(), case.dense)

    twice_nested = ddtree.factorize(ddtree.TreeSystem([factors], []))
    assert relative_error(twice_nested.solve([case.b]).x[0], exact) < 1e-9
    assert twice_nested.inertia == inertia_of(case.dense)


def test_a_later_refactor_of_a_block_does_not_change_the_larger_system():
    case = random_case(np.random.default_rng(0), [0, 0, 1])
    inner = ddtree.factorize(sparse.csr_array(case.dense))
    outer = ddtree.TreeSystem([inner], [])
    inner.refactor(sparse.csr_array(2 * case.dense))
    assert relative_error(ddtree.solve(outer, [case.b]).x[0], np.linalg.solve(case.dense, case.b)) < 1e-11


def on_ranks():
    comm, called = MPI.COMM_WORLD, []
    case, makers = outer_case(1)
    blocks = [lambda v=v, make=make: called.append(v) or make() for v, make in enumerate(makers)]
    system = ddtree.TreeSystem(blocks, case.arcs, comm)
    assert set(system.owners) == {0, 1}
    assert called == [v for v, owner in enumerate(system.owners) if owner == comm.rank]
    factors = ddtree.factorize(system)
    x = factors.solve(case.h, case.f).x
    exact = np.split(np.linalg.solve(case.dense, case.b), np.cumsum([len(h) for h in case.h]))
    assert all(relative_error(x[v], exact[v]) < 1e-9 for v in called)
    assert factors.inertia == inertia_of(case.dense)
    with pytest.raises(ddtree.InputError, match="spread over ranks"):
        ddtree.TreeSystem([factors], [], comm)


def test_on_two_ranks_each_block_is_factored_only_by_its_owner():
    run_on_ranks(2, on_ranks)
