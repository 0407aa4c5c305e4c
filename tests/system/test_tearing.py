from mpi4py import MPI

import numpy as np

import ddtree
from ddtree.system._tearing import Leaf, tear
from ddtree.system._tree import Tree

from support import random_parents, relative_error, symmetric


def test_unknowns_shared_by_any_number_of_leaves_give_the_solution_of_the_summed_matrix():
    rng = np.random.default_rng(0)
    for _ in range(40):
        tree = Tree.from_parents(np.array([-1, *random_parents(rng, rng.integers(2, 16))]))
        held = {vertex: rng.choice(9, rng.integers(1, 5), replace=False) for vertex in tree.leaves.tolist()}
        holders = np.bincount(np.concatenate(list(held.values())), minlength=9)
        A, b, leaves, h = np.diag(1.0 * (holders == 0)), np.zeros(9), {}, {}
        for vertex, names in held.items():
            block, h[vertex] = symmetric(rng, len(names), "definite"), rng.standard_normal(len(names))
            A[np.ix_(names, names)] += block
            b[names] += h[vertex]
            shared = np.flatnonzero(holders[names] > 1)
            leaves[vertex] = Leaf(block, shared, names[shared], rng.choice([-1, 1], len(shared)))
        system = tear(tree, leaves, np.zeros(tree.vertex_count, int), MPI.COMM_SELF)
        result = ddtree.solve(system, [h.get(v, np.zeros(block.shape[0])) for v, block in enumerate(system.blocks)])
        for vertex, names in held.items():
            assert relative_error(result.x[vertex], np.linalg.solve(A, b)[names]) < 1e-10
