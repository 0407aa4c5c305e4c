"""The input of the multifrontal method, and its symbolic analysis.

The matrix is a sum of dense elements and of rows of a sparse matrix, each given to a node of a forest. The nodes are
in post-order and the variables are numbered node by node. Variables beyond those of the last node are never
eliminated: the roots' Schur complements live on them.
"""

from typing import NamedTuple

import numpy as np

from ddtree.kernels._jit import kernel


class Elements(NamedTuple):
    """Dense symmetric matrices, sorted by node. Entry (i, j) adds to variables i and j, times their two weights."""

    first: np.ndarray  # (nodes + 1) the elements of each node
    start: np.ndarray  # (elements + 1) into `variables` and `weights`
    variables: np.ndarray  # int32; negative for a row that is left out
    weights: np.ndarray
    address: np.ndarray  # (elements) of the lower triangle, packed row by row; the caller keeps it alive


class Rows(NamedTuple):
    """A sparse symmetric matrix with both triangles, in a numbering of its own."""

    first: np.ndarray  # (nodes + 1) into `rows`
    rows: np.ndarray
    indptr: np.ndarray  # int64
    indices: np.ndarray  # int32
    data: np.ndarray
    variables: np.ndarray  # int32, for each row; negative for one that is left out
    weights: np.ndarray


class Structure(NamedTuple):
    """The fronts as they are when no pivot is delayed."""

    parent: np.ndarray  # (nodes) -1 for a root
    own_start: np.ndarray  # (nodes + 1) the variables that each node eliminates
    border_start: np.ndarray  # (nodes + 1) into `border`
    border: np.ndarray  # int32, ascending within a node
    variable_count: int


def no_rows(nodes: int) -> Rows:
    int32, int64, real = np.empty(0, np.int32), np.empty(0, np.int64), np.empty(0)
    return Rows(np.zeros(nodes + 1, np.int64), int64, int64, int32, real, int32, real)


def no_elements(nodes: int) -> Elements:
    start, address = np.zeros(1, np.int64), np.empty(0, np.int64)
    return Elements(np.zeros(nodes + 1, np.int64), start, np.empty(0, np.int32), np.empty(0), address)


def analyse(
    parent: np.ndarray, own_start: np.ndarray, variable_count: int, elements: Elements, rows: Rows
) -> Structure:
    return Structure(parent, own_start, *_borders(parent, own_start, variable_count, elements, rows), variable_count)


@kernel
def enlarged(array: np.ndarray, size: int) -> np.ndarray:
    larger = np.empty(max(size, len(array) + len(array) // 2), array.dtype)
    for i in range(len(array)):
        larger[i] = array[i]
    return larger


@kernel
def _borders(
    parent: np.ndarray, own_start: np.ndarray, variable_count: int, elements: Elements, rows: Rows
) -> tuple[np.ndarray, np.ndarray]:
    """A node's border is every later variable that its elements, its rows or its children's borders name."""
    nodes = len(parent)
    start = np.zeros(nodes + 1, np.int64)
    border = np.empty(4 * variable_count + 16, np.int32)
    seen_at = np.full(variable_count, -1, np.int32)
    found, merged = np.empty(variable_count, np.int32), np.empty(variable_count, np.int32)
    waiting, top = np.empty(nodes, np.int64), 0

    for node in range(nodes):
        later, count = own_start[node + 1], 0
        for at in range(elements.start[elements.first[node]], elements.start[elements.first[node + 1]]):
            variable = elements.variables[at]
            if variable >= later and seen_at[variable] != node:
                seen_at[variable], found[count] = node, variable
                count += 1
        for listed in range(rows.first[node], rows.first[node + 1]):
            row = rows.rows[listed]
            for at in range(rows.indptr[row], rows.indptr[row + 1]):
                variable = rows.variables[rows.indices[at]]
                if variable >= max(later, rows.variables[row]) and seen_at[variable] != node:
                    seen_at[variable], found[count] = node, variable
                    count += 1
            variable = rows.variables[row]
            if variable >= later and seen_at[variable] != node:
                seen_at[variable], found[count] = node, variable
                count += 1
        _sort(found, count)

        while top > 0 and parent[waiting[top - 1]] == node:
            top -= 1
            taken = total = 0
            for at in range(start[waiting[top]], start[waiting[top] + 1]):
                variable = border[at]
                if variable >= later and seen_at[variable] != node:
                    while taken < count and found[taken] < variable:
                        merged[total] = found[taken]
                        taken, total = taken + 1, total + 1
                    seen_at[variable], merged[total] = node, variable
                    total += 1
            for rest in range(taken, count):
                merged[total + rest - taken] = found[rest]
            count += total - taken
            for i in range(count):
                found[i] = merged[i]

        if start[node] + count > len(border):
            border = enlarged(border, start[node] + count)
        for i in range(count):
            border[start[node] + i] = found[i]
        start[node + 1] = start[node] + count
        waiting[top] = node
        top += 1
    return start, border[: start[nodes]].copy()


@kernel
def _sort(values: np.ndarray, count: int) -> None:
    """Shell sort of the first `count` values, which are few or nearly in order."""
    gap = 1
    while gap < count // 9:
        gap = 3 * gap + 1
    while gap > 0:
        for i in range(gap, count):
            value, j = values[i], i
            while j >= gap and values[j - gap] > value:
                values[j] = values[j - gap]
                j -= gap
            values[j] = value
        gap //= 3
