"""The direct solvers."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ddtree.elimination._nested import MOST_BLOCK_SOLVES, Nested, refuse_if_hopeless
from ddtree.elimination._sweeps import Elimination
from ddtree.solvers._interface import Prepared, Solver
from ddtree.solvers._refinement import Refined
from ddtree.system._flat import FlatSystem


@dataclass(frozen=True)
class Direct(Solver):
    """Block elimination in two sweeps, at a cost that is linear in the size of the tree.

    It asks only that the whole system be invertible: blocks and subtrees may be singular, and Schur blocks indefinite.
    """

    def _prepare(self, flat: FlatSystem, previous: Any = None) -> Prepared:
        return _Eliminated(flat, Elimination(flat, previous.inverse if previous else None))


@dataclass(frozen=True)
class RecursiveDirect(Solver):
    """The paper's recursive method, which visits a vertex 2^depth times. Every subtree must be invertible.

    It refuses a tree on which one solve would take more than `max_block_solves`.
    """

    max_block_solves: float = MOST_BLOCK_SOLVES

    def _prepare(self, flat: FlatSystem, previous: Any = None) -> Prepared:
        refuse_if_hopeless("RecursiveDirect", flat.ownership.tree, 2, self.max_block_solves)
        return Refined(flat, Nested(flat))


class _Eliminated(Refined):
    inverse: Elimination

    @cached_property
    def inertia(self) -> tuple[int, int, int]:
        return self.inverse.inertia
