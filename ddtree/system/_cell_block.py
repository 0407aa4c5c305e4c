"""The block solver of a subdomain: hybridisation, then nested dissection of its cells."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ddtree._arrays import unpacked
from ddtree._errors import SingularSystemError
from ddtree.kernels import _bisection, _cells, _facets, _multifrontal, _structure, _substitution
from ddtree.kernels._jit import unrolled
from ddtree.kernels._pivots import Pivots, pivots_of
from ddtree.system._blocks import BlockSolver, Condensed

_CELLS_PER_FRONT = 12
_CAREFUL_CUTS_FROM = {2: 10_000, 3: 100}  # cells; by dimension, since cuts weigh more in 3D


@dataclass(frozen=True, eq=False)
class CellLayout:
    """How the cells of a subdomain hang together. Blocks with different values can share one."""

    midpoints: np.ndarray  # (cells, d)
    other: np.ndarray  # (cells, facets) the flat position of the same facet in its other cell, or -1
    per_facet: int  # unknowns on a facet
    unknowns: np.ndarray  # (cells, n)
    unknown_count: int
    interface: np.ndarray  # the flat positions in `other` of the facets that another subdomain shares
    interface_signs: np.ndarray  # for each of those; the other subdomain has the opposite one

    @property
    def interface_slots(self) -> tuple[np.ndarray, np.ndarray]:
        """The cell and the row in it of each unknown on the interface."""
        cell, facet = np.divmod(self.interface, self.other.shape[1])
        return np.repeat(cell, self.per_facet), (facet[:, None] * self.per_facet + np.arange(self.per_facet)).ravel()

    @cached_property
    def analysis(self) -> "_Analysis":
        neighbours = self.other // self.other.shape[1]
        careful_from = _CAREFUL_CUTS_FROM[self.midpoints.shape[1]]
        bisection = _bisection.bisect(self.midpoints, neighbours, _CELLS_PER_FRONT, careful_from)
        own_start, hybrid = self.torn(bisection, neighbours)
        elements = _elements(bisection.first, hybrid, np.empty((0, 0)))
        no_rows = _structure.no_rows(len(bisection.parent))
        structure = _structure.analyse(
            bisection.parent, own_start, hybrid.inner_count + len(self.interface) * self.per_facet, elements, no_rows
        )
        return _Analysis(bisection, hybrid, structure)

    def torn(self, bisection: _bisection.Bisection, neighbours: np.ndarray) -> tuple[np.ndarray, _cells.Hybrid]:
        """The start of each node's multipliers, and the cells in the order of the bisection."""
        own_start, multipliers, signs, place = _bisection.number_multipliers(
            bisection, neighbours, self.other, self.per_facet
        )
        inner_count, (cell, row) = int(own_start[-1]), self.interface_slots
        multipliers[place[cell], row] = inner_count + np.arange(len(cell))
        signs[place[cell], row] = -np.repeat(self.interface_signs, self.per_facet)  # the system has -C_in
        return own_start, _cells.Hybrid(self.unknowns.take(bisection.order, axis=0), multipliers, signs, inner_count)


class _Analysis(NamedTuple):
    bisection: _bisection.Bisection
    hybrid: _cells.Hybrid
    structure: _structure.Structure


class _Factors(NamedTuple):
    inverses: np.ndarray  # of the cell matrices, in the order of the bisection
    fronts: _multifrontal.Factors
    packed_schur: np.ndarray  # on the interface
    pivots: Pivots


