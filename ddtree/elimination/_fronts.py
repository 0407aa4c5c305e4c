"""Which front eliminates which unknown."""

import numpy as np

from ddtree._arrays import offsets, ranges
from ddtree.system._tree import Tree

_LINK = 20  # unknowns in each front of a chain


class Fronts:
    """A forest of fronts in post-order, for some vertices that are in post-order themselves.

    Each vertex has a front. A banded block also has a chain of fronts below it, each with a few of its unknowns. A
    junction with many children has a balanced binary tree of fronts above them, so that an interface between two
    neighbours is eliminated without meeting all the others.
    """

    def __init__(self, tree: Tree, vertices: np.ndarray, junctions: np.ndarray, banded_sizes: np.ndarray) -> None:
        """`banded_sizes` has the size of each vertex's block, or 0 if that is not to be a chain."""
        self._tree, self._links = tree, np.zeros(tree.vertex_count + 1, int)
        self._links[vertices] = np.maximum(banded_sizes[vertices] - 1, 0) // _LINK
        links = self._links[vertices]
        self.of_vertex = np.full(tree.vertex_count + 1, -1)  # the last entry stands for the root's parent
        self.of_vertex[vertices] = offsets(links + 1)[1:] - 1
        self._lowest = self.of_vertex - self._links  # the front that its children hang on
        self.parent = np.arange(1, len(vertices) + links.sum() + 1)
        self.parent[self.of_vertex[vertices]] = self._lowest[tree.parent[vertices]]
        # Where an arc's subtree ends: at its head or, if that is elsewhere, where its Schur block arrives.
        self.of_arc = np.where(self.of_vertex[tree.heads] >= 0, self.of_vertex[tree.heads], self._lowest[tree.tails])
        self._number = np.append(np.arange(len(self.parent)), -1)
        self._forest: Tree | None = None
        wide = junctions[tree.child_count[junctions] > 2]
        if len(wide):
            self._subdivide(wide)

    def of_unknowns(self, vertices: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """The front of each unknown of some blocks."""
        link = np.minimum(ranges(np.zeros_like(sizes), sizes) // _LINK, np.repeat(self._links[vertices], sizes))
        return self._number[np.repeat(self._lowest[vertices], sizes) + link]

    def meeting(self, arcs: np.ndarray, others: np.ndarray) -> np.ndarray:
        """The lowest front above both of two arcs that leave the same vertex."""
        if self._forest is None:
            return self._lowest[self._tree.tails[arcs]]
        return self._forest.lowest_above(self.of_arc[arcs], self.of_arc[others])

    def _subdivide(self, wide: np.ndarray) -> None:
        parent = self.parent.tolist()
        pending = [(self._tree.out_arcs(vertex), self._lowest[vertex]) for vertex in wide]
        while pending:
            arcs, front = pending.pop()
            for half in arcs[: len(arcs) // 2], arcs[len(arcs) // 2 :]:
                if len(half) > 1:
                    pending.append((half, len(parent)))
                    parent.append(front)
                elif self.of_vertex[self._tree.heads[half[0]]] < 0:
                    self.of_arc[half[0]] = len(parent)
                    parent.append(front)
                else:
                    parent[self.of_arc[half[0]]] = front

        count = len(parent)  # and the number of a common root, for the walk
        above = np.append(np.where(np.array(parent) < 0, count, parent), -1)
        order = Tree.from_parents(above).postorder
        self._number = number = np.append(np.argsort(order), -1)
        self._forest = Tree.from_parents(number[above[order]])
        self.parent = np.where(self._forest.parent == count, -1, self._forest.parent)[:count]
        self.of_vertex, self.of_arc = number[self.of_vertex], number[self.of_arc]
