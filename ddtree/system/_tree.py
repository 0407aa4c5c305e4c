"""The topology of a rooted tree, as flat arrays."""

from functools import cached_property

import numpy as np

from ddtree._arrays import grouped
from ddtree._errors import InputError


class Tree:
    """Vertices 0 to n - 1, and arcs that point away from the root. Both may come in any order."""

    def __init__(self, vertex_count: int, tails: np.ndarray, heads: np.ndarray) -> None:
        self.vertex_count, self.arc_count = vertex_count, len(tails)
        self.tails, self.heads = tails, heads
        self._check_ends()
        self.in_arc = np.full(vertex_count, -1)
        self.in_arc[heads] = np.arange(self.arc_count)
        self.parent = np.full(vertex_count, -1)
        self.parent[heads] = tails
        self.root = self._only_root()
        self._arcs_by_tail, self._first_arc = grouped(tails, vertex_count)
        self.child_count = np.diff(self._first_arc)
        self.postorder, self.depth = self._walk()

    @classmethod
    def from_parents(cls, parent: np.ndarray) -> "Tree":
        """The tree whose arcs are in the order of their heads."""
        heads = np.flatnonzero(parent >= 0)
        return cls(len(parent), parent[heads], heads)

    def out_arcs(self, vertex: int) -> np.ndarray:
        return self._arcs_by_tail[self._first_arc[vertex] : self._first_arc[vertex + 1]]

    def children(self, vertex: int) -> np.ndarray:
        return self.heads[self.out_arcs(vertex)]

    def arcs_at(self, vertex: int) -> np.ndarray:
        """The arc that enters the vertex, if there is one, and then those that leave it."""
        return self.out_arcs(vertex) if vertex == self.root else np.r_[self.in_arc[vertex], self.out_arcs(vertex)]

    @cached_property
    def leaves(self) -> np.ndarray:
        """From left to right."""
        return self.postorder[self.child_count[self.postorder] == 0]

    @property
    def height(self) -> int:
        return int(self.depth.max())

    def lowest_above(self, here: np.ndarray, there: np.ndarray) -> np.ndarray:
        """The lowest common ancestor of each pair of vertices."""
        while (apart := here != there).any():
            is_deeper = self.depth[here] >= self.depth[there]
            here = np.where(apart & is_deeper, self.parent[here], here)
            there = np.where(apart & ~is_deeper, self.parent[there], there)
        return here

    def arc_name(self, arc: int) -> str:
        return f"arc {arc} ({self.tails[arc]} -> {self.heads[arc]})"

    def same_as(self, other: "Tree") -> bool:
        return np.array_equal(self.tails, other.tails) and np.array_equal(self.heads, other.heads)

    def _check_ends(self) -> None:
        tails, heads, count = self.tails, self.heads, self.vertex_count
        for arc in np.flatnonzero(tails == heads)[:1]:
            raise InputError(f"{self.arc_name(arc)} is a loop, so this is not a tree; add its terms to the block")
        for vertex in np.flatnonzero(np.bincount(heads, minlength=count) > 1)[:1]:
            first, second = (self.arc_name(arc) for arc in np.flatnonzero(heads == vertex)[:2])
            raise InputError(
                f"not a tree: both {first} and {second} enter vertex {vertex}; "
                "every vertex but the root needs exactly one arc, from its parent"
            )

    def _only_root(self) -> int:
        roots = np.flatnonzero(self.parent < 0)
        if len(roots) == 0:
            raise self._cycle_above(0)
        if len(roots) > 1:
            raise InputError(
                f"not a tree: no arc enters vertex {roots[0]} or vertex {roots[1]}, and only one can be the root; "
                "connect them, if need be by an arc with no rows"
            )
        return int(roots[0])

    def _walk(self) -> tuple[np.ndarray, np.ndarray]:
        children, first = self.heads[self._arcs_by_tail].tolist(), self._first_arc.tolist()
        depth, visited, pending = [-1] * self.vertex_count, [], [(self.root, 0)]
        while pending:
            vertex, level = pending.pop()
            depth[vertex] = level
            visited.append(vertex)
            pending.extend((child, level + 1) for child in children[first[vertex] : first[vertex + 1]])
        if len(visited) < self.vertex_count:
            raise self._cycle_above(depth.index(-1))
        return np.array(visited[::-1]), np.array(depth)

    def _cycle_above(self, vertex: int) -> InputError:
        for _ in range(self.vertex_count):
            vertex = self.parent[vertex]
        arc = self.arc_name(self.in_arc[vertex])
        return InputError(f"not a tree: vertex {vertex} and {arc} lie on a cycle; arcs must point away from one root")
