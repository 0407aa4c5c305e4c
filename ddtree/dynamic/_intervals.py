"""Shooting intervals as the leaves of a tree: the KKT system of one SQP step, torn at the intervals' ends."""

from copy import copy
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy import sparse

from ddtree._arrays import grouped
from ddtree.algebraic._kkt import everywhere
from ddtree.solvers._interface import Result
from ddtree.system._ownership import assign_owners
from ddtree.system._sparse_block import SparseBlock
from ddtree.system._tearing import Leaf, tear
from ddtree.system._tree import Tree
from ddtree.system._tree_system import TreeSystem


def balanced_tree(leaves: int, children: int) -> Tree:
    """Split the leaves into `children` nearly equal runs, and so on until each is alone. Numbered level by level."""
    parents, sizes = [-1], [leaves]
    for vertex, size in enumerate(sizes):  # the list grows as it is walked
        parts = min(children, size) if size > 1 else 0
        sizes.extend((size + part) // parts for part in range(parts))
        parents.extend([vertex] * parts)
    return Tree.from_parents(np.array(parents))


class Intervals:
    """Where the steps' matrices and vectors go in the tree system.

    An interval's unknowns are y, u, nu, y, u, nu, ..., y in the order of time, and the first interval starts with the
    nu of the initial condition. Laid end to end they make the torn vector, which has two copies of each state at
    which intervals meet.
    """

    def __init__(self, tree: Tree, steps: int, n: int, m: int, comm: MPI.Comm) -> None:
        """Each leaf of `tree` takes `steps` steps of n states and m controls."""
        self._tree, self._n, self._comm = tree, n, comm
        count, width = len(tree.leaves), 2 * n + m
        step = np.arange(count * steps)
        first = n + step * width + step // steps * n  # of each step's y
        self._bounds = np.r_[0, first[steps::steps], first[-1] + width + n]
        self._w = first[:, None] + np.arange(n + m)
        self._nu = np.r_[0, first + n + m][:, None] + np.arange(n)
        self._last_y = self._nu[-1] + n

        entries = [
            np.broadcast_arrays(self._w[:, :, None], self._w[:, None, :]),  # H
            np.broadcast_arrays(self._last_y[:, None], self._last_y),  # that of the terminal cost
            np.broadcast_arrays(self._nu[1:, :, None], self._w[:, None, :]),  # A
            np.broadcast_arrays(self._nu[1:, :, None], self._w[:, None, :])[::-1],
            (self._nu, self._nu + n),  # -I, for the state that follows each nu
            (self._nu + n, self._nu),
        ]
        rows, columns = (np.concatenate([pair[side].ravel() for pair in entries]) for side in (0, 1))
        self._order, indptr = grouped(rows, self._bounds[-1])
        self._first_entry = indptr[self._bounds]
        columns = columns[self._order]
        self._owner = assign_owners(tree, comm.size)
        self._patterns = {
            k: _pattern(columns[indptr[a] : indptr[b]] - a, indptr[a : b + 1] - indptr[a])
            for k, (a, b) in enumerate(zip(self._bounds[:-1].tolist(), self._bounds[1:].tolist(), strict=True))
            if self._owner[tree.leaves[k]] == comm.rank
        }
        self.first_system: Any = None  # the later ones reuse its junctions and arcs

    def system(self, H: np.ndarray, A: np.ndarray) -> TreeSystem:
        """The tree system of the Hessians and Jacobians of all steps. Collective."""
        n, leaves = self._n, self._tree.leaves.tolist()
        parts = H[:-1], H[-1, :n, :n], A, A, np.full(2 * self._nu.size, -1.0)
        values = np.split(np.concatenate([part.ravel() for part in parts])[self._order], self._first_entry[1:-1])
        blocks = {k: _filled(pattern, values[k]) for k, pattern in self._patterns.items()}
        if self.first_system is None:
            torn = {leaves[k]: self._leaf(k, block) for k, block in blocks.items()}
            self.first_system = tear(self._tree, torn, self._owner, self._comm, dense_up_to=2000)
            return self.first_system
        return self.first_system._with_blocks({leaves[k]: block for k, block in blocks.items()})

    def scatter(self, system: TreeSystem, at_w: np.ndarray, at_nu: np.ndarray) -> list[Any]:
        """An array for each vertex. The entries of a shared state go to the interval that it starts."""
        torn = np.zeros(self._bounds[-1])
        torn[self._w], torn[self._last_y], torn[self._nu] = at_w[:-1], at_w[-1, : self._n], at_nu
        pieces = dict(zip(self._tree.leaves.tolist(), np.split(torn, self._bounds[1:-1]), strict=True))
        sizes = system._flat.ownership.sizes.tolist()
        return [pieces[vertex] if vertex in pieces else np.zeros(size) for vertex, size in enumerate(sizes)]

    def gather(self, result: Result) -> tuple[np.ndarray, np.ndarray]:
        """The entries of a solution at w and at nu. Collective."""
        x = everywhere(result.x, self._comm)
        torn = np.concatenate([x[vertex] for vertex in self._tree.leaves.tolist()])
        last = np.pad(torn[self._last_y], (0, self._w.shape[1] - self._n))
        return np.vstack([torn[self._w], last]), torn[self._nu]

    def _leaf(self, k: int, block: SparseBlock) -> Leaf:
        """Interval k shares its first state with interval k - 1, and its last with interval k + 1."""
        n = self._n
        rows = np.r_[:n, block.shape[0] - n : block.shape[0]]
        shared = np.repeat([k > 0, k < len(self._tree.leaves) - 1], n)
        return Leaf(block, rows[shared], np.arange(k * n, (k + 2) * n)[shared], np.repeat([-1, 1], n)[shared])


def _pattern(indices: np.ndarray, indptr: np.ndarray) -> sparse.csr_array:
    arrays = np.zeros(len(indices)), indices.astype(np.int32), indptr.astype(np.int32)
    return sparse.csr_array(arrays, (len(indptr) - 1,) * 2)


def _filled(pattern: sparse.csr_array, values: np.ndarray) -> SparseBlock:
    """A shallow copy skips SciPy's checks, which cost more than the block's factorisation."""
    matrix = copy(pattern)
    matrix.data = values
    return SparseBlock(matrix)
