"""Block elimination of a whole tree system, in one sweep up and one sweep down."""

from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np

from ddtree._arrays import grouped
from ddtree._mpi import collective
from ddtree._threads import blas_threads, map_in_threads
from ddtree.elimination._condensation import condense
from ddtree.elimination._stage import SchurBlock, Stage
from ddtree.kernels._multifrontal import Pivots, pivots_of
from ddtree.system._blocks import BlockSolver, Condensed
from ddtree.system._flat import FlatSystem
from ddtree.system._ownership import Ownership

_DOUBTFUL_PIVOTS = 1e-8  # a singular matrix leaves a pivot of rounding size, far below this share of the largest


class Elimination:
    """The factors of a tree system. Collective.

    Blocks that have a solver of their own are condensed onto their arcs. The rest is multifrontal, in rounds: in each,
    every rank factors one stage and passes the Schur blocks of its subtrees on to the owners of their parents.
    """

    def __init__(self, flat: FlatSystem, previous: "Elimination | None" = None) -> None:
        self._flat, ownership = flat, flat.ownership
        scale = flat.scale
        self.block_solves = 2 * int(ownership.rows.sum())  # each row of an arc meets two blocks
        blocks = flat.opaque | flat.large
        with collective(ownership.comm), blas_threads():
            if previous is not None:
                blocks = {vertex: previous._successor(vertex, block) for vertex, block in blocks.items()}
            self._blocks = blocks
            condensed = map_in_threads(lambda v: condense(flat, v, blocks[v]), list(blocks), flat.is_thread_safe)
        self._condensed: dict[int, Condensed] = dict(zip(blocks, condensed, strict=True))

        self._rounds: list[_Round | None] = []
        subtrees: dict[int, tuple[np.ndarray, int]] = {}
        for number, vertices in enumerate(_rounds_of(ownership)):
            with collective(ownership.comm), blas_threads():
                earlier = previous._rounds[number] if previous is not None else None
                current = _Round(flat, scale, vertices, self._condensed, subtrees, earlier) if len(vertices) else None
            self._rounds.append(current)
            subtrees |= ownership.send_to_tails(current.stage.take_schur_blocks() if current else {})

    def solve(self, b: np.ndarray) -> np.ndarray:
        """The owned part of the solution, for the owned part of a right-hand side."""
        flat, ownership = self._flat, self._flat.ownership
        z = np.empty_like(b)
        self.block_solves += 2 * b.shape[1] * ownership.tree.vertex_count

        def reduce(vertex: int) -> tuple[np.ndarray, Any]:
            return self._condensed[vertex].reduce(b[ownership.x_slice(vertex)])

        def recover(vertex: int) -> None:
            z[ownership.x_slice(vertex)] = self._condensed[vertex].recover(reduced.pop(vertex)[1], at_blocks[vertex])

        with collective(ownership.comm), blas_threads():
            vertices = list(self._condensed)
            reduced = dict(zip(vertices, map_in_threads(reduce, vertices, flat.is_thread_safe), strict=True))
        at_blocks = {vertex: g for vertex, (g, _) in reduced.items()}

        at_arcs: dict[int, np.ndarray] = {}
        states = []
        for current in self._rounds:
            leaving, state = current.up(b, at_blocks, at_arcs) if current else ({}, ())
            at_arcs |= ownership.send_to_tails(leaving)
            states.append(state)
        entering: dict[int, np.ndarray] = {}
        for current, state in zip(self._rounds[::-1], states[::-1], strict=True):
            entering |= ownership.send_to_heads(current.down(state, entering, z, at_blocks) if current else {})

        with collective(ownership.comm), blas_threads():
            map_in_threads(recover, vertices, flat.is_thread_safe)
        return z

    def doubt(self, below: float = _DOUBTFUL_PIVOTS) -> str | None:
        """The vertex or arc of a pivot that may be mere rounding, if there is one. Collective."""
        comm = self._flat.ownership.comm
        largest = comm.allreduce(max([1.0, *(pivots.largest for _, pivots in self._pivots)]), MPI.MAX)
        doubts = [(0.0, f"vertex {vertex}") for vertex, condensed in self._condensed.items() if condensed.doubtful]
        for stage, pivots in self._pivots:
            if not pivots.smallest > below * largest:
                doubts.append((pivots.smallest, stage.name_of(self._flat, pivots.weakest)))
        doubts = comm.allreduce(doubts)
        return min(doubts)[1] if doubts else None

    @cached_property
    def inertia(self) -> tuple[int, int, int]:
        """By Sylvester's law, the sum over all pivots. Collective on first use."""
        comm = self._flat.ownership.comm
        total = np.zeros(3, int)
        with collective(comm):
            for condensed in self._condensed.values():
                total += condensed.inertia
        for stage, pivots in self._pivots:
            total[:2] += np.array([pivots.negative, pivots.positive]) + stage.alias_count
        positive, negative, zero = comm.allreduce(total).tolist()
        return positive, negative, zero

    @cached_property
    def _pivots(self) -> list[tuple[Stage, Pivots]]:
        return [(current.stage, pivots_of(current.stage.factors)) for current in self._rounds if current]

    def _successor(self, vertex: int, block: BlockSolver) -> BlockSolver:
        earlier = self._blocks.get(vertex)
        return block if earlier is None or earlier is block else earlier.refactor(block)


