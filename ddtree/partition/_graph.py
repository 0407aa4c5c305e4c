"""Joining the parts of a graph into a tree."""

from typing import Any

import numpy as np
from scipy import sparse


def nest_by_adjacency(contact: sparse.csr_array, sizes: np.ndarray) -> Any:
    """Nested pairs of the numbers 0 to n - 1. Each round joins those that have the most contact for their size."""
    groups: list[Any] = list(range(len(sizes)))
    while len(groups) > 1:
        edges = sparse.triu(contact, k=1, format="coo")
        strongest = np.argsort(-edges.data / (sizes[edges.row] + sizes[edges.col]), kind="stable")
        pairs = zip(edges.row[strongest].tolist(), edges.col[strongest].tolist(), strict=True)
        joined: list[Any] = []
        new = np.full(len(groups), -1)
        for left, right in (
            pairs if edges.nnz else zip(range(0, len(groups), 2), range(1, len(groups), 2), strict=False)
        ):
            if new[left] < 0 and new[right] < 0:
                new[[left, right]] = len(joined)
                joined.append([groups[left], groups[right]])
        alone = np.flatnonzero(new < 0)
        new[alone] = len(joined) + np.arange(len(alone))
        groups = joined + [groups[group] for group in alone]
        merge = sparse.csr_array((np.ones(len(new)), (new, np.arange(len(new)))))
        contact, sizes = merge @ contact @ merge.T, merge @ sizes
    return groups[0]
