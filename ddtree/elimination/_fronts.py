"""Which front eliminates which unknown."""

import numpy as np

from ddtree.system._tree import Tree


class Fronts:
    """A forest of fronts in post-order, for some vertices that are in post-order themselves.

    Each vertex has a front. A junction with many children also gets a balanced binary tree of fronts above them, so
    that an interface between two neighbours is eliminated without meeting all the others.
    """

    def __init__(self, tree: Tree, vertices: np.ndarray, junctions: np.ndarray) -> None:
        self._tree = tree
        self.of_vertex = np.full(tree.vertex_count + 1, -1)  # the last entry stands for the root's parent
        self.of_vertex[vertices] = np.arange(len(vertices))
        self.parent = self.of_vertex[tree.parent[vertices]]
        # Where an arc's subtree ends: at its head or, if that is elsewhere, where its Schur block arrives.
        self.of_arc = np.where(self.of_vertex[tree.heads] >= 0, self.of_vertex[tree.heads], self.of_vertex[tree.tails])
        self._forest: Tree | None = None
        wide = junctions[tree.child_count[junctions] > 2]
        if len(wide):
            self._subdivide(wide)

    def meeting(self, arcs: np.ndarray, others: np.ndarray) -> np.ndarray:
        """The lowest front above both of two arcs that leave the same vertex."""
        if self._forest is None:
            return self.of_vertex[self._tree.tails[arcs]]
        return self._forest.lowest_above(self.of_arc[arcs], self.of_arc[others])

    def _subdivide(self, wide: np.ndarray) -> None:
        parent = self.parent.tolist()
        pending = [(self._tree.out_arcs(vertex), self.of_vertex[vertex]) for vertex in wide]
        while pending:
            arcs, front = pending.pop()
            for half in arcs[: len(arcs) // 2], arcs[len(arcs) // 2 :]:
                if len(half) == 1 and self.of_vertex[self._tree.heads[half[0]]] >= 0:
                    parent[self.of_arc[half[0]]] = front
                    continue
                self.of_arc[half[0]] = len(parent) if len(half) == 1 else self.of_arc[half[0]]
                pending += [(half, len(parent))] if len(half) > 1 else []
                parent.append(front)

        count = len(parent)  # and the number of a common root, for the walk
        above = np.append(np.where(np.array(parent) < 0, count, parent), -1)
        order = Tree.from_parents(above).postorder
        number = np.append(np.argsort(order), -1)
        self._forest = Tree.from_parents(number[above[order]])
        self.parent = np.where(self._forest.parent == count, -1, self._forest.parent)[:count]
        self.of_vertex, self.of_arc = number[self.of_vertex], number[self.of_arc]
