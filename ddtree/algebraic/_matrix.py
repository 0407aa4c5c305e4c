"""A symmetric sparse matrix, factored through a tree that is found for it."""

from typing import Any, NamedTuple, Self

from mpi4py import MPI

import numpy as np
from scipy import sparse

from ddtree._arrays import grouped
from ddtree._errors import ConvergenceError, InputError, SingularSystemError
from ddtree._progress import counted, phase
from ddtree.algebraic._nesting import NamedOwnership, NestedSystem, Nesting, ranks_of, with_carriers
from ddtree.algebraic._through_tree import Embedding, ThroughTree, UnforeseenEntryError
from ddtree.partition._separators import separate
from ddtree.solvers._direct import Direct
from ddtree.solvers._interface import Result, Solver
from ddtree.solvers._solve import FactoredBlock, checked_solver
from ddtree.system._assembly import LARGEST_IN_FRONT
from ddtree.system._blocks import BlockSolver
from ddtree.system._checks import as_matrix, as_real, first_asymmetry
from ddtree.system._flat import FlatSystem
from ddtree.system._ownership import Ownership
from ddtree.system._sparse_block import SparseBlock
from ddtree.system._tree import Tree
from ddtree.system._tree_system import TreeSystem

_SUBDOMAINS = 8  # for solvers other than Direct, whose cost grows with the depth of the tree


class _Analysis(NamedTuple):
    nesting: Nesting
    ownership: NamedOwnership


class MatrixFactorization:
    """What `factorize` returns for a matrix. Print it to see the tree that was found. It lives on one process."""

    def __init__(self, A: Any, solver: Solver | None = None) -> None:
        self._solver = checked_solver(solver)
        self._set_up(checked_matrix(A), None)

    @property
    def shape(self) -> tuple[int, int]:
        return self._prepared.embedding.given.K.shape

    @property
    def system(self) -> TreeSystem:
        """The tree system that stands for the equilibrated matrix."""
        return self._system

    @property
    def inertia(self) -> tuple[int, int, int]:
        """The numbers of positive, negative and zero eigenvalues of A."""
        return self._prepared.inertia

    def solve(self, b: Any) -> np.ndarray:
        """The x with A x = b, in the shape of b: a vector, or one column for each right-hand side."""
        return self._result(b).x[0]

    def refactor(self, A: Any) -> Self:
        """Switch to another matrix of the same shape. If that fails, nothing changes.

        The tree is kept, unless the matrix has a new entry between unknowns that the tree has separated.
        """
        A = checked_matrix(A)
        if A.shape != self.shape:
            raise InputError(f"refactor needs a matrix of shape {self.shape}, not {A.shape}; use factorize for another")
        try:
            self._set_up(A, self._analysis)
        except UnforeseenEntryError:
            self._set_up(A, None)
        return self

    def __repr__(self) -> str:
        return f"<MatrixFactorization: {counted(self.shape[0], 'row')}, through {self.system!r}>"

    def __str__(self) -> str:
        return "\n".join(f"{label:<12}{text}" for label, text in self._description().items())

    def _description(self) -> dict[str, str]:
        A, nesting = self._prepared.embedding.given.K, self._analysis.nesting
        tree, held = nesting.tree, np.bincount(nesting.home, minlength=nesting.tree.vertex_count)
        zeros, leaves, separators = A.shape[0] - np.count_nonzero(A.diagonal()), held[tree.leaves], held[tree.tails]
        leaves = leaves[leaves > 0]
        return {
            "matrix": f"{counted(A.shape[0], 'row')}, {counted(A.nnz, 'entry', 'entries')}"
            + f", {counted(zeros, 'zero')} on the diagonal" * bool(zeros),
            "tree": f"{counted(tree.vertex_count, 'vertex', 'vertices')}, depth {tree.height}",
            "leaves": f"{len(leaves):,}, with {counted(leaves.sum(), 'row')}; the largest has {leaves.max():,}",
            "separators": f"{counted(A.shape[0] - leaves.sum(), 'row')}; the largest has {separators.max(initial=0):,}",
        }

    def _result(self, b: Any) -> Result:
        """With the solution as its only x, and the residual on A."""
        b = as_real(b.toarray() if sparse.issparse(b) else b, "the right-hand side")
        if b.ndim not in (1, 2) or len(b) != self.shape[0]:
            raise InputError(f"the right-hand side has shape {b.shape} but needs {self.shape[0]} rows, like the matrix")
        if not np.isfinite(b).all():
            raise InputError(f"row {np.argwhere(~np.isfinite(b))[0, 0]} of the right-hand side holds NaN or infinity")
        with phase("solve"):
            x, residuals, block_solves, failure = self._prepared.solve(b if b.ndim == 2 else b[:, None])
        result = Result([x.reshape(b.shape)], [], residuals[-1], len(residuals) - 1, residuals, block_solves)
        if failure:
            raise ConvergenceError(failure, result)
        return result

    def _as_block(self) -> BlockSolver:
        return FactoredBlock(self._prepared.embedding.given, self._prepared)

    def _set_up(self, A: sparse.csr_array, analysis: _Analysis | None) -> None:
        previous = None if analysis is None else self._prepared
        is_direct = isinstance(self._solver, Direct)
        with phase("analyse"):
            analysis = analysis or _analyse(A, None if is_direct else _SUBDOMAINS)
        with phase("factor"):
            embedding = Embedding(_as_one_block(A), *analysis, {} if is_direct else _large_leaves(A, analysis.nesting))
            self._prepared: ThroughTree = ThroughTree(embedding, self._solver, previous)
        self._analysis, self._system = analysis, NestedSystem(embedding.flat)


