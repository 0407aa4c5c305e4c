"""The preconditioners that the paper defines subtree by subtree."""

from dataclasses import dataclass

import numpy as np

from ddtree._errors import InputError
from ddtree._numbers import as_count
from ddtree.elimination._block_diagonal import BlockDiagonal
from ddtree.elimination._nested import MOST_BLOCK_SOLVES, Nested, refuse_if_hopeless
from ddtree.elimination._schur import SchurComplement
from ddtree.elimination._vertex_blocks import VertexBlocks
from ddtree.preconditioners._interface import Preconditioner, PreconditionerOperator, block_diagonal, block_triangular
from ddtree.system._flat import FlatSystem


@dataclass(frozen=True)
class NestedBlockDiagonal(Preconditioner):
    """diag(B, -D), which ignores the coupling. Every B and every D must be invertible."""

    def _set_up(self, flat: FlatSystem, must_be_definite: bool = False) -> PreconditionerOperator:
        ownership, tree, arcs = flat.ownership, flat.ownership.tree, flat.ownership.arcs
        minus_D = BlockDiagonal(-flat.parts.D, ownership.multipliers(arcs), ownership.rows[arcs])
        for arc in np.flatnonzero(ownership.anywhere(tree.arc_count, arcs[minus_D.is_singular]))[:1]:
            raise InputError(
                f"NestedBlockDiagonal has to invert every D, but that of {tree.arc_name(arc)} is singular; "
                "use Hook() or MultiLevel(), which do not"
            )
        B = VertexBlocks(flat, may_shift=False)
        if must_be_definite and (ownership.comm.allreduce(minus_D.negative.sum()) or B.first_indefinite() is not None):
            raise self._not_definite("it holds -D and every B")
        return PreconditionerOperator(self, B, block_diagonal(B, lambda f, _: minus_D.solve_into(np.zeros_like(f), f)))

    def _set_up_definite(self, flat: FlatSystem) -> PreconditionerOperator:
        return self._set_up(flat, must_be_definite=True)


@dataclass(frozen=True)
class Hook(Preconditioner):
    """At each vertex, the lower block triangle of its subtree's matrix, with -S_<=i in the corner.

    It costs one solve for each vertex. GMRES takes two iterations on a tree of depth one, and many on a deep one.
    """

    def _set_up(self, flat: FlatSystem) -> PreconditionerOperator:
        return _hook(self, flat)


@dataclass(frozen=True)
class Recursive(Preconditioner):
    """Fixed-point sweeps with the hook at every vertex. One sweep is the hook itself, and two are exact.

    It refuses a tree on which one application would take more than `max_block_solves`.
    """

    sweeps: int = 2
    max_block_solves: float = MOST_BLOCK_SOLVES

    def __post_init__(self) -> None:
        as_count(self.sweeps, "sweeps")

    def _set_up(self, flat: FlatSystem) -> PreconditionerOperator:
        return _hook(self, flat) if self.sweeps == 1 else _exact(self, flat, int(self.sweeps), self.max_block_solves)


@dataclass(frozen=True)
class Exact(Preconditioner):
    """(2 I - inv(P) B_<=i) inv(P) at every vertex, with the hook P: the exact inverse, at a cost of 2^depth.

    It refuses a tree on which one application would take more than `max_block_solves`.
    """

    max_block_solves: float = MOST_BLOCK_SOLVES

    def _set_up(self, flat: FlatSystem) -> PreconditionerOperator:
        return _exact(self, flat, 2, self.max_block_solves)


def _hook(settings: Preconditioner, flat: FlatSystem) -> PreconditionerOperator:
    """No x in the hook waits for a y, so its recursion flattens to one block triangle."""
    B = VertexBlocks(flat)
    S = SchurComplement(B)
    nested = S.require_regular(S.nested, "the subtree")
    return PreconditionerOperator(
        settings, B, block_triangular(B, lambda f, _: -nested.solve_into(np.zeros_like(f), f))
    )


def _exact(settings: Preconditioner, flat: FlatSystem, sweeps: int, most: float) -> PreconditionerOperator:
    """The inverse of a symmetric matrix is its own transpose."""
    refuse_if_hopeless(type(settings).__name__, flat.ownership.tree, sweeps, most)
    nested = Nested(flat)
    return PreconditionerOperator(settings, nested.B, lambda b, _: nested.iterate(b, sweeps))
