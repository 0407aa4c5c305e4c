"""Many dense blocks, factored and solved with no Python call for each."""

import numpy as np
from scipy import sparse

from ddtree._arrays import offsets
from ddtree.kernels import _multifrontal, _structure
from ddtree.kernels._pivots import pivots_by_node
from ddtree.kernels._sparse import csr_arrays, equilibrate
from ddtree.kernels._substitution import solve_blocks

_SINGULAR_PIVOTS = 1e-12  # of the largest pivot of the equilibrated block


class BlockDiagonal:
    """The L D L' factors of some diagonal blocks of a sparse matrix, which has no entries between them."""

    def __init__(
        self,
        matrix: sparse.csr_array,
        unknowns: np.ndarray,
        sizes: np.ndarray,
        border: sparse.csr_array | None = None,
        scale: np.ndarray | None = None,
    ) -> None:
        """`unknowns` lists the rows of the blocks, block by block.

        With a `border` E, each of whose rows meets at most one of the blocks, `schur` is E inv(blocks) E'. `scale`
        says what the rows should be judged against, where they may hold nothing but rounding.
        """
        blocks, count = matrix[unknowns][:, unknowns], len(unknowns)
        border = sparse.csr_array((0, matrix.shape[1])) if border is None else border
        self._unknowns, self._scale = unknowns, equilibrate(blocks) if scale is None else scale[unknowns]
        self._all, start, total = np.arange(len(sizes)), offsets(sizes), count + border.shape[0]

        arrays = csr_arrays(sparse.hstack([blocks, border[:, unknowns].T.tocsr()], format="csr"))
        weights = np.concatenate([self._scale, np.ones(border.shape[0])])
        rows = _structure.Rows(start, np.arange(count), *arrays, np.arange(total, dtype=np.int32), weights)
        no_elements = _structure.no_elements(len(sizes))
        structure = _structure.analyse(np.full(len(sizes), -1), start, total, no_elements, rows)
        self._factors, stack, _ = _multifrontal.factor_forest(structure, no_elements, rows, may_delay=False)
        values, i, j = _multifrontal.remainder_entries(structure, stack)
        self.schur = sparse.csr_array((-values, (i - count, j - count)), shape=(border.shape[0],) * 2)

        self.negative, smallest, largest, _ = pivots_by_node(self._factors)
        self.pivot_ratio = np.where(self._factors.eliminated < sizes, 0.0, smallest / np.maximum(largest, 1.0))
        self.is_singular = ~(self.pivot_ratio > _SINGULAR_PIVOTS)

    def solve_into(self, z: np.ndarray, rhs: np.ndarray, blocks: np.ndarray | None = None) -> np.ndarray:
        """Overwrite the rows of z that belong to some blocks, by default all, with inv(block) rhs. Returns z."""
        solve_blocks(self._factors, self._all if blocks is None else blocks, self._unknowns, self._scale, rhs, z)
        return z
