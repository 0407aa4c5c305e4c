"""A system whose unknowns have been given homes in a tree, rewritten as a tree system.

An unknown whose home is a leaf is part of that leaf's x. Any other is an interface unknown: it becomes a multiplier y,
with a copy on each arc that leads from its home down to a vertex that needs it. Entries between interface unknowns go
into the D of an arc that has both. An inner vertex is a junction: its block is zero, and each of its unknowns ties two
copies together. So the leaves' blocks are principal submatrices, and each tie adds one eigenvalue of either sign.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy import sparse

from ddtree._arrays import grouped
from ddtree.kernels._copies import Places, place_entries, trace_copies
from ddtree.system._flat import FlatSystem
from ddtree.system._ownership import Ownership
from ddtree.system._tree import Tree
from ddtree.system._tree_system import Arc, TreeSystem


class Nesting:
    """Where each unknown and each entry goes. It depends on no values, and is the same on every rank."""

    def __init__(self, tree: Tree, home: np.ndarray, anchor: np.ndarray, needs: sparse.csr_array) -> None:
        """The arcs of `tree` are in the order of their heads.

        An unknown's `anchor` is its leaf, or a vertex below its home. An entry goes to the anchor of the unknown with
        the lower home, and row u of `needs` lists the vertices where entries of u go, its own anchor among them.
        """
        self.tree, self.home = tree, home
        count = tree.vertex_count
        needed = needs.indptr.astype(np.int64), needs.indices.astype(np.int32, copy=False)
        unknown, head, equals = trace_copies(tree.parent, home.astype(np.int32, copy=False), *needed)
        self.is_interior = tree.child_count[home] == 0
        interior, tied = np.flatnonzero(self.is_interior), np.flatnonzero(equals >= 0)
        self.tie_count = len(tied)

        x_order, first_x = grouped(np.concatenate([home[interior], tree.parent[head[tied]]]), count)
        y_order, first_copy = grouped(head, count)
        self.sizes, self.rows = np.diff(first_x), np.diff(first_copy)[tree.heads]
        x_row, y_row = _inverse(x_order), _inverse(y_order) + np.int32(len(x_order))
        self.ties = x_row[len(interior) :], y_row[tied], y_row[equals[tied]]  # rows: of the tie and of its two copies
        self.unknown_of = np.concatenate([np.concatenate([interior, unknown[tied]])[x_order], unknown[y_order]])

        self.row_of = np.empty(len(home), np.int32)  # the unknown's topmost copy stands for it
        self.row_of[interior], self.row_of[unknown[equals < 0]] = x_row[: len(interior)], y_row[equals < 0]
        anchored, is_anchored = self.row_of.copy(), head == anchor[unknown]
        anchored[unknown[is_anchored]] = y_row[is_anchored]
        self.rank, anchor = ranks_of(tree, home), anchor.astype(np.int32, copy=False)
        self._places = Places(self.rank, anchor, anchored, first_copy, unknown[y_order], len(x_order))

    def place(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns in the tree system, with -1 for an entry that no need has foreseen."""
        return place_entries(self._places, rows.astype(np.int32, copy=False), columns.astype(np.int32, copy=False))


class NamedOwnership(Ownership):
    """The ownership of a nested system, whose messages name the original's unknowns."""

    def __init__(self, comm: MPI.Comm, nesting: Nesting, owner: np.ndarray, name: Callable[[int], str]) -> None:
        super().__init__(comm, nesting.tree, owner, nesting.sizes, nesting.rows)
        self._unknown_of, self._name = nesting.unknown_of, name

    def name_of(self, index: int) -> str:
        return self._name(int(self._unknown_of[self.global_indices()[index]]))


class NestedSystem(TreeSystem):
    """A tree system that starts out flat. Its blocks and arcs are cut from the matrix only if someone looks at them."""

    def __init__(self, flat: FlatSystem) -> None:
        self.comm, self._flat = flat.ownership.comm, flat

    @cached_property
    def blocks(self) -> tuple[Any, ...]:  # type: ignore[override]
        ownership, K = self._flat.ownership, self._flat.K
        owned = {v: K[ownership.x_slice(v), ownership.x_slice(v)] for v in ownership.vertices.tolist()}
        return tuple(map((owned | self._flat.opaque).get, range(ownership.tree.vertex_count)))

    @cached_property
    def arcs(self) -> tuple[Arc, ...]:  # type: ignore[override]
        ownership, arcs = self._flat.ownership, []
        is_owned = ownership.owner == self.comm.rank
        for k, (tail, head) in enumerate(
            zip(ownership.tree.tails.tolist(), ownership.tree.heads.tolist(), strict=True)
        ):
            y = slice(ownership.y_start[k], ownership.y_start[k] + ownership.rows[k])
            rows = self._flat.K[y]
            C_out, D = (rows[:, ownership.x_slice(tail)], -rows[:, y]) if is_owned[tail] else (None, None)
            C_in = -rows[:, ownership.x_slice(head)] if is_owned[head] else None
            arcs.append(Arc(tail, head, C_out, C_in, D if D is not None and D.nnz else None))
        return tuple(arcs)


def with_carriers(parent: np.ndarray, junctions: np.ndarray) -> tuple[Tree, np.ndarray]:
    """The tree with an empty leaf under each of some junctions, and for each vertex that leaf, or else itself.

    The weight shift cannot pass an arc with a D. With these leaves as anchors, all other arcs stay free of one.
    """
    carrier = np.arange(len(parent))
    carrier[junctions] = len(parent) + np.arange(len(junctions))
    return Tree.from_parents(np.r_[parent, junctions]), carrier


def ranks_of(tree: Tree, home: np.ndarray) -> np.ndarray:
    """A number for each unknown that rises with its home's place in the post-order."""
    return _inverse(grouped(_inverse(tree.postorder)[home], tree.vertex_count)[0])


def _inverse(permutation: np.ndarray) -> np.ndarray:
    inverse = np.empty(len(permutation), np.int32)
    inverse[permutation] = np.arange(len(permutation), dtype=np.int32)
    return inverse
