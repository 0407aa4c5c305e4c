"""Blocks that are coupled along any graph, cycles included."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ddtree._arrays import offsets, ranges
from ddtree.algebraic._nesting import NamedOwnership, NestedSystem, Nesting, with_carriers
from ddtree.algebraic._through_tree import Embedding, ThroughTree
from ddtree.partition._pairing import pair_up
from ddtree.solvers._direct import Direct
from ddtree.solvers._interface import Prepared, Solver
from ddtree.solvers._solve import Factorization, checked_solver
from ddtree.system._flat import FlatSystem
from ddtree.system._tree import Tree
from ddtree.system._tree_system import CoupledSystem, TreeSystem

_HUB_ROWS = 200  # a small block with more coupling rows than this would make a dense front of them all


class GraphSystem(CoupledSystem):
    """The equations of a `TreeSystem`, with arcs that may form any graph: cycles, parallel arcs, loops, a forest.

    `solve` and `factorize` take it like a tree system, with any solver, and answer in its own blocks and arcs. Blocks,
    arcs and `comm` follow the rules of `TreeSystem`.
    """

    def _graph_of(self, vertex_count: int, tails: np.ndarray, heads: np.ndarray) -> "_Graph":
        return _Graph(vertex_count, tails, heads)

    def _owners_of(self, graph: Any, offered: np.ndarray) -> np.ndarray:
        joints = np.ones(graph.dissection.vertex_count - len(offered), bool)
        graph.owner = super()._owners_of(graph.dissection, np.concatenate([offered, joints]))
        return graph.owner[: len(offered)]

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

    def __init__(self, vertex_count: int, tails: np.ndarray, heads: np.ndarray) -> None:
        self.vertex_count, self.arc_count, self.tails, self.heads = vertex_count, len(tails), tails, heads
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
    ownership = flat.ownership
    is_hub = ownership.coupling_rows > np.maximum(_HUB_ROWS, 4 * ownership.sizes)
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
    above_neighbours = tree.lowest_above(*tree.parent[tree.leaves[[leftmost, rightmost]]])
    meeting = tree.lowest_above(tree.parent[near], tree.parent[far])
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
