"""Copies of interface unknowns along the arcs of a tree. An arc is named by its head."""

from typing import NamedTuple

import numpy as np

from ddtree.kernels._jit import inlined, kernel
from ddtree.kernels._structure import enlarged


class Places(NamedTuple):
    """Where the unknowns of a matrix are among those of its tree system."""

    rank: np.ndarray  # an entry goes to the anchor of whichever of its two unknowns has the lower rank
    anchor: np.ndarray
    anchored: np.ndarray  # the row of each unknown in its leaf, or that of its copy on its anchor's arc
    first_copy: np.ndarray  # (vertices + 1) into `copied`
    copied: np.ndarray  # the unknown of each copy, ascending within an arc
    x_count: int  # the row of the first copy


@kernel
def trace_copies(
    parent: np.ndarray, home: np.ndarray, first_need: np.ndarray, needed_at: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Copy each unknown onto every arc between its home and the vertices that need it.

    Returns the unknown and the arc of each copy, and the copy that it has to equal: the next one up, or at the top the
    first one to get there, which has -1.
    """
    unknown, arc, equals = np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0, np.int32)
    latest, count = np.full(len(parent), -1), 0
    for u in range(len(home)):
        if count + len(parent) > len(unknown):
            room = count + len(parent) + 2 * len(needed_at)
            unknown, arc, equals = enlarged(unknown, room), enlarged(arc, room), enlarged(equals, room)
        first, top = count, -1
        for at in range(first_need[u], first_need[u + 1]):
            vertex = needed_at[at]
            while vertex != home[u] and latest[vertex] < first:
                unknown[count], arc[count], latest[vertex] = u, vertex, count
                vertex = parent[vertex]
                if vertex == home[u]:
                    equals[count], top = top, count if top < 0 else top
                else:
                    equals[count] = latest[vertex] if latest[vertex] >= first else count + 1
                count += 1
    return unknown[:count], arc[:count], equals[:count]


@kernel
def place_entries(places: Places, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The row and column in the tree system of each entry. One of them is -1 if the tree has no place for it."""
    new_rows, new_columns = np.empty(len(rows), np.int32), np.empty(len(rows), np.int32)
    rank, anchor, anchored, first_copy, copied, x_count = places
    for at in range(len(rows)):
        i, j = rows[at], columns[at]
        low, high = (i, j) if rank[i] <= rank[j] else (j, i)
        vertex, row = anchor[low], anchored[high]
        if anchor[high] != vertex:
            copy = _find(copied, first_copy[vertex], first_copy[vertex + 1], high)
            row = x_count + copy if copy >= 0 else -1
        new_rows[at], new_columns[at] = (anchored[low], row) if low == i else (row, anchored[low])
    return new_rows, new_columns


@inlined
def _find(ascending: np.ndarray, start: int, end: int, value: int) -> int:
    while end - start > 1:
        middle = (start + end) >> 1
        start, end = (middle, end) if ascending[middle] <= value else (start, middle)
    return start if start < end and ascending[start] == value else -1
