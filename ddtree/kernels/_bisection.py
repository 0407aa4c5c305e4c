"""Nested dissection of the cells inside one subdomain, and the numbering of the multipliers that follows from it."""

from typing import NamedTuple

import numpy as np
from numba import uintp

from ddtree.kernels._jit import inlined, kernel
from ddtree.kernels._refinement import new_workspace, refine_cut

_BINS = 256


class Bisection(NamedTuple):
    """A binary tree in post-order, whose leaves hold runs of `order`."""

    order: np.ndarray  # the cells
    parent: np.ndarray
    first: np.ndarray  # (nodes + 1) into `order`; empty for inner nodes


@kernel
def bisect(points: np.ndarray, neighbours: np.ndarray, smallest: int, careful_from: int) -> Bisection:
    """Halve the cells until `smallest` or fewer are left together.

    `points` (cells, d) are their midpoints and `neighbours` (cells, facets) has -1 for none. Parts of `careful_from`
    cells or more are cut where the fewest facets are, and the others at their centre of mass.
    """
    cells = len(points)
    order, spare = np.arange(cells).astype(np.int32), np.empty(cells, np.int32)
    # A cell's side is 2 * part + (0 or 1), so that cells of other parts are told apart without being reset.
    side, bins = np.full(cells + 1, -2, np.int32), np.zeros((cells, points.shape[1]), np.uint8)
    workspace = new_workspace(cells)
    above, begin, end = np.empty(2 * cells, np.int64), np.empty(2 * cells, np.int64), np.empty(2 * cells, np.int64)
    pending = [(0, cells, -1)]
    count = 0
    while pending:  # right before left, so that the reverse of this walk is a post-order
        start, stop, above[count] = pending.pop()
        begin[count], end[count], part = start, stop, order[start:stop]
        if stop - start > smallest:
            if stop - start >= careful_from:
                _cut_fewest(points, neighbours, part, 2 * count, side, bins)
                refine_cut(neighbours, part, 2 * count, side, workspace)
            else:
                _cut_at_centre(points, part, 2 * count, side)
            middle = start + _partition(part, side, spare)
            pending.append((start, middle, count))
            pending.append((middle, stop, count))
            begin[count] = stop
        count += 1

    parent, first = np.empty(count, np.int64), np.empty(count + 1, np.int64)
    for visited in range(count):
        node = count - 1 - visited
        parent[node], first[node] = -1 if visited == 0 else count - 1 - above[visited], begin[visited]
    first[count] = cells
    return Bisection(order, parent, first)


@inlined
def _cut_at_centre(points: np.ndarray, part: np.ndarray, mark: int, side: np.ndarray) -> None:
    widest, centre, best = 0, 0.0, -1.0
    for axis in range(points.shape[1]):
        origin, total, squares = points[part[0], axis], 0.0, 0.0
        for cell in part:
            offset = points[uintp(cell), axis] - origin
            total, squares = total + offset, squares + offset * offset
        if squares - total * total / len(part) > best:
            widest, centre, best = axis, origin + total / len(part), squares - total * total / len(part)
    for cell in part:
        side[uintp(cell)] = mark + (points[uintp(cell), widest] > centre)


@kernel
def _cut_fewest(
    points: np.ndarray, neighbours: np.ndarray, part: np.ndarray, mark: int, side: np.ndarray, bins: np.ndarray
) -> None:
    """Try planes across every axis, and take the one with the fewest facets for its balance."""
    d, slabs = points.shape[1], min(_BINS, len(part) // 2)
    held, opened = np.zeros((d, slabs), np.int64), np.zeros((d, slabs), np.int64)
    for axis in range(d):
        low, high = np.inf, -np.inf
        for cell in part:
            low, high = min(low, points[uintp(cell), axis]), max(high, points[uintp(cell), axis])
        per_length = (slabs - 0.5) / (high - low) if high > low else 0.0
        for cell in part:
            slab = uintp((points[uintp(cell), axis] - low) * per_length)
            bins[uintp(cell), axis], side[uintp(cell)] = slab, mark
            held[axis, slab] += 1
    for cell in part:
        for facet in range(neighbours.shape[1]):
            other = neighbours[uintp(cell), facet]
            if other > cell and side[other] == mark:
                for axis in range(d):
                    here, there = bins[uintp(cell), axis], bins[uintp(other), axis]
                    opened[axis, min(here, there)] += 1
                    opened[axis, max(here, there)] -= 1

    best, best_axis, best_slab = np.inf, 0, 0
    for axis in range(d):
        left = crossing = 0
        for slab in range(slabs - 1):
            left, crossing = left + held[axis, slab], crossing + opened[axis, slab]
            balance = 4.0 * left * (len(part) - left) / len(part) ** 2
            if balance > 0 and (crossing + 1) / balance**2 < best:
                best, best_axis, best_slab = (crossing + 1) / balance**2, axis, slab
    for cell in part:
        side[uintp(cell)] = mark + (bins[uintp(cell), best_axis] > best_slab)


@inlined
def _partition(part: np.ndarray, side: np.ndarray, spare: np.ndarray) -> int:
    """Move the cells of side 0 to the front, in their order, and return how many to split off."""
    left = right = uintp(0)
    for cell in part:
        goes_right = uintp(side[uintp(cell)] & 1)
        part[left], spare[right] = cell, cell
        left, right = left + uintp(1) - goes_right, right + goes_right
    for i in range(right):
        part[left + i] = spare[i]
    return int(left) if left > 0 and right > 0 else len(part) // 2


@kernel
def number_multipliers(
    bisection: Bisection, neighbours: np.ndarray, other: np.ndarray, per_facet: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Give each inner facet to the lowest node that holds both its cells, and number them node by node.

    `other` is the result of `match_facets`. Returns the start of each node's multipliers, and the multipliers and
    their signs for each cell in the order of the bisection, with -1 and +1 where a facet has no other cell, and the
    place of each cell in that order.
    """
    order, parent, first = bisection
    cells, facets = other.shape
    place = np.empty(cells, np.int32)
    for at in range(cells):
        place[order[at]] = at
    start, home = np.zeros(len(parent) + 1, np.int64), np.full((cells, facets), -1, np.int32)
    for leaf in range(len(parent)):
        for at in range(first[leaf], first[leaf + 1]):
            for facet in range(facets):
                neighbour = neighbours[order[at], facet]
                if neighbour >= 0 and place[neighbour] > at:
                    node = leaf
                    while first[node + 1] <= place[neighbour]:
                        node = parent[node]
                    home[at, facet] = node
                    start[node + 1] += per_facet
    for node in range(len(parent)):
        start[node + 1] += start[node]

    following = start.copy()
    multipliers, signs = (
        np.full((cells, facets * per_facet), -1, np.int32),
        np.ones((cells, facets * per_facet), np.int8),
    )
    for at in range(cells):
        for facet in range(facets):
            if home[at, facet] >= 0:
                neighbour = neighbours[order[at], facet]
                there, twin = place[neighbour], other[order[at], facet] - neighbour * facets
                for j in range(per_facet):
                    number = following[home[at, facet]] + j
                    multipliers[at, facet * per_facet + j] = multipliers[there, twin * per_facet + j] = number
                    signs[there, twin * per_facet + j] = -1
                following[home[at, facet]] += per_facet
    return start, multipliers, signs, place
