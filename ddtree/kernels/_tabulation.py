"""Cell tensors from FFCx's compiled integrals, and their equilibration. See `_cells` for the packed form."""

from typing import NamedTuple

import numpy as np
from numba import uintp

from ddtree.kernels._cells import packed_at
from ddtree.kernels._foreign import address_of, call_ufcx
from ddtree.kernels._jit import inlined, kernel


class Integral(NamedTuple):
    function: int  # the address of its `tabulate_tensor`
    cells: np.ndarray  # int32, for each entity that it runs over
    facets: np.ndarray  # int32, local to the cell; empty for an integral over cells
    permutations: np.ndarray  # uint8, of those facets
    coefficients: np.ndarray  # (entities, packed values)
    constants: np.ndarray


class Geometry(NamedTuple):
    x: np.ndarray  # (nodes, 3)
    nodes: np.ndarray  # (cells, nodes of a cell)


class Orientation(NamedTuple):
    """The sparse matrices T that take reference basis functions to conforming ones, in the order of our rows."""

    kind: np.ndarray  # (cells) which T
    columns: np.ndarray  # (kinds, n, most entries in a row)
    values: np.ndarray


@inlined
def _evaluate(
    integral: Integral, entity: int, geometry: Geometry, x: np.ndarray, tensor: np.ndarray, count: int
) -> None:
    cell = uintp(integral.cells[entity])
    for node in range(len(x)):
        at = uintp(geometry.nodes[cell, node])
        x[node, 0], x[node, 1], x[node, 2] = geometry.x[at, 0], geometry.x[at, 1], geometry.x[at, 2]
    for i in range(count):
        tensor[i] = 0.0
    call_ufcx(
        integral.function,
        address_of(tensor),
        address_of(integral.coefficients) + 8 * entity * integral.coefficients.shape[1],
        address_of(integral.constants),
        address_of(x),
        address_of(integral.facets) + 4 * entity,
        address_of(integral.permutations) + entity,
    )


@kernel
def add_matrices(
    integral: Integral,
    geometry: Geometry,
    orientation: Orientation,
    row_of_cell: np.ndarray,
    matrices: np.ndarray,
    mixture: np.ndarray,
    field_of: np.ndarray,
    size: tuple,
) -> int:
    """Add T A T' to each cell's row of `matrices`.

    Only its lower triangle is kept, so a weighted sum of all A goes to `mixture` (n * n), to be checked for symmetry.
    A cell with small coefficients would drown in that, so each is also checked within each field, where `field_of` (n)
    says whose each row is. Returns a field in which one is not symmetric, or -1.
    `size` is `unrolled(n)` if T has one entry in each row.
    """
    n, width = len(size) or orientation.columns.shape[1], 1 if len(size) else orientation.columns.shape[2]
    columns, values = orientation.columns, orientation.values
    x, A = np.empty((geometry.nodes.shape[1], 3)), np.empty(n * n)
    for entity in range(len(integral.cells)):
        _evaluate(integral, entity, geometry, x, A, n * n)
        cell = uintp(integral.cells[entity])
        row, kind, at = uintp(row_of_cell[cell]), uintp(orientation.kind[cell]), uintp(0)
        weight = 1.0 + (cell * uintp(40503) & uintp(1023)) / 1024
        for i in range(n * n):
            mixture[i] += weight * A[i]
        for i in range(n):
            for j in range(i):
                gap = abs(A[i * n + j] - A[j * n + i])
                if gap > 1e-9 * abs(A[i * n + i]) and field_of[i] == field_of[j] and _stands_out(A, field_of, i, gap):
                    return field_of[i]
        for i in range(uintp(n)):
            for r in range(uintp(width)):
                value, start = values[kind, i, r], uintp(columns[kind, i, r] * n)
                for s in range(uintp(width if value != 0 else 0)):
                    for j in range(i + uintp(1)):
                        matrices[row, at + j] += value * values[kind, j, s] * A[start + uintp(columns[kind, j, s])]
            at += i + uintp(1)
    return -1


@kernel
def _stands_out(A: np.ndarray, field_of: np.ndarray, row: int, gap: float) -> bool:
    """Whether `gap` is more than rounding in the block of a row's field."""
    largest, n = 0.0, len(field_of)
    for i in range(n):
        for j in range(n):
            if field_of[i] == field_of[row] == field_of[j]:
                largest = max(largest, abs(A[i * n + j]))
    return gap > 1e-9 * largest


@kernel
def add_vectors(
    integral: Integral, geometry: Geometry, orientation: Orientation, row_of_cell: np.ndarray, vectors: np.ndarray
) -> None:
    """Add T b to each cell's row of `vectors`."""
    n, width = orientation.columns.shape[1:]
    x, b = np.empty((geometry.nodes.shape[1], 3)), np.empty(n)
    for entity in range(len(integral.cells)):
        _evaluate(integral, entity, geometry, x, b, n)
        cell = uintp(integral.cells[entity])
        row, kind = uintp(row_of_cell[cell]), uintp(orientation.kind[cell])
        for r in range(width):
            for i in range(n):
                vectors[row, i] += orientation.values[kind, i, r] * b[uintp(orientation.columns[kind, i, r])]


@kernel
def add_flux_sizes(matrices: np.ndarray, dofs: np.ndarray, fluxes: int, sizes: np.ndarray, size: tuple) -> None:
    """Add to `sizes`, for each of a cell's first `fluxes` rows, its largest entry among those columns."""
    fluxes = len(size) or fluxes
    for cell in range(len(matrices)):
        for i in range(fluxes):
            largest = 0.0
            for j in range(fluxes):
                largest = max(largest, abs(matrices[cell, packed_at(i, j)]))
            sizes[uintp(dofs[cell, i])] += largest


@kernel
def scale_from_sizes(sizes: np.ndarray) -> None:
    for dof in range(len(sizes)):
        sizes[dof] = 1 / np.sqrt(sizes[dof]) if sizes[dof] > 0 else 1.0


@kernel
def equilibrate_cells(matrices: np.ndarray, dofs: np.ndarray, fluxes: int, scale: np.ndarray, size: tuple) -> None:
    """Complete `scale`, which is given for the fluxes, so that the other rows have size one too, and apply it."""
    n = len(size) or dofs.shape[1]
    own = np.empty(n)
    for cell in range(len(matrices)):
        for i in range(fluxes):
            own[i] = scale[uintp(dofs[cell, i])]
        for i in range(fluxes, n):
            coupling = reaction = 0.0
            for j in range(fluxes):
                coupling = max(coupling, abs(matrices[cell, packed_at(i, j)]) * own[j])
            for j in range(fluxes, n):
                reaction = max(reaction, abs(matrices[cell, packed_at(i, j)]))
            largest = max(coupling, np.sqrt(reaction))
            own[i] = scale[uintp(dofs[cell, i])] = 1 / largest if largest > 0 else 1.0
        at = uintp(0)
        for i in range(uintp(n)):
            for j in range(i + uintp(1)):
                matrices[cell, at + j] *= own[i] * own[j]
            at += i + uintp(1)
