"""A greedy matching that leaves at most one node alone beside each neighbour."""

import numpy as np

from ddtree.kernels._jit import kernel


@kernel
def match(count: int, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The partner of each node, or the node itself, for edges in the order of preference.

    Nodes that find no free neighbour pair up if they have one in common, and so do those with no neighbour at all.
    """
    partner, wanted = np.arange(count), np.full(count, count)
    for edge in range(len(left)):
        u, v = left[edge], right[edge]
        if partner[u] == u and partner[v] == v:
            partner[u], partner[v] = v, u
        for node, other in ((u, v), (v, u)):
            if wanted[node] == count:
                wanted[node] = other
    waiting = np.full(count + 1, -1)
    for node in range(count):
        if partner[node] == node:
            other = waiting[wanted[node]]
            waiting[wanted[node]] = node if other < 0 else -1
            if other >= 0:
                partner[node], partner[other] = other, node
    return partner