class CellBlock(BlockSolver):
    """A sum of equilibrated cell matrices, each invertible, that overlap only on facets.

    From outside it is the conforming matrix of the subdomain. Inside, every shared unknown is torn and every cell is
    condensed onto the multipliers of its facets. One multifrontal pass over those leaves the Schur block of the
    interface, without a single solve.
    """

    _thread_safe = True

    def __init__(self, layout: CellLayout, matrices: np.ndarray, unit_potential: np.ndarray) -> None:
        """`unit_potential` (cells, rows) holds the last unknowns of each cell where every L2 field is one."""
        self._layout, self._matrices, self._unit_potential = layout, matrices, unit_potential
        self.shape, self._size = (layout.unknown_count,) * 2, unrolled(layout.unknowns.shape[1])

    def apply(self, x: np.ndarray) -> np.ndarray:
        return _cells.apply_cells(self._matrices, self._layout.unknowns, _as_columns(x), self._size).reshape(x.shape)

    def solve(self, h: np.ndarray) -> np.ndarray:
        g, state = self._reduce(_as_columns(h))
        return self._recover(state, np.zeros_like(g)).reshape(h.shape)

    def schur(self, C: sparse.csr_array) -> np.ndarray:
        C, interface = sparse.csr_array(C), self._interface_coupling
        on_interface = C @ interface.T
        if (on_interface @ interface != C).nnz:
            return super().schur(C)
        return on_interface @ (on_interface @ unpacked(self._factors.packed_schur)).T

    def matrix(self) -> sparse.csr_array:
        rows, columns = np.broadcast_arrays(self._layout.unknowns[:, :, None], self._layout.unknowns[:, None, :])
        matrix = sparse.csr_array((unpacked(self._matrices).ravel(), (rows.ravel(), columns.ravel())), self.shape)
        matrix.eliminate_zeros()
        return matrix

    @property
    def inertia(self) -> tuple[int, int, int]:
        # The torn system has the cells' pivots and the negated fronts'. Each tear added one of either sign.
        negative = int((np.linalg.eigvalsh(unpacked(self._matrices)) < 0).sum()) - self._factors.pivots.negative
        return self.shape[0] - negative, negative, 0

    def refactor(self, block: BlockSolver) -> BlockSolver:
        if isinstance(block, CellBlock) and "_factors" not in vars(block):
            old, new = self._layout, block._layout
            same = (
                np.array_equal(getattr(old, a), getattr(new, a)) for a in ("unknowns", "interface", "interface_signs")
            )
            if old is not new and all(same):
                block._layout = old
        return block

    def on_facets(self, C: sparse.csr_array) -> "OnFacets | None":
        """The block condensed only as far as the multipliers of its facets, if C is its interface."""
        if not self._is_interface(C):
            return None
        cells = len(self._matrices)
        whole = _bisection.Bisection(np.arange(cells, dtype=np.int32), np.array([-1]), np.array([0, cells]))
        hybrid = self._layout.torn(whole, self._layout.other // self._layout.other.shape[1])[1]
        return OnFacets(self, C, hybrid, self._inverses(whole.order))

    def _is_interface(self, C: sparse.csr_array) -> bool:
        return C.shape == self._interface_coupling.shape and not (self._interface_coupling != C).nnz

    def _inverses(self, order: np.ndarray) -> np.ndarray:
        inverses = np.empty_like(self._matrices)
        if not _cells.invert_cells(self._matrices, order, self._layout.unknowns.shape[1], inverses, self._size):
            raise SingularSystemError("the matrix of a cell is singular")
        return inverses

    def _storage_need(self) -> float:
        if "_factors" in vars(self):
            return 0.0
        entries = _multifrontal.storage_need(self._layout.analysis.structure)[0]
        return entries + self._matrices.size + self._interface_coupling.shape[0] ** 2 / 2

    def _row_sizes(self) -> float:
        return 1.0

    def _condense(self, C: sparse.csr_array) -> Condensed:
        schur = self._factors.packed_schur
        condensed = _OnInterface(self, C, schur) if self._is_interface(C) else super()._condense(C)
        condensed.doubtful = not self._factors.pivots.smallest > 1e-9 * self._factors.pivots.largest
        return condensed

    @cached_property
    def _interface_coupling(self) -> sparse.csr_array:
        """-C_in, as tearing makes it."""
        layout = self._layout
        unknowns = layout.unknowns[layout.interface_slots]
        signs = -np.repeat(layout.interface_signs, layout.per_facet).astype(float)
        return sparse.csr_array((signs, unknowns, np.arange(len(signs) + 1)), (len(signs), self.shape[0]))

    @cached_property
    def _factors(self) -> _Factors:
        bisection, hybrid, structure = self._layout.analysis
        inverses = self._inverses(bisection.order)
        elements, no_rows = _elements(bisection.first, hybrid, inverses), _structure.no_rows(len(bisection.parent))
        try:
            # Every node of the dissection is a Dirichlet problem in its own right, so no pivot has to wait.
            fronts, remainders = _multifrontal.factor(structure, elements, no_rows, may_delay=False)
        except _multifrontal.ZeroColumnError:
            raise SingularSystemError("the matrix of a subdomain is singular") from None
        packed_schur = remainders.popitem()[1].packed if remainders else np.empty(0)
        return _Factors(inverses, fronts, packed_schur, pivots_of(fronts))

    def _reduce(self, h: np.ndarray) -> tuple[np.ndarray, Any]:
        _, hybrid, structure = self._layout.analysis
        g = np.zeros((structure.variable_count, h.shape[1]))
        _cells.condense_cells(self._factors.inverses, hybrid, h, g, self._size)
        _substitution.forward(self._factors.fronts, g)
        return g[hybrid.inner_count :], (h, g)

    def _recover(self, state: Any, y: np.ndarray) -> np.ndarray:
        hybrid, (h, g) = self._layout.analysis.hybrid, state
        g[hybrid.inner_count :] = y
        _substitution.backward(self._factors.fronts, g)
        return _cells.recover_cells(self._factors.inverses, hybrid, h, g, self._size)


class _OnInterface(Condensed):
    """With the interface as its coupling, the two steps are the two halves of one solve."""

    block: CellBlock

    def reduce(self, h: np.ndarray) -> tuple[np.ndarray, Any]:
        return self.block._reduce(_as_columns(h))

    def recover(self, state: Any, y: np.ndarray) -> np.ndarray:
        return self.block._recover(state, y)

    def is_stable(self, scale: np.ndarray) -> bool:
        """In a definite matrix, small pivots come from contrast. In another they may be a resonance of a few cells."""
        return not self.doubtful or self.block._factors.pivots.negative == 0


class OnFacets(Condensed):
    """Only the cells eliminated. The Schur block is sparse, on the inner multipliers and then the interface's."""

    block: CellBlock

    def __init__(self, block: CellBlock, C: sparse.csr_array, hybrid: _cells.Hybrid, inverses: np.ndarray) -> None:
        super().__init__(block, C, np.empty(0))
        self._hybrid, self._inverses, self._count = hybrid, inverses, hybrid.inner_count + C.shape[0]

    def matrix(self) -> sparse.csr_array:
        indptr, indices, data = _facets.facet_matrix(self._inverses, self._hybrid, self._count)
        return sparse.csr_array((data, indices, indptr), shape=(self._count,) * 2)

    def constant(self) -> np.ndarray:
        """The multipliers that go with a potential of one and no flux."""
        return _facets.potential_traces(self.block._matrices, self._hybrid, self.block._unit_potential, self._count)

    def reduce(self, h: np.ndarray) -> tuple[np.ndarray, Any]:
        h, g = _as_columns(h), np.zeros((self._count, h.shape[1]))
        _cells.condense_cells(self._inverses, self._hybrid, h, g, self.block._size)
        return g, h

    def recover(self, state: Any, y: np.ndarray) -> np.ndarray:
        return _cells.recover_cells(self._inverses, self._hybrid, state, y, self.block._size)


def _elements(first: np.ndarray, hybrid: _cells.Hybrid, inverses: np.ndarray) -> _structure.Elements:
    """A cell's matrix on its multipliers is the leading part of its inverse, which is a prefix of the packed form."""
    cells, size = hybrid.multipliers.shape
    address = inverses.ctypes.data + inverses.strides[0] * np.arange(len(inverses))
    start = np.arange(0, (cells + 1) * size, size)
    return _structure.Elements(first, start, hybrid.multipliers.ravel(), hybrid.signs.ravel().astype(float), address)


def _as_columns(vector: np.ndarray) -> np.ndarray:
    return np.require(vector, float, ["C", "W"]).reshape(len(vector), -1)
