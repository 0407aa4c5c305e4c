"""The preconditioners that are built on the Schur complement S of the whole system."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ddtree._numbers import as_count
from ddtree.elimination._schur import SchurComplement
from ddtree.elimination._stage import singular_at
from ddtree.elimination._vertex_blocks import VertexBlocks
from ddtree.preconditioners._interface import (
    Action,
    Preconditioner,
    PreconditionerOperator,
    block_diagonal,
    block_triangular,
)
from ddtree.system._flat import FlatSystem


class SchurInverse(NamedTuple):
    """An approximation of inv(S)."""

    act: Action
    is_symmetric: bool
    table: str = ""


class SchurPreconditioner(Preconditioner):
    """[[B, 0], [C, X]] with some X near S. `SchurCG` uses just the X."""

    def _check(self, flat: FlatSystem) -> None:
        """Refuse what can be refused before any work is done."""

    @abstractmethod
    def _approximate(self, S: SchurComplement) -> SchurInverse: ...

    def _set_up(self, flat: FlatSystem) -> PreconditionerOperator:
        self._check(flat)
        B = VertexBlocks(flat)
        inverse = self._approximate(SchurComplement(B))
        return PreconditionerOperator(self, B, block_triangular(B, inverse.act), inverse.table)


@dataclass(frozen=True)
class SchurTriangular(SchurPreconditioner):
    """[[B, 0], [C, S]] with the exact S. GMRES takes two iterations."""

    def _approximate(self, S: SchurComplement) -> SchurInverse:
        return _exactly(S)


@dataclass(frozen=True)
class SchurDiagonal(SchurPreconditioner):
    """diag(B, S) with the exact S. It suits MINRES if every B and S are positive definite."""

    def _approximate(self, S: SchurComplement) -> SchurInverse:
        return _exactly(S)

    def _set_up(self, flat: FlatSystem, must_be_definite: bool = False) -> PreconditionerOperator:
        B = VertexBlocks(flat)
        if must_be_definite and (vertex := B.first_indefinite()) is not None:
            raise self._not_definite(f"the block of vertex {vertex} is not positive definite")
        S = SchurComplement(B)
        if must_be_definite and S.exact.inertia[1] > 0:
            raise self._not_definite("S is not positive definite")
        return PreconditionerOperator(self, B, block_diagonal(B, _exactly(S).act))

    def _set_up_definite(self, flat: FlatSystem) -> PreconditionerOperator:
        return self._set_up(flat, must_be_definite=True)


@dataclass(frozen=True)
class BlockJacobi(SchurPreconditioner):
    """[[B, 0], [C, S_diag]], the paper's non-nested block-diagonal one, with a block of S for each inner vertex.

    More `sweeps` run the fixed-point iteration  y += inv(S_diag) (f - S y).
    """

    sweeps: int = 1

    def __post_init__(self) -> None:
        as_count(self.sweeps, "sweeps")

    def _approximate(self, S: SchurComplement) -> SchurInverse:
        diagonal = S.require_regular(S.diagonal, "the block of S")

        def act(f: np.ndarray, transposed: bool) -> np.ndarray:
            y = diagonal.solve_into(np.zeros_like(f), f)
            for _ in range(self.sweeps - 1):
                y += diagonal.solve_into(np.zeros_like(f), f - S.multiply(y))
            return y

        return SchurInverse(act, is_symmetric=True)


def _exactly(S: SchurComplement) -> SchurInverse:
    if place := S.exact.doubt(below=1e-14):
        raise singular_at(place)
    return SchurInverse(lambda f, _: S.exact.solve(f), is_symmetric=True)
