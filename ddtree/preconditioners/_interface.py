"""What a preconditioner provides: settings, and the operator that set-up makes of them."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ddtree._errors import InputError
from ddtree.elimination._vertex_blocks import VertexBlocks
from ddtree.system._flat import FlatSystem
from ddtree.system._tree_system import TreeSystem

# An approximate inverse: from owned vectors of shape (unknowns, columns), and whether to transpose, to such vectors.
type Action = Callable[[np.ndarray, bool], np.ndarray]


class Preconditioner(ABC):
    """The settings of a preconditioner P. They never change, so one can serve many systems."""

    def setup(self, system: TreeSystem) -> "PreconditionerOperator":
        """inv(P) for one system, for use outside ddtree's own solvers. Collective."""
        if not isinstance(system, TreeSystem):
            raise InputError(f"system must be a ddtree.TreeSystem, not {type(system).__name__}")
        return self._set_up(system._flat)

    @abstractmethod
    def _set_up(self, flat: FlatSystem) -> "PreconditionerOperator": ...

    def _set_up_definite(self, flat: FlatSystem) -> "PreconditionerOperator":
        """As `_set_up`, or an error if P is not symmetric positive definite."""
        raise self._not_definite("it never is")

    def _not_definite(self, reason: str) -> InputError:
        return InputError(
            f"MINRES needs a symmetric positive definite preconditioner, and {type(self).__name__} is not one: "
            f"{reason}; use GMRES, or SchurDiagonal() on a system whose blocks are positive definite"
        )


class PreconditionerOperator(LinearOperator):
    """inv(P) as a SciPy `LinearOperator`, with `.T`, and as the context of a PETSc PC of type "python".

    Its vectors are ordered like `TreeSystem.matrix()`. Under MPI they hold this rank's vertices and then its arcs, and
    every product is collective.
    """

    def __init__(self, _settings: Preconditioner, _blocks: VertexBlocks, _shifted: Action, _table: str = "") -> None:
        super().__init__(np.float64, (_blocks.ownership.owned_count,) * 2)
        self._settings, self._blocks, self._shifted, self._table = _settings, _blocks, _shifted, _table

    @property
    def block_solves(self) -> int:
        """Solves with the block of some vertex so far, those of the set-up included."""
        return self._blocks.block_solves

    def apply(self, pc: Any, x: Any, y: Any) -> None:
        """For PETSc."""
        y.array_w[:] = self._matvec(x.array_r)

    def applyTranspose(self, pc: Any, x: Any, y: Any) -> None:
        y.array_w[:] = self._rmatvec(x.array_r)

    def _act(self, b: np.ndarray, transposed: bool) -> np.ndarray:
        columns = np.array(b[:, None] if b.ndim == 1 else b, float, order="C")
        return self._blocks.around(lambda shifted: self._shifted(shifted, transposed), columns).reshape(b.shape)

    def _matvec(self, b: np.ndarray) -> np.ndarray:
        return self._act(b, False)

    def _rmatvec(self, b: np.ndarray) -> np.ndarray:
        return self._act(b, True)

    _matmat, _rmatmat = _matvec, _rmatvec

    def __repr__(self) -> str:
        shift = ", with the weight shift" if self._blocks.is_shifted else ""
        return f"{self._settings!r} on {self._blocks.ownership.global_count:,} unknowns{shift}{self._table}"


def block_triangular(B: VertexBlocks, corner: Action) -> Action:
    """The inverse of [[B, 0], [C, X]], from that of X."""

    def act(b: np.ndarray, transposed: bool) -> np.ndarray:
        h, f = B.split(b)
        if transposed:
            y = corner(f, True)
            return np.vstack([B.solve(h - B.couple_transposed(y)), y])
        x = B.solve(h)
        return np.vstack([x, corner(f - B.couple(x), False)])

    return act


def block_diagonal(B: VertexBlocks, corner: Action) -> Action:
    """The inverse of diag(B, X), from that of X."""
    return lambda b, transposed: np.vstack([B.solve(B.split(b)[0]), corner(B.split(b)[1], transposed)])