class _Round:
    """A stage, and where its terms come from: first the condensed blocks, then the subtrees of earlier rounds."""

    def __init__(
        self,
        flat: FlatSystem,
        scale: np.ndarray,
        vertices: np.ndarray,
        condensed: dict[int, Condensed],
        subtrees: dict[int, tuple[np.ndarray, int]],
        previous: "_Round | None",
    ) -> None:
        ownership, tree = flat.ownership, flat.ownership.tree
        is_condensed = np.isin(vertices, list(condensed))
        self.blocks: list[int] = vertices[is_condensed].tolist()
        waiting = np.array(sorted(subtrees), int)
        self.arcs: list[int] = waiting[np.isin(tree.tails[waiting], vertices)].tolist()

        terms = []
        for vertex in self.blocks:
            y = ownership.y_indices(tree.arcs_at(vertex))
            extra = scale[y][: condensed[vertex].C.shape[0] - len(y)]
            terms.append(SchurBlock(vertex, condensed[vertex].packed_schur, y, extra, from_subtree=False))
        for arc in self.arcs:
            packed, delayed = subtrees.pop(arc)
            y = ownership.y_indices(np.array([arc]))
            terms.append(SchurBlock(tree.tails[arc], packed, y, np.ones(delayed), from_subtree=True))
        self.stage: Stage = Stage(flat, vertices, is_condensed, terms, previous.stage if previous else None)
        self._own_slots = np.flatnonzero(~self.stage.is_border[: len(self.stage.unknowns)])
        self._own = self.stage.unknowns[self._own_slots]

    def up(
        self, b: np.ndarray, at_blocks: dict[int, np.ndarray], at_arcs: dict[int, np.ndarray]
    ) -> tuple[dict[int, np.ndarray], tuple]:
        rhs = np.zeros((self.stage.slot_count, b.shape[1]))
        rhs[self._own_slots] = b[self._own]
        for term, g in enumerate([at_blocks[vertex] for vertex in self.blocks] + [at_arcs[arc] for arc in self.arcs]):
            rhs[self.stage.term_slots[term]] -= self.stage.units(term) * g
        return self.stage.up(rhs)

    def down(
        self, state: tuple, entering: dict[int, np.ndarray], z: np.ndarray, at_blocks: dict[int, np.ndarray]
    ) -> dict[int, np.ndarray]:
        """Fill in z and each condensed block's multipliers, and return what the subtrees below need."""
        solution = self.stage.down(state, entering)
        z[self._own] = solution[self._own_slots]
        on_terms = [self.stage.units(term) * solution[slots] for term, slots in enumerate(self.stage.term_slots)]
        at_blocks.update(zip(self.blocks, on_terms, strict=False))
        return dict(zip(self.arcs, on_terms[len(self.blocks) :], strict=True))


def _rounds_of(ownership: Ownership) -> list[np.ndarray]:
    """This rank's vertices, in post-order, for each round. A vertex comes one round after any foreign child."""
    tree, owner = ownership.tree, ownership.owner
    number = np.zeros(tree.vertex_count, int)
    for vertex in tree.postorder[:-1] if ownership.comm.size > 1 else ():
        parent = tree.parent[vertex]
        number[parent] = max(number[parent], number[vertex] + (owner[parent] != owner[vertex]))
    owned = tree.postorder[owner[tree.postorder] == ownership.comm.rank]
    order, start = grouped(number[owned], number.max() + 1)
    return np.split(owned[order], start[1:-1])
