"""What the pivots of a factorisation say about its matrix."""

from typing import NamedTuple

import numpy as np

from ddtree.kernels._jit import kernel
from ddtree.kernels._multifrontal import Factors


class Pivots(NamedTuple):
    positive: int
    negative: int
    smallest: float
    largest: float
    weakest: int  # the variable of the smallest pivot


def pivots_of(factors: Factors) -> Pivots:
    """The signs and the range of the eigenvalues of D."""
    negative, smallest, largest, weakest = pivots_by_node(factors)
    node, negatives = np.argmin(smallest), int(negative.sum())
    return Pivots(int(factors.eliminated.sum()) - negatives, negatives, smallest[node], largest.max(), weakest[node])


@kernel
def pivots_by_node(factors: Factors) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """For each node, the last four fields of `Pivots`."""
    nodes = len(factors.eliminated)
    negative, weakest = np.zeros(nodes, np.int64), np.zeros(nodes, np.int64)
    smallest, largest = np.full(nodes, np.inf), np.zeros(nodes)
    for node in range(nodes):
        here, j = factors.summed_start[node], 0
        while j < factors.eliminated[node]:
            a, b, size = factors.reciprocals[here + j], factors.couplings[here + j], 1
            weak = strong = 1 / a
            if b != 0:
                d, size = factors.reciprocals[here + j + 1], 2
                dominant = 0.5 * (a + d) + np.copysign(np.sqrt(0.25 * (a - d) ** 2 + b * b), a + d)
                weak, strong = 1 / dominant, dominant / (a * d - b * b)
                negative[node] += strong < 0
            negative[node] += weak < 0
            largest[node] = max(largest[node], abs(strong))
            if abs(weak) < smallest[node]:
                smallest[node], weakest[node] = abs(weak), factors.summed[here + j]
            j += size
    return negative, smallest, largest, weakest
