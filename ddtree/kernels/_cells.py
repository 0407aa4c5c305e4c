"""Work on a matrix that is a sum of cell matrices, cell by cell.

`matrices` has a row for each cell: its lower triangle, packed row by row. `unknowns` (cells, n) says where each of a
cell's rows goes. The rows on facets come first, facet by facet; only they can belong to two cells. `size` is
`unrolled(n)`.
"""

from typing import NamedTuple

import numpy as np
from numba import uintp

from ddtree.kernels._jit import inlined, kernel

_BATCH = 32


class Hybrid(NamedTuple):
    """The cells torn apart, with a multiplier on every unknown that two of them share or that is on the interface."""

    unknowns: np.ndarray  # (cells, n)
    multipliers: np.ndarray  # (cells, rows on facets); -1 on the boundary
    signs: np.ndarray  # like `multipliers`; of two copies, the positive one stands for the unknown
    inner_count: int  # the multipliers from here on are the interface's


@kernel
def match_facets(facets: np.ndarray) -> np.ndarray:
    """For each entry of `facets` (cells, facets), the flat position of the other with the same number, or -1."""
    keys = facets.ravel()
    bits = 4
    while 2**bits < 1.25 * len(keys):
        bits += 1
    table, other = np.full(2**bits, -1, np.int32), np.full(len(keys), -1, np.int32)
    for at in range(len(keys)):
        # Runs of eight numbers stay together in the table, which keeps the mesh's locality.
        key = np.uint64(keys[at])
        slot = ((key >> np.uint64(3)) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(64 - bits)) ^ (key & np.uint64(7))
        while table[slot] >= 0 and keys[table[slot]] != keys[at]:
            slot = (slot + np.uint64(9)) & np.uint64(2**bits - 1)
        if table[slot] >= 0:
            other[at], other[table[slot]] = table[slot], at
        else:
            table[slot] = at
    return other.reshape(facets.shape)


