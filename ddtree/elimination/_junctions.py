"""The unknowns of junctions taken out of a matrix, and put back into its solution."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from ddtree._arrays import offsets
from ddtree.kernels import _aliases
from ddtree.kernels._sparse import csr_arrays
from ddtree.system._tree import Tree


class Junctions:
    """Reduces (K - S) z = rhs to the free unknowns w of  z = Z w + particular,  where S is a sum of Schur blocks."""

    def __init__(self, K: sparse.csr_array, tree: Tree, vertex: np.ndarray, arc: np.ndarray) -> None:
        """`vertex` and `arc` say whose x or whose y each unknown is, and are otherwise -1."""
        self._K = K
        pairs = np.flatnonzero((np.diff(K.indptr) == 2) & (vertex >= 0))
        pairs = pairs[np.argsort(-tree.depth[vertex[pairs]], kind="stable")]
        self.aliases = _aliases.find_aliases(*csr_arrays(K), pairs, vertex, arc, tree.tails)
        is_free = np.ones(len(vertex), bool)
        is_free[self.aliases.x] = is_free[self.aliases.a] = False
        self.free = np.flatnonzero(is_free)

    def number(self, order: np.ndarray, scale: np.ndarray) -> None:
        """Make Z, for the free unknowns in `order` and divided by `scale`. A row of it has at most one entry."""
        self.variables, self.weights = np.full(len(scale), -1, np.int32), scale.copy()
        self.variables[order] = np.arange(len(order))
        _aliases.follow_aliases(self.aliases, self.variables, self.weights)
        kept = self.variables >= 0
        self.Z = sparse.csr_array((self.weights[kept], self.variables[kept], offsets(kept)), (len(scale), len(order)))

    def reduce(self, rhs: np.ndarray, S: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, np.ndarray | float]:
        """The right-hand side of  Z' (S - K) Z w,  and the particular solution."""
        if not rhs[self.aliases.x].any():
            return -(self.Z.T @ rhs), 0.0
        particular = _aliases.particular_solution(self.aliases, rhs)
        return self.Z.T @ (self._K @ particular - S(particular) - rhs), particular

    def recover(
        self, rhs: np.ndarray, S: Callable[[np.ndarray], np.ndarray], w: np.ndarray, particular: np.ndarray | float
    ) -> np.ndarray:
        z = self.Z @ w + particular
        if len(self.aliases.x):
            _aliases.recover_unknowns(self.aliases, *csr_arrays(self._K), rhs + S(z), z)
        return z
