"""The elimination of blocks that stay out of the dense fronts, singular ones included."""

from typing import Any

import numpy as np
from scipy import sparse

from ddtree._arrays import packed_lower, unpacked
from ddtree._errors import SingularSystemError
from ddtree.system._blocks import BlockSolver, Condensed
from ddtree.system._flat import FlatSystem
from ddtree.system._sparse_block import SparseBlock


def condense(flat: FlatSystem, vertex: int, block: BlockSolver) -> Condensed:
    """Eliminate the block of a vertex onto the multipliers of its arcs, and onto some more if it is singular."""
    ownership = flat.ownership
    C, scale = flat.coupling(vertex), flat.scale[ownership.y_indices(ownership.tree.arcs_at(vertex))]
    try:
        condensed = block._condense(C)
        if condensed.is_stable(scale):
            return condensed
    except SingularSystemError:
        pass
    try:
        return _Stiffened(block.matrix(), C, scale)
    except SingularSystemError:
        raise SingularSystemError(
            f"the system is singular: the block of vertex {vertex} has a null vector that no arc constrains; "
            "fix that freedom, or remove the dependent equations"
        ) from None


class _Stiffened(Condensed):
    """A singular block, made invertible by its own coupling.

    If no null vector of B is one of C too, then B + C' inv(R) C is invertible for almost every positive diagonal R.
    Extra multipliers w with  C x + R w = 0  take the added term back out, and the fronts pivot on them like on any
    other. The sum is never formed, since a dense row of C would fill it: [[B, C'], [C, -R]] is factored instead.
    """

    def __init__(self, B: sparse.csr_array, C: sparse.csr_array, scale: np.ndarray) -> None:
        self.size, self.rows = B.shape[0], C.shape[0]
        R = np.random.default_rng(0).uniform(0.6, 1.4, self.rows) / scale**2
        block = SparseBlock(sparse.block_array([[B, C.T], [C, sparse.diags_array(-R)]], format="csr"))
        padded = sparse.hstack([C, sparse.csr_array((self.rows, self.rows))], format="csr")
        plain = block._condense(padded)
        S = unpacked(plain.packed_schur)
        packed_schur = packed_lower(np.block([[S, S], [S, S - np.diag(R)]]))
        super().__init__(block, sparse.vstack([padded, padded], format="csr"), packed_schur)
        self.doubtful = plain.doubtful

    def reduce(self, h: np.ndarray) -> tuple[np.ndarray, Any]:
        return super().reduce(np.vstack([h, np.zeros((self.rows, h.shape[1]))]))

    def recover(self, state: Any, y: np.ndarray) -> np.ndarray:
        return super().recover(state, y)[: self.size]

    @property
    def inertia(self) -> tuple[int, int, int]:
        positive, negative, zero = self.block.inertia
        return positive - self.rows, negative - self.rows, zero  # the pivots of +R and -R are not the system's