@kernel
def number_unknowns(other: np.ndarray, per_facet: int, n: int) -> tuple[np.ndarray, int]:
    """`unknowns` in the order of their first appearance, and their count, from the result of `match_facets`."""
    cells, facets = other.shape
    unknowns, count = np.empty((cells, n), np.int32), 0
    for cell in range(cells):
        for facet in range(facets):
            twin = other[cell, facet]
            for j in range(per_facet):
                if 0 <= twin < cell * facets + facet:
                    unknowns[cell, facet * per_facet + j] = unknowns[twin // facets, twin % facets * per_facet + j]
                else:
                    unknowns[cell, facet * per_facet + j] = count
                    count += 1
        for i in range(facets * per_facet, n):
            unknowns[cell, i] = count
            count += 1
    return unknowns, count


@kernel
def pick(table: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """table[rows][:, columns], in one pass."""
    picked = np.empty((len(rows), len(columns)), table.dtype)
    for i in range(len(rows)):
        for j in range(len(columns)):
            picked[i, j] = table[uintp(rows[i]), uintp(columns[j])]
    return picked


@kernel
def add_at(target: np.ndarray, unknowns: np.ndarray, values: np.ndarray) -> None:
    """target[unknowns] += values, with repeats added up."""
    flat_unknowns, flat_values = unknowns.ravel(), values.ravel()
    for at in range(len(flat_values)):
        target[uintp(flat_unknowns[at])] += flat_values[at]


@kernel
def put_at(target: np.ndarray, unknowns: np.ndarray, values: np.ndarray) -> None:
    """target[unknowns] = values."""
    flat_unknowns, flat_values = unknowns.ravel(), values.ravel()
    for at in range(len(flat_values)):
        target[uintp(flat_unknowns[at])] = flat_values[at]


@kernel
def multiply_by(values: np.ndarray, factors: np.ndarray, unknowns: np.ndarray) -> None:
    """values *= factors[unknowns]."""
    flat_unknowns, flat_values = unknowns.ravel(), values.ravel()
    for at in range(len(flat_values)):
        flat_values[at] *= factors[uintp(flat_unknowns[at])]


@inlined
def packed_at(i: int, j: int) -> int:
    return uintp(max(i, j) * (max(i, j) + 1) // 2 + min(i, j))


@inlined
def _multiply(matrices: np.ndarray, cell: int, n: int, given: np.ndarray, image: np.ndarray) -> None:
    for i in range(n):
        total = 0.0
        for j in range(n):
            total += matrices[cell, packed_at(i, j)] * given[j]
        image[i] = total


@kernel
def apply_cells(matrices: np.ndarray, unknowns: np.ndarray, x: np.ndarray, size: tuple) -> np.ndarray:
    """The assembled matrix times x (unknowns, columns)."""
    n = len(size) or unknowns.shape[1]
    product, given, image = np.zeros_like(x), np.empty(n), np.empty(n)
    for cell in range(len(unknowns)):
        for k in range(x.shape[1]):
            for i in range(n):
                given[i] = x[uintp(unknowns[cell, i]), k]
            _multiply(matrices, cell, n, given, image)
            for i in range(n):
                product[uintp(unknowns[cell, i]), k] += image[i]
    return product


@inlined
def _stands_for_unknown(hybrid: Hybrid, cell: int, i: int) -> bool:
    if i >= hybrid.signs.shape[1]:
        return True
    return (hybrid.signs[cell, i] > 0) | (hybrid.multipliers[cell, i] >= hybrid.inner_count)


@kernel
def condense_cells(inverses: np.ndarray, hybrid: Hybrid, h: np.ndarray, g: np.ndarray, size: tuple) -> None:
    """Add to g (multipliers, columns) the jumps between the cells' own solutions for h (unknowns, columns)."""
    n = len(size) or hybrid.unknowns.shape[1]
    given, image = np.empty(n), np.empty(n)
    for cell in range(len(inverses)):
        for k in range(h.shape[1]):
            for i in range(n):
                given[i] = h[uintp(hybrid.unknowns[cell, i]), k] * _stands_for_unknown(hybrid, cell, i)
            _multiply(inverses, cell, n, given, image)
            for i in range(n):
                if i < hybrid.signs.shape[1] and hybrid.multipliers[cell, i] >= 0:
                    g[uintp(hybrid.multipliers[cell, i]), k] += hybrid.signs[cell, i] * image[i]


@kernel
def recover_cells(inverses: np.ndarray, hybrid: Hybrid, h: np.ndarray, y: np.ndarray, size: tuple) -> np.ndarray:
    """The unknowns, from h and the multipliers y."""
    n = len(size) or hybrid.unknowns.shape[1]
    x, given, image = np.zeros_like(h), np.empty(n), np.empty(n)
    for cell in range(len(inverses)):
        for k in range(h.shape[1]):
            for i in range(n):
                given[i] = h[uintp(hybrid.unknowns[cell, i]), k] * _stands_for_unknown(hybrid, cell, i)
            for i in range(n):
                if i < hybrid.signs.shape[1] and hybrid.multipliers[cell, i] >= 0:
                    given[i] -= hybrid.signs[cell, i] * y[uintp(hybrid.multipliers[cell, i]), k]
            _multiply(inverses, cell, n, given, image)
            for i in range(n):
                x[uintp(hybrid.unknowns[cell, i]), k] += image[i] * _stands_for_unknown(hybrid, cell, i)
    return x


@kernel
def invert_cells(matrices: np.ndarray, order: np.ndarray, n: int, inverses: np.ndarray, size: tuple) -> bool:
    """inverses = inv(matrices[order]). False if one is singular.

    Symmetric sweeps, which leave the negated inverse, run on a batch of cells at once. Their natural order suits a
    definite flux block followed by its constraints. A cell whose result is not an inverse is done again with pivoting.
    """
    n = len(size) or n
    A, X = np.empty((n * (n + 1) // 2, _BATCH)), np.empty((n * (n + 1) // 2, _BATCH))
    column, reciprocal, defect = np.empty((n, _BATCH)), np.empty(_BATCH), np.empty(_BATCH)
    for first in range(0, len(order), _BATCH):
        for b in range(_BATCH):
            cell = uintp(order[min(first + b, len(order) - 1)])
            for at in range(n * (n + 1) // 2):
                A[at, b] = X[at, b] = matrices[cell, at]
        for k in range(n):
            for i in range(n):
                for b in range(_BATCH):
                    column[i, b] = X[packed_at(i, k), b]
            for b in range(_BATCH):
                reciprocal[b] = 1.0 / column[k, b]
            for i in range(n):
                for j in range(i + 1):
                    for b in range(_BATCH):
                        X[packed_at(i, j), b] -= column[i, b] * column[j, b] * reciprocal[b]
            for i in range(n):
                for b in range(_BATCH):
                    X[packed_at(i, k), b] = (-1.0 if i == k else column[i, b]) * reciprocal[b]
        _inversion_defects(n, A, X, column, reciprocal, defect)

        for b in range(min(_BATCH, len(order) - first)):
            for at in range(n * (n + 1) // 2):
                inverses[first + b, at] = -X[at, b]
            if not defect[b] < 1e-12 * n * n and not _invert_with_pivoting(
                n, matrices[order[first + b]], inverses[first + b]
            ):
                return False
    return True


@inlined
def _inversion_defects(
    n: int, A: np.ndarray, X: np.ndarray, probe: np.ndarray, total: np.ndarray, defect: np.ndarray
) -> None:
    """defect = |A X v + v| for a fixed v, for each matrix of a batch."""
    for i in range(n):
        for b in range(_BATCH):
            probe[i, b] = defect[b] = 0.0
        for j in range(n):
            for b in range(_BATCH):
                probe[i, b] += X[packed_at(i, j), b] * (1.0 + 0.37 * j)
    for i in range(n):
        for b in range(_BATCH):
            total[b] = 1.0 + 0.37 * i
        for j in range(n):
            for b in range(_BATCH):
                total[b] += A[packed_at(i, j), b] * probe[j, b]
        for b in range(_BATCH):
            defect[b] += abs(total[b])


@kernel
def _invert_with_pivoting(n: int, A: np.ndarray, X: np.ndarray) -> bool:
    """X = inv(A), by Gauss-Jordan with row exchanges."""
    work = np.zeros((n, 2 * n))
    for i in range(n):
        for j in range(n):
            work[i, j] = A[packed_at(i, j)]
        work[i, n + i] = 1.0
    for k in range(n):
        best = k
        for i in range(k + 1, n):
            if abs(work[i, k]) > abs(work[best, k]):
                best = i
        if not abs(work[best, k]) > 0:
            return False
        reciprocal = 1.0 / work[best, k]
        for j in range(2 * n):
            work[best, j], work[k, j] = work[k, j], work[best, j] * reciprocal
        for i in range(n):
            factor = work[i, k]
            if i != k and factor != 0:
                for j in range(2 * n):
                    work[i, j] -= factor * work[k, j]
    for i in range(n):
        for j in range(i + 1):
            X[packed_at(i, j)] = 0.5 * (work[i, n + j] + work[j, n + i])
    return True
