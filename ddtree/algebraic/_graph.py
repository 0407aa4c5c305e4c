"""Blocks that are coupled along any graph, cycles included."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy import sparse

from ddtree._arrays import offsets, ranges
from ddtree._errors import InputError
from ddtree._mpi import collective
from ddtree.algebraic._nesting import NamedOwnership, NestedSystem, Nesting, with_carriers
from ddtree.algebraic._through_tree import Embedding, ThroughTree
from ddtree.partition._pairing import common_ancestors, pair_up
from ddtree.solvers._direct import Direct
from ddtree.solvers._interface import Prepared, Solver
from ddtree.solvers._solve import Factorization, checked_solver
from ddtree.system._assembly import flatten
from ddtree.system._checks import as_block
from ddtree.system._flat import FlatSystem
from ddtree.system._ownership import Ownership
from ddtree.system._tree import Tree
from ddtree.system._tree_system import Arc, TreeSystem, _agree_on_owners, _as_given, _as_list, _made, _matrices_of

_HUB_ROWS = 200  # a small block with more coupling rows than this would make a dense front of them all


class GraphSystem:
    """The equations of a `TreeSystem`, with arcs that may form any graph: cycles, parallel arcs, loops, a forest.

    `solve` and `factorize` take it like a tree system, with any solver, and answer in its own blocks and arcs. Blocks,
    arcs and `comm` follow the rules of `TreeSystem`.
    """

    def __init__(self, blocks: Iterable[Any], arcs: Iterable[Arc], comm: MPI.Comm | None = None) -> None:
        self.comm: MPI.Comm = MPI.COMM_SELF if comm is None else comm
        with collective(self.comm):
            given = _as_list(blocks, "blocks")
            self.arcs: tuple[Arc, ...] = tuple(_as_list(arcs, "arcs"))
            graph = _Graph(len(given), self.arcs)
        outline = np.r_[graph.vertex_count, graph.tails, graph.heads]
        first = self.comm.bcast(outline)
        with collective(self.comm):
            if not np.array_equal(first, outline):
                raise InputError(f"ranks 0 and {self.comm.rank} give different graphs; every rank needs all the arcs")
        offered = np.ones(graph.dissection.vertex_count, bool)
        offered[: len(given)] = [block is not None for block in given]
        graph.owner = _agree_on_owners(self.comm, graph.dissection, offered)
        owned = (graph.owner == self.comm.rank).tolist()
        with collective(self.comm):
            solvers = {vertex: as_block(_made(block), vertex) for vertex, block in enumerate(given) if owned[vertex]}
            matrices = [_matrices_of(arc, k, owned[arc.tail], owned[arc.head]) for k, arc in enumerate(self.arcs)]

        sizes = np.zeros(len(given), int)
        sizes[list(solvers)] = [block.shape[0] for block in solvers.values()]
        rows = np.array([0 if C_out is None else C_out.shape[0] for C_out, _, _ in matrices], dtype=int)
        ownership = Ownership(self.comm, graph, graph.owner[: len(given)], *map(self.comm.allreduce, (sizes, rows)))
        with collective(self.comm):
            self._flat = flatten(ownership, solvers, matrices)
        self.blocks: tuple[Any, ...] = tuple(_as_given(solvers.get(vertex)) for vertex in range(len(given)))

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of `matrix()`."""
        return (self._flat.ownership.global_count,) * 2

    @property
    def owners(self) -> tuple[int, ...]:
        """The rank that owns each vertex."""
        return tuple(self._flat.ownership.owner.tolist())

    def matrix(self) -> sparse.csr_array | None:
        """The whole matrix: the vertices in order, then the arcs in order. Collective; None except on rank 0."""
        return self._flat.gather()

    @cached_property
    def tree(self) -> TreeSystem:
        """The equilibrated tree system that `Direct` works on. Vertex i is its leaf i. Collective on first use."""
        return NestedSystem(_embedding_of(self._flat, _nesting_of(self._flat, for_direct=True)).flat)

    def __repr__(self) -> str:
        return f"<GraphSystem: {len(self.blocks):,} vertices, {len(self.arcs):,} arcs, {self.shape[0]:,} unknowns>"


class GraphFactorization(Factorization):
    _kind = GraphSystem

    def __init__(self, system: Any, solver: Solver | None = None) -> None:
        super().__init__(system, _OnDissection(checked_solver(solver)))


@dataclass(frozen=True)
class _OnDissection(Solver):
    solver: Solver

    def _prepare(self, flat: FlatSystem, previous: Any = None) -> Prepared:
        is_direct = isinstance(self.solver, Direct)
        if previous is not None and is_direct and np.array_equal(_hubs(flat), _hubs(previous.flat)):
            return ThroughTree(_embedding_of(flat, previous.embedding.nesting), self.solver, previous)
        return ThroughTree(_embedding_of(flat, _nesting_of(flat, is_direct)), self.solver)


