"""Moving entries into a front and out of it. `position` gives each variable's row in the front."""

import numpy as np
from numba import uintp

from ddtree.kernels._foreign import doubles_at
from ddtree.kernels._front import LANES, trapezoid
from ddtree.kernels._jit import inlined
from ddtree.kernels._structure import Elements, Rows


@inlined
def clear(F: np.ndarray) -> None:
    """The lower triangle, and what the vector code reads beside it."""
    entries, order = F.reshape(-1), len(F)
    for j in range(order if order > 64 else 1):
        for i in range(uintp(j * order + j // LANES * LANES), uintp((j + 1) * order if order > 64 else order * order)):
            entries[i] = 0.0


@inlined
def store(
    F: np.ndarray, m: int, k: int, is_cholesky: bool, values: np.ndarray, at: int, reciprocals: np.ndarray, here: int
) -> None:
    for j in range(k):
        unit = 1.0 / F[j, j] if is_cholesky else 1.0
        reciprocals[here + j] = unit * unit if is_cholesky else F[j, j]
        for i in range(uintp(m - j)):
            values[uintp(at) + i] = F[uintp(j), uintp(j) + i] * unit
        at += m - j


@inlined
def add_elements(F: np.ndarray, position: np.ndarray, elements: Elements, node: int) -> None:
    variables, weights = elements.variables, elements.weights
    for element in range(elements.first[node], elements.first[node + 1]):
        start, size = uintp(elements.start[element]), elements.start[element + 1] - elements.start[element]
        entries = doubles_at(elements.address[element], trapezoid(size, size))
        for i in range(size):
            if variables[start + uintp(i)] < 0:
                continue
            row, weight = position[uintp(variables[start + uintp(i)])], weights[start + uintp(i)]
            at = uintp(i * (i + 1) // 2)
            for j in range(uintp(i + 1)):
                if variables[start + j] >= 0:
                    column = position[uintp(variables[start + j])]
                    both = 2.0 if row == column and j != uintp(i) else 1.0  # two aliases of one variable
                    F[min(row, column), max(row, column)] += both * weight * weights[start + j] * entries[at + j]


@inlined
def add_rows(F: np.ndarray, position: np.ndarray, rows: Rows, node: int) -> None:
    for listed in range(rows.first[node], rows.first[node + 1]):
        row = rows.rows[listed]
        variable, weight = rows.variables[row], rows.weights[row]
        for at in range(rows.indptr[row], rows.indptr[row + 1]):
            column = uintp(rows.indices[uintp(at)])
            if rows.variables[column] >= variable:
                F[position[variable], position[uintp(rows.variables[column])]] += (
                    weight * rows.weights[column] * rows.data[uintp(at)]
                )


@inlined
def extend_add(F: np.ndarray, relative: np.ndarray, count: int, stack: np.ndarray, at: int) -> None:
    for j in range(count):
        column = relative[j]
        for i in range(uintp(count - j)):
            F[column, relative[uintp(j) + i]] += stack[uintp(at) + i]
        at += count - j


@inlined
def push(F: np.ndarray, m: int, k: int, stack: np.ndarray, at: int) -> None:
    for j in range(k, m):
        for i in range(uintp(m - j)):
            stack[uintp(at) + i] = F[uintp(j), uintp(j) + i]
        at += m - j


@inlined
def pack_by_rows(F: np.ndarray, m: int, k: int, packed: np.ndarray, at: int) -> None:
    """A Schur complement that leaves the forest is packed like an element."""
    for tile in range(k, m, 16):
        for i in range(tile, m):
            row = at + (i - k) * (i - k + 1) // 2 - k
            for j in range(tile, min(tile + 16, i + 1)):
                packed[uintp(row + j)] = F[uintp(j), uintp(i)]
