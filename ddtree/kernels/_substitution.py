"""Forward and backward substitution with multifrontal factors, in place on `z` of shape (variables, columns)."""

import numpy as np
from numba import uintp

from ddtree.kernels._front import trapezoid
from ddtree.kernels._jit import inlined, kernel
from ddtree.kernels._multifrontal import Factors


@kernel
def forward(factors: Factors, z: np.ndarray) -> None:
    """z = inv(L D) z. The variables that were not eliminated receive their condensed right-hand side."""
    L, couplings = factors.values, factors.couplings
    w, index = np.empty(factors.largest_front), np.empty(factors.largest_front, np.uint32)
    for node in range(len(factors.eliminated)):
        m, k, here = _front_variables(factors, node, index), factors.eliminated[node], factors.summed_start[node]
        for column in range(z.shape[1]):
            for i in range(m):
                w[i] = z[index[i], column]
            at, carried = factors.value_start[node], 0.0
            for j in range(k):
                pivot, below, start = w[j], uintp(j + 1), uintp(at + 1)
                for i in range(uintp(m - j - 1)):
                    w[below + i] -= L[start + i] * pivot
                w[j] = L[at] * pivot + carried
                carried = couplings[here + j] * pivot
                if couplings[here + j] != 0:
                    w[j] += couplings[here + j] * w[j + 1]
                at += m - j
            for i in range(m):
                z[index[i], column] = w[i]


@kernel
def backward(factors: Factors, z: np.ndarray) -> None:
    """z = inv(L') z, once the variables that were not eliminated hold their solution."""
    L = factors.values
    w, index = np.empty(factors.largest_front), np.empty(factors.largest_front, np.uint32)
    for node in range(len(factors.eliminated) - 1, -1, -1):
        m, k = _front_variables(factors, node, index), factors.eliminated[node]
        for column in range(z.shape[1]):
            for i in range(m):
                w[i] = z[index[i], column]
            for j in range(k - 1, -1, -1):
                total, below, start = 0.0, uintp(j + 1), uintp(factors.value_start[node] + trapezoid(m, j) + 1)
                for i in range(uintp(m - j - 1)):
                    total += L[start + i] * w[below + i]
                w[j] -= total
                z[index[j], column] = w[j]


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