class _Graph(Tree):
    """As much of a `Tree` as ownership and assembly ask for: the arcs' ends and names."""

    owner: np.ndarray  # of each vertex of the dissection

    def __init__(self, vertex_count: int, arcs: tuple[Arc, ...]) -> None:
        if vertex_count == 0:
            raise InputError("blocks is empty; a graph needs at least one vertex")
        for k, arc in enumerate(arcs):
            if not isinstance(arc, Arc):
                raise InputError(f"arc {k} is a {type(arc).__name__}; give ddtree.Arc(tail, head, C_out, C_in)")
            if not all(isinstance(end, int | np.integer) and 0 <= end < vertex_count for end in (arc.tail, arc.head)):
                name = f"arc {k} ({arc.tail!r} -> {arc.head!r})"
                raise InputError(f"{name}: no such vertex; the blocks are the vertices 0 to {vertex_count - 1}")
        self.vertex_count, self.arc_count = vertex_count, len(arcs)
        self.tails, self.heads = np.array([(arc.tail, arc.head) for arc in arcs], dtype=int).reshape(-1, 2).T
        self.dissection = Tree.from_parents(pair_up(vertex_count, self.tails, self.heads))


def _embedding_of(flat: FlatSystem, nesting: Nesting) -> Embedding:
    ownership = flat.ownership
    graph: Any = ownership.tree
    first = offsets(np.concatenate([ownership.sizes, ownership.rows]))

    def name(unknown: int) -> str:
        piece = int(np.searchsorted(first, unknown, side="right")) - 1
        return f"vertex {piece}" if piece < graph.vertex_count else graph.arc_name(piece - graph.vertex_count)

    owner = np.r_[graph.owner, graph.owner[nesting.tree.parent[len(graph.owner) :]]]  # a carrier stays with its parent
    return Embedding(flat, nesting, NamedOwnership(ownership.comm, nesting, owner, name), flat.large)


def _hubs(flat: FlatSystem) -> np.ndarray:
    """The blocks whose unknowns are cheaper to pass down the tree than their many arcs are to pass up. Collective."""
    ownership, graph = flat.ownership, flat.ownership.tree
    coupled = np.bincount(np.r_[graph.tails, graph.heads], np.tile(ownership.rows, 2), graph.vertex_count)
    is_hub = coupled > np.maximum(_HUB_ROWS, 4 * ownership.sizes)
    is_hub[ownership.comm.allreduce(list(flat.opaque))] = False
    return is_hub


def _nesting_of(flat: FlatSystem, for_direct: bool) -> Nesting:
    """An arc's home is where its two ends meet. A hub's is above all its neighbours, which keep their arcs to it."""
    ownership = flat.ownership
    graph: Any = ownership.tree
    tree, vertices = graph.dissection, np.arange(graph.vertex_count)
    is_hub = _hubs(flat) & for_direct
    near = np.where(is_hub[graph.tails], graph.heads, graph.tails)
    far = np.where(is_hub[graph.heads], near, graph.heads)
    ends = np.r_[graph.tails, graph.heads]
    hubs, neighbours = ends[is_hub[ends]], np.tile(near, 2)[is_hub[ends]]
    position = np.argsort(tree.leaves)
    leftmost, rightmost = position.copy(), position.copy()
    np.minimum.at(leftmost, hubs, position[neighbours])
    np.maximum.at(rightmost, hubs, position[neighbours])
    above_neighbours = common_ancestors(tree.parent, tree.leaves[leftmost], tree.leaves[rightmost])
    meeting = common_ancestors(tree.parent, near, far)
    home, anchor = np.r_[np.where(is_hub, above_neighbours, vertices), meeting], np.r_[vertices, near]

    arcs = len(vertices) + np.arange(graph.arc_count)
    if not for_direct:
        has_D = ownership.anywhere(graph.arc_count, ownership.arc_of_y[np.diff(flat.parts.D.indptr) > 0])
        tree, carrier = with_carriers(tree.parent, np.unique(meeting[has_D]))
        anchor[arcs[has_D]] = carrier[meeting[has_D]]
    # Where a hub and an arc share a home, their entries go to the hub's leaf.
    shares_home = is_hub[ends] & (home[ends] == np.tile(meeting, 2))
    piece = np.r_[arcs, arcs, vertices, arcs, hubs, np.tile(arcs, 2)[shares_home]]
    needed_at, sizes = np.r_[near, far, anchor, neighbours, ends[shares_home]], np.r_[ownership.sizes, ownership.rows]
    needs = ranges(offsets(sizes)[piece], sizes[piece]), np.repeat(needed_at, sizes[piece])
    table = sparse.csr_array((np.ones(len(needs[0]), bool), needs), (sizes.sum(), tree.vertex_count))
    return Nesting(tree, np.repeat(home, sizes), np.repeat(anchor, sizes), table)
