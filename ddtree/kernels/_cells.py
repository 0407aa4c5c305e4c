"""Work on a matrix that is a sum of cell matrices, cell by cell.

`matrices` has a row for each cell: its lower triangle, packed row by row. `unknowns` (cells, n) says where each of a
cell's rows goes. The rows on facets come first, facet by facet; only they can belong to two cells.
"""

from typing import NamedTuple

import numpy as np
from numba import uintp

from ddtree.kernels._jit import inlined, kernel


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
def add_at(target: np.ndarray, unknowns: np.ndarray, values: np.ndarray) -> None:
    """target[unknowns] += values, with repeats added up."""
    for cell in range(len(unknowns)):
        for i in range(unknowns.shape[1]):
            target[uintp(unknowns[cell, i])] += values[cell, i]


@inlined
def _multiply(matrices: np.ndarray, cell: int, given: np.ndarray, image: np.ndarray) -> None:
    at = uintp(0)
    for i in range(uintp(len(given))):
        total, value = 0.0, given[i]
        for j in range(i):
            total += matrices[cell, at + j] * given[j]
            image[j] += matrices[cell, at + j] * value
        image[i] = total + matrices[cell, at + i] * value
        at += i + uintp(1)


@kernel
def apply_cells(matrices: np.ndarray, unknowns: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The assembled matrix times x (unknowns, columns)."""
    n = unknowns.shape[1]
    product, given, image = np.zeros_like(x), np.empty(n), np.empty(n)
    for cell in range(len(unknowns)):
        for k in range(x.shape[1]):
            for i in range(n):
                given[i] = x[uintp(unknowns[cell, i]), k]
            _multiply(matrices, cell, given, image)
            for i in range(n):
                product[uintp(unknowns[cell, i]), k] += image[i]
    return product


@inlined
def _stands_for_unknown(hybrid: Hybrid, cell: int, i: int) -> bool:
    if i >= hybrid.signs.shape[1]:
        return True
    return (hybrid.signs[cell, i] > 0) | (hybrid.multipliers[cell, i] >= hybrid.inner_count)


@kernel
def condense_cells(inverses: np.ndarray, hybrid: Hybrid, h: np.ndarray, g: np.ndarray) -> None:
    """Add to g (multipliers, columns) the jumps between the cells' own solutions for h (unknowns, columns)."""
    n = hybrid.unknowns.shape[1]
    given, image = np.empty(n), np.empty(n)
    for cell in range(len(inverses)):
        for k in range(h.shape[1]):
            for i in range(n):
                given[i] = h[uintp(hybrid.unknowns[cell, i]), k] * _stands_for_unknown(hybrid, cell, i)
            _multiply(inverses, cell, given, image)
            for i in range(hybrid.signs.shape[1]):
                if hybrid.multipliers[cell, i] >= 0:
                    g[uintp(hybrid.multipliers[cell, i]), k] += hybrid.signs[cell, i] * image[i]


@kernel
def recover_cells(inverses: np.ndarray, hybrid: Hybrid, h: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The unknowns, from h and the multipliers y."""
    n = hybrid.unknowns.shape[1]
    x, given, image = np.zeros_like(h), np.empty(n), np.empty(n)
    for cell in range(len(inverses)):
        for k in range(h.shape[1]):
            for i in range(n):
                given[i] = h[uintp(hybrid.unknowns[cell, i]), k] * _stands_for_unknown(hybrid, cell, i)
            for i in range(hybrid.signs.shape[1]):
                if hybrid.multipliers[cell, i] >= 0:
                    given[i] -= hybrid.signs[cell, i] * y[uintp(hybrid.multipliers[cell, i]), k]
            _multiply(inverses, cell, given, image)
            for i in range(n):
                x[uintp(hybrid.unknowns[cell, i]), k] += image[i] * _stands_for_unknown(hybrid, cell, i)
    return x


@kernel
def invert_cells(matrices: np.ndarray, order: np.ndarray, n: int, inverses: np.ndarray) -> bool:
    """inverses = inv(matrices[order]). False if one is singular.

    Gauss-Jordan sweeps run on a batch of cells at once, in their natural order, which suits a definite flux block
    followed by its constraints. A cell whose result is not an inverse is done again with pivoting.
    """
    batch = 32
    A, original = np.empty((n, n, batch)), np.empty((n, n, batch))
    reciprocal, factor, defect = np.empty(batch), np.empty(batch), np.empty(batch)
    probe = np.empty((n, batch))
    for first in range(0, len(order), batch):
        for b in range(batch):
            cell, at = order[min(first + b, len(order) - 1)], 0
            for i in range(n):
                for j in range(i + 1):
                    original[i, j, b] = original[j, i, b] = A[i, j, b] = A[j, i, b] = matrices[cell, at]
                    at += 1
        for k in range(n):
            for b in range(batch):
                reciprocal[b], A[k, k, b] = 1.0 / A[k, k, b], 1.0
            for j in range(n):
                for b in range(batch):
                    A[k, j, b] *= reciprocal[b]
            for i in range(n):
                if i != k:
                    for b in range(batch):
                        factor[b], A[i, k, b] = A[i, k, b], 0.0
                    for j in range(n):
                        for b in range(batch):
                            A[i, j, b] -= factor[b] * A[k, j, b]
        _inversion_defects(original, A, probe, factor, defect)

        for b in range(min(batch, len(order) - first)):
            if not defect[b] < 1e-12 and not _invert_with_pivoting(original, A, b):
                return False
            at = 0
            for i in range(n):
                for j in range(i + 1):
                    inverses[first + b, at] = 0.5 * (A[i, j, b] + A[j, i, b])
                    at += 1
    return True


@inlined
def _inversion_defects(A: np.ndarray, X: np.ndarray, probe: np.ndarray, total: np.ndarray, defect: np.ndarray) -> None:
    """defect = |A X v - v| for a fixed v, for each matrix of a batch."""
    n, batch = probe.shape
    for i in range(n):
        for b in range(batch):
            probe[i, b] = 0.0
        for j in range(n):
            for b in range(batch):
                probe[i, b] += X[i, j, b] * (1.0 + 0.37 * j)
    for b in range(batch):
        defect[b] = 0.0
    for i in range(n):
        for b in range(batch):
            total[b] = -(1.0 + 0.37 * i)
        for j in range(n):
            for b in range(batch):
                total[b] += A[i, j, b] * probe[j, b]
        for b in range(batch):
            defect[b] += abs(total[b]) / (n * n)


@kernel
def _invert_with_pivoting(A: np.ndarray, X: np.ndarray, b: int) -> bool:
    """X[:, :, b] = inv(A[:, :, b]), by Gauss-Jordan with row exchanges."""
    n = len(A)
    work = np.zeros((n, 2 * n))
    for i in range(n):
        for j in range(n):
            work[i, j] = A[i, j, b]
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
        for j in range(n):
            X[i, j, b] = work[i, n + j]
    return True
