"""Forward and backward substitution with multifrontal factors, in place on `z` of shape (variables, columns)."""

import numpy as np
from numba import uintp

from ddtree.kernels._front import trapezoid
from ddtree.kernels._jit import inlined, kernel
from ddtree.kernels._multifrontal import Factors


@kernel
def forward(factors: Factors, z: np.ndarray) -> None:
    """z = inv(L D) z. The variables that were not eliminated receive their condensed right-hand side."""
    w, index = np.empty(factors.largest_front), np.empty(factors.largest_front, np.uint32)
    for node in range(len(factors.eliminated)):
        m = _front_variables(factors, node, index)
        for column in range(z.shape[1]):
            for i in range(m):
                w[i] = z[index[i], column]
            _forward_in_front(factors, node, m, m, w)
            for i in range(m):
                z[index[i], column] = w[i]


@kernel
def backward(factors: Factors, z: np.ndarray) -> None:
    """z = inv(L') z, once the variables that were not eliminated hold their solution."""
    w, index = np.empty(factors.largest_front), np.empty(factors.largest_front, np.uint32)
    for node in range(len(factors.eliminated) - 1, -1, -1):
        m = _front_variables(factors, node, index)
        for column in range(z.shape[1]):
            for i in range(m):
                w[i] = z[index[i], column]
            _backward_in_front(factors, node, m, m, w)
            for i in range(factors.eliminated[node]):
                z[index[i], column] = w[i]


@kernel
def solve_blocks(
    factors: Factors, nodes: np.ndarray, places: np.ndarray, scale: np.ndarray, rhs: np.ndarray, z: np.ndarray
) -> None:
    """Solve with the pivot blocks of some nodes alone. Each variable has a place in `rhs` and `z`, and a scale."""
    w, index = np.empty(factors.largest_front), np.empty(factors.largest_front, np.uint32)
    for node in nodes:
        m, k = _front_variables(factors, node, index), factors.eliminated[node]
        for column in range(z.shape[1]):
            for i in range(k):
                w[i] = scale[index[i]] * rhs[places[index[i]], column]
            _forward_in_front(factors, node, m, k, w)
            _backward_in_front(factors, node, m, k, w)
            for i in range(k):
                z[places[index[i]], column] = scale[index[i]] * w[i]


@inlined
def _forward_in_front(factors: Factors, node: int, m: int, rows: int, w: np.ndarray) -> None:
    """With the first `rows` rows of a front of order m."""
    L, couplings = factors.values, factors.couplings
    here, at, carried = factors.summed_start[node], factors.value_start[node], 0.0
    for j in range(factors.eliminated[node]):
        pivot, below, start = w[j], uintp(j + 1), uintp(at + 1)
        for i in range(uintp(rows - j - 1)):
            w[below + i] -= L[start + i] * pivot
        w[j] = L[at] * pivot + carried
        carried = couplings[here + j] * pivot
        if couplings[here + j] != 0:
            w[j] += couplings[here + j] * w[j + 1]
        at += m - j


@inlined
def _backward_in_front(factors: Factors, node: int, m: int, rows: int, w: np.ndarray) -> None:
    L = factors.values
    for j in range(factors.eliminated[node] - 1, -1, -1):
        total, below, start = 0.0, uintp(j + 1), uintp(factors.value_start[node] + trapezoid(m, j) + 1)
        for i in range(uintp(rows - j - 1)):
            total += L[start + i] * w[below + i]
        w[j] -= total


@inlined
def _front_variables(factors: Factors, node: int, index: np.ndarray) -> int:
    """List the variables of a front in `index`, and return their number."""
    structure, count = factors.structure, 0
    for at in range(factors.summed_start[node], factors.summed_start[node + 1]):
        index[count] = factors.summed[uintp(at)]
        count += 1
    for at in range(structure.border_start[node], structure.border_start[node + 1]):
        index[count] = structure.border[uintp(at)]
        count += 1
    return count
