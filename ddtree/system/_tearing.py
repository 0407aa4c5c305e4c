"""Tearing: local blocks that share unknowns become the leaves of a tree system.

Each inner vertex is a junction. Its block is zero, and its x holds one copy of every unknown that its children share
with each other or with the rest of the tree. The arcs equate the copies.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from scipy import sparse

from ddtree.system._tree import Tree
from ddtree.system._tree_system import Arc, TreeSystem


class Leaf(NamedTuple):
    block: Any
    shared: np.ndarray  # the rows of the block that other leaves hold too
    names: np.ndarray  # a global number for each
    signs: np.ndarray  # +1 or -1 for each; where two copies have opposite signs, their multipliers come out equal


class _Copies(NamedTuple):
    """What a subtree shares with the rest of the tree."""

    size: int  # of its root's block
    rows: np.ndarray
    names: np.ndarray
    signs: np.ndarray
    missing: np.ndarray  # how many leaves outside the subtree hold each


def tear(
    tree: Tree, leaves: Mapping[int, Leaf], owner: np.ndarray, comm: MPI.Comm, dense_up_to: int = -1
) -> TreeSystem:
    """The system whose solution is that of the summed blocks. `leaves` are this rank's, by vertex. Collective.

    Matrices of at most `dense_up_to` entries are made dense, which is quicker where there are thousands.
    """
    known = {vertex: (leaf.block.shape[0], *leaf[1:]) for vertex, leaf in leaves.items()}
    known = {vertex: leaf for part in comm.allgather(known) for vertex, leaf in part.items()}
    names, holders = np.unique(np.concatenate([leaf[2] for leaf in known.values()]), return_counts=True)
    copies = {v: _Copies(*leaf, holders[np.searchsorted(names, leaf[2])] - 1) for v, leaf in known.items()}

    blocks: list[Any] = [leaves[vertex].block if vertex in leaves else None for vertex in range(tree.vertex_count)]
    arcs: list[Any] = [None] * tree.arc_count
    for vertex in tree.postorder[tree.child_count[tree.postorder] > 0].tolist():
        children = [copies.pop(child) for child in tree.children(vertex).tolist()]
        all_names = np.concatenate([child.names for child in children])
        joined, first, place = np.unique(all_names, return_index=True, return_inverse=True)
        places = np.split(place, np.cumsum([len(child.names) for child in children])[:-1])
        for k, child, rows in zip(tree.out_arcs(vertex).tolist(), children, places, strict=True):
            C_out, C_in = (
                _selection(rows, child.signs, len(joined), dense_up_to),
                _selection(child.rows, child.signs, child.size, dense_up_to),
            )
            arcs[k] = Arc(vertex, int(tree.heads[k]), C_out, C_in)

        total = holders[np.searchsorted(names, joined)]
        inside = np.bincount(place, total[place] - np.concatenate([child.missing for child in children]), len(joined))
        rows = np.flatnonzero(inside < total)
        signs = np.concatenate([child.signs for child in children])[first[rows]]
        copies[vertex] = _Copies(len(joined), rows, joined[rows], signs, (total - inside.astype(int))[rows])
        if owner[vertex] == comm.rank:
            shape = (len(joined),) * 2
            blocks[vertex] = np.zeros(shape) if len(joined) ** 2 <= dense_up_to else sparse.csr_array(shape)
    return TreeSystem(blocks, arcs, comm)


def _selection(columns: np.ndarray, signs: np.ndarray, width: int, dense_up_to: int) -> np.ndarray | sparse.csr_array:
    if len(columns) * width <= dense_up_to:
        matrix = np.zeros((len(columns), width))
        matrix[np.arange(len(columns)), columns] = signs
        return matrix
    return sparse.csr_array((signs.astype(float), columns, np.arange(len(columns) + 1)), (len(columns), width))
