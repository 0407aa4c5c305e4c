"""The sparse matrix on the multipliers of all facets, for an iterative solver. See `_cells` for the arrays."""

import numpy as np

from ddtree.kernels._cells import Hybrid, packed_at
from ddtree.kernels._jit import kernel


@kernel
def facet_matrix(inverses: np.ndarray, hybrid: Hybrid, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """indptr, indices and data. An entry that two cells share appears once for each."""
    _, multipliers, signs, _ = hybrid
    cells, size = multipliers.shape
    indptr = np.zeros(count + 1, np.int32)
    for cell in range(cells):
        present = 0
        for i in range(size):
            present += multipliers[cell, i] >= 0
        for i in range(size):
            if multipliers[cell, i] >= 0:
                indptr[multipliers[cell, i] + 1] += present
    for row in range(count):
        indptr[row + 1] += indptr[row]
    following, indices, data = indptr.copy(), np.empty(indptr[count], np.int32), np.empty(indptr[count])
    for cell in range(cells):
        for i in range(size):
            row = multipliers[cell, i]
            for j in range(size if row >= 0 else 0):
                if multipliers[cell, j] >= 0:
                    entry = inverses[cell, packed_at(i, j)]
                    indices[following[row]], data[following[row]] = (
                        multipliers[cell, j],
                        signs[cell, i] * signs[cell, j] * entry,
                    )
                    following[row] += 1
    return indptr, indices, data


@kernel
def potential_traces(matrices: np.ndarray, hybrid: Hybrid, potential: np.ndarray, count: int) -> np.ndarray:
    """The multipliers with which a cell whose last unknowns are `potential` (cells, rows) has no flux."""
    traces, first = np.zeros(count), hybrid.unknowns.shape[1] - potential.shape[1]
    for cell in range(len(matrices)):
        for j in range(hybrid.multipliers.shape[1]):
            load = 0.0
            for i in range(first, hybrid.unknowns.shape[1]):
                load += matrices[cell, packed_at(i, j)] * potential[cell, i - first]
            if hybrid.multipliers[cell, j] >= 0 and load != 0:
                traces[hybrid.multipliers[cell, j]] = -hybrid.signs[cell, j] * load
    return traces
