"""The most probable paths of a Markov chain."""

import heapq
import os
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from scipy import sparse

from ddtree._errors import InputError
from ddtree._numbers import as_count, as_positive
from ddtree._progress import counted
from ddtree.dynamic._output import save_picture
from ddtree.system._checks import as_matrix

_ROUNDING = 1e-9  # by how much a row's probabilities may miss one
_MOST_SCENARIOS = 100_000  # unless a count asks for more


class Nodes(NamedTuple):
    """The scenarios' distinct histories, in pre-order, so that a run without branches is numbered consecutively."""

    of_scenario: np.ndarray  # (scenarios, depth + 1)
    parent: np.ndarray  # -1 at the root
    level: np.ndarray
    mode: np.ndarray
    weight: np.ndarray  # the probability, given that one of the kept scenarios happens


class ScenarioTree:
    """The most probable ways in which a Markov chain goes on from `mode` for `depth` steps.

    `transition[i, j]`, dense or sparse, is the probability of a step from mode i to mode j. Scenarios are kept best
    first, until there are `count` of them or their probabilities add up to `coverage`. With neither, all are kept.
    """

    scenarios: np.ndarray
    """The modes of each scenario, (scenarios, depth + 1), the most probable first."""
    probabilities: np.ndarray
    coverage: float
    """The sum of the probabilities."""

    def __init__(
        self, transition: Any, mode: int, depth: int, *, count: int | None = None, coverage: float | None = None
    ) -> None:
        P, mode, depth = _stochastic(transition), as_count(mode, "mode", least=0), as_count(depth, "depth")
        if mode >= P.shape[0]:
            raise InputError(f"there is no mode {mode}; the transition matrix has modes 0 to {P.shape[0] - 1}")
        count = None if count is None else as_count(count, "count")
        if coverage is not None and as_positive(coverage, "coverage") > 1:
            raise InputError(f"coverage is a probability, so it must be at most 1, not {coverage!r}")

        paths: list[tuple[int, ...]] = []
        logarithms, self.coverage = [], 0.0
        for path, logarithm in _best_first(P, mode, depth):
            if count is None and len(paths) == _MOST_SCENARIOS:
                raise InputError(
                    f"the best {_MOST_SCENARIOS:,} scenarios cover a probability of only {self.coverage:.6g}; "
                    "lower the coverage or the depth, or give a count"
                )
            paths.append(path)
            logarithms.append(logarithm)
            self.coverage += float(np.exp(logarithm))
            if len(paths) == count or (coverage is not None and self.coverage >= coverage):
                break
        self.scenarios, self.probabilities = np.array(paths), np.exp(logarithms)
        self._nodes = _nodes_of(self.scenarios, np.exp(np.subtract(logarithms, logarithms[0])))

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Draw the tree, with time running to the right."""
        from ddtree.plot._scenario_tree import draw_scenario_tree

        nodes = self._nodes
        save_picture(path, lambda: draw_scenario_tree(nodes.parent, nodes.level, nodes.weight), MPI.COMM_SELF)

    def __repr__(self) -> str:
        count, length = self.scenarios.shape
        return f"<ScenarioTree: {counted(count, 'scenario')} of depth {length - 1}, coverage {self.coverage:.6g}>"


def _stochastic(transition: Any) -> sparse.csr_array:
    P = sparse.csr_array(as_matrix(transition, "transition"), copy=True)
    if P.shape[0] != P.shape[1]:
        raise InputError(f"transition must be square, with a row and a column for each mode, but has shape {P.shape}")
    P.sum_duplicates()
    P.eliminate_zeros()
    for entry in np.flatnonzero(~(P.data >= 0))[:1]:
        row = np.searchsorted(P.indptr, entry, side="right") - 1
        raise InputError(f"transition[{row}, {P.indices[entry]}] is {P.data[entry]:.6g}, which is not a probability")
    sums = P.sum(axis=1)
    for row in np.flatnonzero(np.abs(sums - 1) > _ROUNDING)[:1]:
        is_transposed = np.allclose(P.sum(axis=0), 1)
        remedy = "its columns do, so transpose the matrix" if is_transposed else "put the rest on the diagonal"
        raise InputError(f"the probabilities of leaving mode {row} sum to {sums[row]:.12g}, not to one; {remedy}")
    return P


def _best_first(P: sparse.csr_array, mode: int, depth: int) -> Iterator[tuple[tuple[int, ...], float]]:
    """Every path with the logarithm of its probability, in falling order.

    Viterbi's recursion gives the best continuation from each mode. So the search knows what each branch is worth,
    and never enters one that it will not keep.
    """
    logarithms = np.log(P.data)
    best = [np.zeros(P.shape[0])]  # by the number of steps that remain
    for _ in range(depth - 1):
        best.append(np.maximum.reduceat(logarithms + best[-1][P.indices], P.indptr[:-1]))

    @cache
    def choices(mode: int, remaining: int) -> list[tuple[int, float, float]]:
        """The next modes, best first, each with the logarithm of its step and that of its best continuation."""
        row = slice(P.indptr[mode], P.indptr[mode + 1])
        modes, steps = P.indices[row], logarithms[row]
        worth = steps + best[remaining - 1][modes]
        order = np.argsort(-worth, kind="stable")
        return list(zip(modes[order].tolist(), steps[order].tolist(), worth[order].tolist(), strict=True))

    # A branch is a path so far, its logarithm, and the rank of the choice to take next.
    branches: list[tuple[float, tuple[int, ...], float, int]] = [(0.0, (mode,), 0.0, 0)]
    while branches:
        _, path, logarithm, rank = heapq.heappop(branches)
        while len(path) <= depth:
            ranked = choices(path[-1], depth + 1 - len(path))
            if rank + 1 < len(ranked):
                heapq.heappush(branches, (-logarithm - ranked[rank + 1][2], path, logarithm, rank + 1))
            path, logarithm, rank = (*path, ranked[rank][0]), logarithm + ranked[rank][1], 0
        yield path, logarithm


def _nodes_of(scenarios: np.ndarray, weights: np.ndarray) -> Nodes:
    order = np.lexsort(scenarios.T[::-1])
    paths = scenarios[order]
    is_new = np.ones(paths.shape, bool)  # a history that the path before does not share
    is_new[1:] = np.logical_or.accumulate(paths[1:] != paths[:-1], axis=1)
    node = np.maximum.accumulate(np.where(is_new, np.cumsum(is_new).reshape(paths.shape) - 1, 0), axis=0)
    path, level = np.nonzero(is_new)
    parent = np.where(level > 0, node[path, level - 1], -1)
    weight = np.bincount(node.ravel(), np.repeat(weights[order] / weights.sum(), paths.shape[1]))
    return Nodes(node[np.argsort(order)], parent, level, paths[is_new], weight)
