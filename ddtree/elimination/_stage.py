"""The elimination of a part of the tree that one rank can do without waiting for another."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ddtree._arrays import grouped, offsets
from ddtree._errors import SingularSystemError
from ddtree.kernels import _aliases, _multifrontal, _structure, _substitution
from ddtree.kernels._sparse import csr_arrays
from ddtree.kernels._structure import Elements, Rows
from ddtree.system._flat import FlatSystem


class SchurBlock(NamedTuple):
    """A dense term C inv(B) C' that a block, or a subtree of an earlier stage, takes from the multipliers' matrix."""

    vertex: int  # whose front receives it
    packed: np.ndarray
    multipliers: np.ndarray  # their places in the rank's vectors
    extra: np.ndarray  # the scale of further variables that only this term touches
    from_subtree: bool  # then it is already equilibrated, and its extra variables, the delayed ones, come first


class Stage:
    """The multifrontal factorisation of a forest of owned vertices, with one front for each.

    A front eliminates the unknowns of its block, if that is dense or small, and the multipliers that meet there. What
    remains at each root of the forest is the Schur block of its subtree on the arc that enters it. The matrix is
    negated, so that Schur blocks add up with the paper's sign.

    Vectors of a stage are indexed by slots: the unknowns in `self.unknowns`, then the terms' extra variables.
    """

    def __init__(
        self,
        flat: FlatSystem,
        vertices: np.ndarray,
        condensed: np.ndarray,
        terms: list[SchurBlock],
        previous: "Stage | None" = None,
    ) -> None:
        """`vertices` are in post-order, and `condensed` marks those whose blocks are among the `terms`."""
        ownership = flat.ownership
        tree = ownership.tree
        self._terms = terms
        self.factors: _multifrontal.Factors
        node_of = np.full(tree.vertex_count + 1, -1)  # the last entry stands for the root's parent
        node_of[vertices] = np.arange(len(vertices))
        parent = node_of[tree.parent[vertices]]
        in_arcs = tree.in_arc[vertices[parent < 0]]
        in_arcs, out_arcs = in_arcs[in_arcs >= 0], ownership.arcs[node_of[tree.tails[ownership.arcs]] >= 0]

        explicit = np.sort(vertices[~condensed])
        arcs = np.concatenate([out_arcs, in_arcs])
        arcs = arcs[np.argsort(ownership.y_start[arcs], kind="stable")]
        self.unknowns = np.concatenate([ownership.x_indices(explicit), ownership.y_indices(arcs)])
        x_count = int(ownership.sizes[explicit].sum())
        extras = [len(term.extra) for term in terms]
        self._scale = np.concatenate([flat.scale[self.unknowns], *(term.extra for term in terms)])
        self.slot_count = len(self._scale)
        self.term_slots = self._slots_of(terms, offsets(extras) + len(self.unknowns))

        self._K = _submatrix(flat.K, self.unknowns, self.slot_count)
        slot_vertex, slot_arc = np.full((2, self.slot_count), -1)
        slot_vertex[:x_count] = np.repeat(explicit, ownership.sizes[explicit])
        slot_arc[x_count : len(self.unknowns)] = y_arc = np.repeat(arcs, ownership.rows[arcs])
        pairs = np.flatnonzero(np.diff(self._K.indptr[: x_count + 1]) == 2)
        pairs = pairs[np.argsort(node_of[slot_vertex[pairs]], kind="stable")]
        self._aliases = _aliases.find_aliases(*csr_arrays(self._K), pairs, slot_vertex, slot_arc, tree.tails)

        # A multiplier whose tail keeps its x couples to its siblings only through that x. It can go with its head,
        # which keeps the front of a vertex with many children small.
        keeps_x = np.zeros(tree.vertex_count, bool)
        keeps_x[explicit] = ownership.sizes[explicit] > 0
        keeps_x[slot_vertex[self._aliases.x]] = False
        tail_node, head_node = node_of[tree.tails[y_arc]], node_of[tree.heads[y_arc]]
        y_node = np.where((tail_node < 0) | (keeps_x[tree.tails[y_arc]] & (head_node >= 0)), head_node, tail_node)
        extra_node = np.repeat(node_of[[term.vertex for term in terms]], extras)
        slot_node = np.concatenate([node_of[slot_vertex[:x_count]], y_node, extra_node])
        self.is_border = np.zeros(self.slot_count, bool)
        self.is_border[x_count : len(self.unknowns)] = tail_node < 0

        own_start, elements, rows = self._number_variables(slot_node, len(vertices), node_of)
        if previous is not None and previous._has_pattern_of(self):
            structure = previous.factors.structure
        else:
            structure = _structure.analyse(parent, own_start, len(self._slot_of), elements, rows)
        try:
            self.factors, remainders = _multifrontal.factor(structure, elements, rows, may_delay=True)
        except _multifrontal.ZeroColumnError as error:
            raise singular_at(self.name_of(flat, error.args[0])) from None
        self._remainders = {int(tree.in_arc[vertices[node]]): left for node, left in remainders.items()}

    @property
    def alias_count(self) -> int:
        """Each stands for a 2x2 pivot with one eigenvalue of either sign."""
        return len(self._aliases.x)

    def take_schur_blocks(self) -> dict[int, tuple[np.ndarray, int]]:
        """For each arc that enters the stage: its subtree's packed Schur block, and the number of delayed variables."""
        blocks = {arc: (left.packed, left.delayed) for arc, left in self._remainders.items()}
        self._remainders = {arc: left._replace(packed=np.empty(0)) for arc, left in self._remainders.items()}
        return blocks

    def up(self, rhs: np.ndarray) -> tuple[dict[int, np.ndarray], tuple]:
        """The subtrees' condensed right-hand sides, to be subtracted at their arcs, and the state for `down`."""
        particular, reduced = None, rhs
        if rhs[self._aliases.x].any():
            particular = _aliases.particular_solution(self._aliases, rhs)
            reduced = rhs - self._K @ particular + _aliases.multiply_elements(self._slot_elements, particular)
        w = -(self._expansion.T @ reduced)
        _substitution.forward(self.factors, w)
        return {arc: w[left.variables] for arc, left in self._remainders.items()}, (rhs, particular, w)

    def down(self, state: tuple, entering: Mapping[int, np.ndarray]) -> np.ndarray:
        """The solution on all slots, given the equilibrated solution on the variables of each Schur block."""
        rhs, particular, w = state
        for arc, left in self._remainders.items():
            w[left.variables] = entering[arc]
        _substitution.backward(self.factors, w)
        z = self._expansion @ w
        if particular is not None:
            z += particular
        if len(self._aliases.x):
            rhs = rhs + _aliases.multiply_elements(self._slot_elements, z)
            _aliases.recover_unknowns(self._aliases, *csr_arrays(self._K), rhs, z)
        return z

    def units(self, term: int) -> np.ndarray:
        """What turns a term's slots into its own variables, as a column."""
        slots = self.term_slots[term]
        return (1 / self._scale[slots] if self._terms[term].from_subtree else np.ones(len(slots)))[:, None]

    def name_of(self, flat: FlatSystem, variable: int) -> str:
        slot = self._slot_of[variable]
        if slot < len(self.unknowns):
            return flat.ownership.name_of(self.unknowns[slot])
        return next(
            f"vertex {t.vertex}" for t, slots in zip(self._terms, self.term_slots, strict=True) if slot in slots
        )

    def _slots_of(self, terms: list[SchurBlock], extra_start: np.ndarray) -> list[np.ndarray]:
        slots = []
        for term, start in zip(terms, extra_start, strict=False):
            parts = np.searchsorted(self.unknowns, term.multipliers), np.arange(start, start + len(term.extra))
            slots.append(np.concatenate(parts[::-1] if term.from_subtree else parts))
        return slots

    def _number_variables(
        self, slot_node: np.ndarray, nodes: int, node_of: np.ndarray
    ) -> tuple[np.ndarray, Elements, Rows]:
        """Number the free slots node by node, the borders last, and express the matrix in those variables."""
        is_free = np.ones(self.slot_count, bool)
        is_free[self._aliases.x] = is_free[self._aliases.a] = False
        free = np.flatnonzero(is_free)
        order, start = grouped(np.where(self.is_border, nodes, slot_node)[free], nodes + 1)
        self._slot_of = free[order]
        self._variables, weights = np.full(self.slot_count, -1, np.int32), self._scale.copy()
        self._variables[self._slot_of] = np.arange(len(free))
        _aliases.follow_aliases(self._aliases, self._variables, weights)
        present = np.flatnonzero(self._variables >= 0)
        indptr = offsets(self._variables >= 0)
        self._expansion = sparse.csr_array(
            (weights[present], self._variables[present], indptr), (len(is_free), len(free))
        )

        listed = present[~self.is_border[present]]
        order, first = grouped(slot_node[self._slot_of[self._variables[listed]]], nodes)
        indptr, indices, data = csr_arrays(self._K)
        rows = Rows(first, listed[order], indptr, indices, -data, self._variables, weights)

        order, first = grouped(node_of[[term.vertex for term in self._terms]], nodes)
        slots = np.concatenate([np.empty(0, np.int32), *(self.term_slots[t] for t in order)]).astype(np.int32)
        units = np.concatenate([np.empty(0), *(self.units(t)[:, 0] for t in order)])
        addresses = np.array([self._terms[t].packed.ctypes.data for t in order], np.int64)
        self._slot_elements = Elements(
            first, offsets([len(self.term_slots[t]) for t in order]), slots, units, addresses
        )
        elements = self._slot_elements._replace(variables=self._variables[slots], weights=units * weights[slots])
        return start[:-1], elements, rows

    def _has_pattern_of(self, other: "Stage") -> bool:
        def pattern(stage: Stage) -> tuple[np.ndarray, ...]:
            return stage.unknowns, stage._variables, stage._K.indptr, stage._K.indices, *stage._slot_elements[:3]

        return all(map(np.array_equal, pattern(self), pattern(other)))


def singular_at(place: str) -> SingularSystemError:
    return SingularSystemError(
        f"the system is singular to working precision, as first seen at {place}; "
        "look for a freedom that nothing fixes, or for dependent constraints"
    )


def _submatrix(K: sparse.csr_array, unknowns: np.ndarray, order: int) -> sparse.csr_array:
    """The rows and columns of some unknowns, followed by empty ones up to `order`."""
    part = K if len(unknowns) == K.shape[0] else K[unknowns][:, unknowns]
    indptr, indices, data = csr_arrays(part)
    return sparse.csr_array((data, indices, np.pad(indptr, (0, order - len(unknowns)), mode="edge")), (order, order))
