"""Pieces of a mesh that no Dirichlet condition touches, where u is known only up to a constant.

They are found by connectivity, because rounding lets a singular matrix pass a factorisation.
"""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ddtree._errors import InputError
from ddtree.meshing._topology import cells_of, facets_of_cells, owned_cell_count, values_across
from ddtree.pde._forms import compile_form

_BALANCE = 1e-6  # of the data's total size; below it, an imbalance is taken for an error of quadrature


def floating_pieces(mesh: Mesh, anchored_facets: np.ndarray) -> tuple[np.ndarray, int]:
    """For each owned cell the number of its floating piece, or -1, and the number of those pieces. Collective."""
    comm, count = mesh.comm, owned_cell_count(mesh)
    first = mesh.topology.index_map(mesh.topology.dim).local_range[0]
    neighbour = values_across(mesh, first + np.arange(count)) - first
    is_local = (neighbour >= 0) & (neighbour < count)
    local_count, local = _components(count, np.nonzero(is_local)[0], neighbour[is_local])

    # Each rank's components are then joined through the facets between ranks.
    counts = comm.allgather(local_count)
    component = sum(counts[: comm.rank]) + local.astype(np.int64)
    links = np.empty((0, 2), int)
    if comm.size > 1:
        across = values_across(mesh, component)
        cell, facet = np.nonzero((across >= 0) & ~is_local)
        links = np.concatenate(
            comm.allgather(np.unique(np.column_stack([component[cell], across[cell, facet]]), axis=0))
        )
    piece_count, piece_of = _components(sum(counts), *links.T)
    piece = piece_of[component]
    anchors = np.bincount(piece[np.nonzero(anchored_facets[facets_of_cells(mesh)])[0]], minlength=piece_count)
    floats = comm.allreduce(anchors) == 0
    return np.where(floats, np.cumsum(floats) - 1, -1)[piece], int(floats.sum())


def _components(count: int, tails: np.ndarray, heads: np.ndarray) -> tuple[int, np.ndarray]:
    return connected_components(sparse.csr_array((np.ones(len(tails)), (tails, heads)), (count, count)), directed=False)


class Floating:
    """Makes the floating pieces solvable: checks their balance, pins an unknown in each, and gives u mean zero."""

    def __init__(self, mesh: Mesh, piece: np.ndarray, count: int) -> None:
        self._mesh, self._count = mesh, count
        self._cells = np.flatnonzero(piece >= 0)
        self._piece = piece[self._cells]
        constants = fem.functionspace(mesh, ("DG", 0))
        self._dofs = constants.dofmap.list[self._cells, 0]
        self.test = ufl.TestFunction(constants)
        self.excess = fem.Function(constants)  # what the source has too much, spread evenly over each piece
        self._volume = compile_form(self.test * ufl.dx, mesh)

        geometry = cells_of(mesh)
        index = geometry.original[self._cells]
        lowest = np.full(count, np.iinfo(np.int64).max)
        np.minimum.at(lowest, self._piece, index)
        is_pinned = index == np.min(mesh.comm.allgather(lowest), axis=0)[self._piece]
        self.pinned_cells = self._cells[is_pinned]
        self._landmarks = np.zeros((count, mesh.geometry.dim))
        self._landmarks[self._piece[is_pinned]] = geometry.midpoints[self.pinned_cells]
        self._landmarks = mesh.comm.allreduce(self._landmarks)

    def balance(self, source: fem.Form, inflow: fem.Form, assembled_source: fem.Form) -> None:
        """Raise unless the first two forms in `test` cancel on each piece. `excess` is what the third leaves over."""
        produced, entering = (fem.assemble_vector(form).array[self._dofs] for form in (source, inflow))
        sources, inflows = self._sums(produced), self._sums(entering)
        total, size = sources + inflows, self._sums(np.abs(produced) + np.abs(entering))
        for piece in np.flatnonzero(~(np.abs(total) <= _BALANCE * size))[:1]:
            place = ", ".join(f"{value:.4g}" for value in self._landmarks[piece])
            raise InputError(
                f"the piece of the mesh around ({place}) has only Neumann conditions, and its data do not balance: the "
                f"source integrates to {sources[piece]:.6g} and sigma.n to {inflows[piece]:.6g}, "
                f"an imbalance of {total[piece]:.6g}; make their sum zero, or add a Dirichlet condition"
            )
        left_over = self._integrals(assembled_source) + inflows
        self.excess.x.array[self._dofs] = (left_over / self._integrals(self._volume))[self._piece]

    def subtract_means(self, u: Any) -> np.ndarray:
        """Returns what each cell lost. `u` is in a Lagrange space, where a constant has equal coefficients."""
        means = self._integrals(compile_form(u * self.test * ufl.dx, self._mesh)) / self._integrals(self._volume)
        lost = np.zeros(owned_cell_count(self._mesh))
        lost[self._cells] = means[self._piece]
        u.x.array[u.function_space.dofmap.list[: len(lost)]] -= lost[:, None]
        u.x.scatter_forward()
        return lost

    def _integrals(self, form: fem.Form) -> np.ndarray:
        return self._sums(fem.assemble_vector(form).array[self._dofs])

    def _sums(self, values: np.ndarray) -> np.ndarray:
        return self._mesh.comm.allreduce(np.bincount(self._piece, values, self._count))
