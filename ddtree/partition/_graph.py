"""Cutting graphs with METIS, and joining their parts into a tree."""

from typing import Any

import numpy as np
from scipy import sparse


def split_graph(graph: sparse.csr_array, parts: int) -> np.ndarray:
    """A part for each vertex of a symmetric graph without loops, with few edges between parts and none left empty."""
    import pymetis

    count = graph.shape[0]
    evenly = np.arange(count) * min(parts, count) // max(count, 1)
    if count <= parts or graph.nnz == 0:
        return evenly
    adjacency = pymetis.CSRAdjacency(graph.indptr.astype(np.int64), graph.indices.astype(np.int64))
    labels = np.asarray(pymetis.part_graph(parts, adjacency, recursive=True).vertex_part)
    return labels if len(np.unique(labels)) == parts else evenly


def nest_by_adjacency(contact: sparse.csr_array, sizes: np.ndarray) -> Any:
    """Nested pairs of the numbers 0 to n - 1. Each round joins those that have the most contact for their size."""
    groups: list[Any] = list(range(len(sizes)))
    while len(groups) > 1:
        edges = sparse.triu(contact, k=1, format="coo")
        strongest = np.argsort(-edges.data / (sizes[edges.row] + sizes[edges.col]), kind="stable")
        pairs = zip(edges.row[strongest].tolist(), edges.col[strongest].tolist(), strict=True)
        joined, new = [], np.full(len(groups), -1)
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