def checked_matrix(given: Any) -> sparse.csr_array:
    """A copy in CSR form, without duplicates or zeros, whose pattern is symmetric."""
    A = sparse.csr_array(as_matrix(given, "the matrix"), copy=True)
    if A.shape[0] != A.shape[1] or A.shape[0] == 0:
        raise InputError(f"the matrix must be square and not empty, but has shape {A.shape}")
    A.sum_duplicates()
    A.eliminate_zeros()
    if not np.isfinite(A.data).all():
        at = np.argmin(np.isfinite(A.data))
        row = np.searchsorted(A.indptr, at, side="right") - 1
        raise InputError(f"the matrix holds NaN or infinity: entry ({row}, {A.indices[at]}) is {A.data[at]}")

    mirror = A.T.tocsr()
    same_pattern = np.array_equal(A.indptr, mirror.indptr) and np.array_equal(A.indices, mirror.indices)
    if not (same_pattern and np.array_equal(A.data, mirror.data)):
        if entry := first_asymmetry(A):
            i, j = entry
            is_triangle = 0 in (sparse.tril(A, -1).nnz, sparse.triu(A, 1).nnz)
            raise InputError(
                f"the matrix is not symmetric: entry ({i}, {j}) is {A[i, j]:.12g} but entry ({j}, {i}) is "
                f"{A[j, i]:.12g}, counting from 0; "
                + ("it has only one triangle, so give both" if is_triangle else "ddtree solves symmetric systems only")
            )
        if not same_pattern:  # zeros stand opposite the lone entries, so that the values stay the user's
            both = sparse.csr_array(A + 1j * mirror)
            A = sparse.csr_array((both.data.real.copy(), both.indices, both.indptr), A.shape)
    for row in np.flatnonzero(np.diff(A.indptr) == 0)[:1]:
        raise SingularSystemError(f"the matrix is singular: row {row}, counting from 0, is empty")
    return A


def _analyse(A: sparse.csr_array, subdomains: int | None) -> _Analysis:
    parent, home = separate(A, subdomains)
    if subdomains is None:
        tree, below = Tree.from_parents(parent), np.arange(len(parent))
        junctions, first_arc = np.unique(tree.tails, return_index=True)
        below[junctions] = tree.heads[first_arc]
    else:
        tree, below = with_carriers(parent, np.intersect1d(parent, home))
    anchor, rank = below.astype(np.int32)[home], ranks_of(tree, home)

    own = np.repeat(np.arange(len(home), dtype=np.int32), np.diff(A.indptr))
    lower = np.where(rank[A.indices] < rank[own], A.indices, own)
    needed_at = np.insert(anchor[lower], A.indptr[:-1], anchor)
    pattern = np.ones(len(needed_at), bool), needed_at, A.indptr + np.arange(len(home) + 1, dtype=A.indptr.dtype)
    nesting = Nesting(tree, home, anchor, sparse.csr_array(pattern, (len(home), tree.vertex_count)))
    owner = np.zeros(tree.vertex_count, int)
    return _Analysis(nesting, NamedOwnership(MPI.COMM_SELF, nesting, owner, "row {}".format))


def _as_one_block(A: sparse.csr_array) -> FlatSystem:
    tree = Tree.from_parents(np.array([-1]))
    return FlatSystem(Ownership(MPI.COMM_SELF, tree, np.array([0]), np.array(A.shape[:1]), np.empty(0, int)), A, {}, {})


def _large_leaves(A: sparse.csr_array, nesting: Nesting) -> dict[int, BlockSolver]:
    unknowns, first = grouped(nesting.home, nesting.tree.vertex_count)
    leaves = nesting.tree.leaves[nesting.sizes[nesting.tree.leaves] > LARGEST_IN_FRONT].tolist()
    rows = {leaf: unknowns[first[leaf] : first[leaf + 1]] for leaf in leaves}
    return {leaf: SparseBlock(A[rows[leaf]][:, rows[leaf]]) for leaf in leaves}
