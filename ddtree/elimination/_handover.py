"""Elimination of the bottom of the tree, with what remains left to a distributed sparse solver."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ddtree._arrays import grouped, offsets, ranges, unpacked
from ddtree.elimination._junctions import Junctions
from ddtree.elimination._stage import Stage
from ddtree.elimination._sweeps import Elimination, round_numbers
from ddtree.system._blocks import Condensed
from ddtree.system._cell_block import CellBlock, OnFacets
from ddtree.system._flat import FlatSystem
from ddtree.system._ownership import exchange

# From this rank's rows of a symmetric matrix, and of a vector that it nearly annihilates, to a solver for it.
type Backend = Callable[[sparse.csr_array, np.ndarray | None], Callable[[np.ndarray], np.ndarray]]


class _Term(NamedTuple):
    """A Schur block, on some slots of the top and on variables of its own."""

    slots: np.ndarray
    on_slots: np.ndarray  # which of its rows those are
    extra: np.ndarray  # the other rows
    first: int  # where they start among this rank's variables
    units: np.ndarray  # a column; a slot's value times this is that of the term's variable
    coupling: sparse.csr_array  # its rows `on_slots`


class Handover(Elimination):
    """Each rank eliminates the subtrees that it owns whole, or with `to_cells` nothing but the cells of subdomains.

    The remaining matrix is on the free unknowns of the top, and on the terms' own variables. The top's vectors, which
    are as long as the interfaces, are the same on all ranks; its Schur blocks stay where they were made.
    """

    def __init__(self, flat: FlatSystem, backend: Backend, to_cells: bool, previous: "Handover | None" = None) -> None:
        self._backend, self._to_cells = backend, to_cells
        super().__init__(flat, previous)

    def doubt(self, below: float = 0.0) -> str | None:
        return "the top of the tree"  # its pivots are out of sight

    def _storage_need(self) -> float:
        return 0.0 if self._to_cells else sum(block._storage_need() for block in self._blocks.values())

    def _condense(self, vertex: int) -> Condensed:
        block = self._blocks[vertex]
        on_facets = (
            block.on_facets(self._flat.coupling(vertex)) if self._to_cells and isinstance(block, CellBlock) else None
        )
        return on_facets or super()._condense(vertex)

    def _factor_fronts(self, previous: list[Stage | None] | None) -> None:
        ownership, tree = self._flat.ownership, self._flat.ownership.tree
        is_top = (round_numbers(tree, ownership.owner) > 0) | (tree.parent < 0) | self._to_cells
        bottom = tree.postorder[((ownership.owner == ownership.comm.rank) & ~is_top)[tree.postorder]]
        subtrees = self._add_stage(bottom, {}, previous[0] if previous else None)
        self._top_blocks, self._arcs = [vertex for vertex in self._condensed if is_top[vertex]], list(subtrees)

        # Each Schur block, with its multipliers, whether they come first, and their units.
        blocks = []
        for vertex in self._top_blocks:
            condensed, y = self._condensed[vertex], ownership.y_indices(tree.arcs_at(vertex))
            is_cells = isinstance(condensed, OnFacets)
            matrix = condensed.matrix() if isinstance(condensed, OnFacets) else unpacked(condensed.packed_schur)
            blocks.append((sparse.csr_array(matrix), y, not is_cells, np.ones(len(y))))
        for arc in self._arcs:
            y = ownership.y_start[arc] + subtrees[arc].rows
            blocks.append((sparse.csr_array(unpacked(subtrees.pop(arc).packed)), y, False, 1 / self._scale[y]))
        rows, near_null = self._assemble(self._gather_top(is_top), blocks)
        self._solve_top = self._backend(rows, near_null)

    def _gather_top(self, is_top: np.ndarray) -> sparse.csr_array:
        """Number the slots of the top, find its junctions, and return this rank's share of its sparse entries."""
        ownership, tree, comm = self._flat.ownership, self._flat.ownership.tree, self._flat.ownership.comm
        vertices = np.flatnonzero(is_top & ~ownership.anywhere(tree.vertex_count, np.array(list(self._blocks), int)))
        arcs = np.flatnonzero(is_top[tree.tails])
        sizes = np.concatenate([ownership.sizes[vertices], ownership.rows[arcs]])
        starts = np.concatenate([ownership.x_start[vertices], ownership.y_start[arcs]])
        self._owner = np.repeat(np.concatenate([ownership.owner[vertices], ownership.owner[tree.tails[arcs]]]), sizes)
        vertex = np.repeat(np.concatenate([vertices, np.full(len(arcs), -1)]), sizes)
        arc = np.repeat(np.concatenate([np.full(len(vertices), -1), arcs]), sizes)

        slots, local = np.flatnonzero(np.repeat(starts >= 0, sizes)), ranges(starts[starts >= 0], sizes[starts >= 0])
        self._local, self._slot_of_local = np.sort(local), slots[np.argsort(local)]
        is_owned = self._owner[slots] == comm.rank
        self._own_slots, self._own = slots[is_owned], local[is_owned]
        own = self._flat.K[local][:, local].tocoo()
        own = sparse.csr_array((own.data, (slots[own.row], slots[own.col])), shape=(len(vertex),) * 2)
        self._junctions = Junctions(comm.allreduce(own), tree, vertex, arc)
        self._top_scale = self._shared(self._scale[: ownership.owned_count, None])[:, 0]
        return own

    def _assemble(self, K: sparse.csr_array, blocks: list[tuple]) -> tuple[sparse.csr_array, np.ndarray | None]:
        comm, junctions = self._flat.ownership.comm, self._junctions
        order, self._free_start = grouped(self._owner[junctions.free], comm.size)
        junctions.number(junctions.free[order], self._top_scale)
        own_count = int(np.diff(self._free_start)[comm.rank])
        firsts = own_count + offsets([matrix.shape[0] - len(y) for matrix, y, _, _ in blocks])
        start = offsets(comm.allgather(firsts[-1]))
        # A rank's variables are the free unknowns that it owns, and then those of its terms.
        row_of_free = ranges(start[:-1], np.diff(self._free_start)).astype(np.int32)

        reduced = (junctions.Z.T @ -K @ junctions.Z).tocoo()
        entries = [(reduced.data, row_of_free[reduced.row], row_of_free[reduced.col])]
        self._terms: list[_Term] = []
        for (matrix, y, y_first, units), first in zip(blocks, firsts, strict=False):
            slots, count = self._slot_of_local[np.searchsorted(self._local, y)], matrix.shape[0]
            on_slots, extra = np.split(np.roll(np.arange(count), 0 if y_first else len(y)), [len(y)])
            self._terms.append(_Term(slots, on_slots, extra, first, units[:, None], matrix[on_slots]))
            row, weight = np.empty(count, np.int32), np.ones(count)
            row[extra], row[on_slots] = (
                start[comm.rank] + first + np.arange(len(extra)),
                row_of_free[junctions.variables[slots]],
            )
            weight[on_slots] = units * junctions.weights[slots]
            i = np.repeat(np.arange(count, dtype=np.int32), np.diff(matrix.indptr))
            entries.append((matrix.data * weight[i] * weight[matrix.indices], row[i], row[matrix.indices]))
        blocks.clear()

        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        owner = np.searchsorted(start, rows, side="right") - 1 if comm.size > 1 else None
        parts = [slice(None)] if owner is None else [owner == rank for rank in range(comm.size)]
        arrived = exchange(comm, [(values[part], rows[part], columns[part]) for part in parts])
        values, rows, columns = arrived[0] if comm.size == 1 else map(np.concatenate, zip(*arrived, strict=True))
        matrix = sparse.csr_array((values, (rows - np.int32(start[comm.rank]), columns)), shape=(firsts[-1], start[-1]))
        return matrix, self._near_null(int(firsts[-1]))

    def _near_null(self, count: int) -> np.ndarray | None:
        """The multipliers of a constant potential, if there are cells."""
        comm = self._flat.ownership.comm
        vector, on_top = np.zeros(count), np.zeros((len(self._owner), 2))
        for vertex, term in zip(self._top_blocks, self._terms, strict=False):
            if isinstance(condensed := self._condensed[vertex], OnFacets):
                constant = condensed.constant()
                vector[term.first :][: len(term.extra)] = constant[term.extra]
                on_top[term.slots] += np.column_stack([constant[term.on_slots], np.ones(len(term.slots))])
        Z, on_top = self._junctions.Z, comm.allreduce(on_top)
        means = (Z.T @ on_top[:, 0]) / np.maximum(Z.power(2).T @ on_top[:, 1], np.finfo(float).tiny)
        own = means[self._free_start[comm.rank] : self._free_start[comm.rank + 1]]
        vector[: len(own)] = own
        return vector if any(comm.allgather(vector.any())) else None

    def _solve_fronts(self, b: np.ndarray, z: np.ndarray, at_blocks: dict[int, np.ndarray]) -> None:
        comm, stage, junctions = self._flat.ownership.comm, self._stages[0], self._junctions
        at_arcs, state = stage.up(b, at_blocks, {}) if stage else ({}, ())
        given = [at_blocks[vertex] for vertex in self._top_blocks] + [at_arcs[arc] for arc in self._arcs]
        rhs = self._shared(b) - self._summed([g[term.on_slots] for term, g in zip(self._terms, given, strict=True)], b)
        own = [np.zeros((len(term.extra), b.shape[1])) for term in self._terms]  # the solution on the terms' variables

        def on_terms(top: np.ndarray) -> list[np.ndarray]:
            values = [np.empty((term.coupling.shape[1], b.shape[1])) for term in self._terms]
            for term, value, extra in zip(self._terms, values, own, strict=True):
                value[term.on_slots], value[term.extra] = term.units * top[term.slots], extra
            return values

        def times_terms(top: np.ndarray) -> np.ndarray:
            return self._summed([term.coupling @ v for term, v in zip(self._terms, on_terms(top), strict=True)], b)

        w, particular = junctions.reduce(rhs, times_terms)
        shift = particular + np.zeros_like(rhs)
        pieces = [w[self._free_start[comm.rank] : self._free_start[comm.rank + 1]]]
        for term, g in zip(self._terms, given, strict=True):
            pieces.append((g - term.coupling.T @ (term.units * shift[term.slots]))[term.extra])
        free, *own = np.split(self._solve_top(np.vstack(pieces)), offsets(list(map(len, pieces)))[1:-1])

        top = junctions.recover(rhs, times_terms, np.vstack(comm.allgather(free)), particular)
        z[self._own] = top[self._own_slots]
        values = on_terms(top)
        if stage:
            stage.down(state, dict(zip(self._arcs, values[len(self._top_blocks) :], strict=True)), z, at_blocks)
        at_blocks.update(zip(self._top_blocks, values, strict=False))

    def _shared(self, owned: np.ndarray) -> np.ndarray:
        """The top's part of a vector, on every rank."""
        top = np.zeros((len(self._owner), owned.shape[1]))
        top[self._own_slots] = owned[self._own]
        return self._flat.ownership.comm.allreduce(top)

    def _summed(self, on_slots: list[np.ndarray], like: np.ndarray) -> np.ndarray:
        top = np.zeros((len(self._owner), like.shape[1]))
        for term, values in zip(self._terms, on_slots, strict=True):
            top[term.slots] += term.units * values
        return self._flat.ownership.comm.allreduce(top)
