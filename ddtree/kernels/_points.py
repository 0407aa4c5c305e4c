"""Passes over the cells of a mesh for coordinate bisection. `part` gives each cell's part, and `axis` each part's."""

import numpy as np
from numba import uintp

from ddtree.kernels._jit import kernel


@kernel
def cell_boxes(x: np.ndarray, vertices: np.ndarray, corners: int, boxes: np.ndarray) -> None:
    """Fill `boxes` (3, cells, d) with the mean, the least and the greatest of each cell's first `corners` nodes."""
    for cell in range(boxes.shape[1]):
        for axis in range(boxes.shape[2]):
            total, low, high = 0.0, np.inf, -np.inf
            for corner in range(corners):
                value = x[uintp(vertices[cell, corner]), axis]
                total, low, high = total + value, min(low, value), max(high, value)
            boxes[0, cell, axis], boxes[1, cell, axis], boxes[2, cell, axis] = total / corners, low, high


@kernel
def bounding_boxes(points: np.ndarray, part: np.ndarray, parts: int) -> tuple[np.ndarray, np.ndarray]:
    low, high = np.full((parts, points.shape[1]), np.inf), np.full((parts, points.shape[1]), -np.inf)
    for cell in range(len(points)):
        own = uintp(part[cell])
        for axis in range(points.shape[1]):
            if points[cell, axis] < low[own, axis]:
                low[own, axis] = points[cell, axis]
            if points[cell, axis] > high[own, axis]:
                high[own, axis] = points[cell, axis]
    return low, high


@kernel
def slabs_of(
    points: np.ndarray, part: np.ndarray, axis: np.ndarray, low: np.ndarray, per_length: np.ndarray, slabs: int
) -> tuple[np.ndarray, np.ndarray]:
    """The slab of each cell, and the number of cells in each slab of each part."""
    slab, counts = np.empty(len(points), np.uint16), np.zeros((len(axis), slabs), np.int64)
    for cell in range(len(points)):
        own = uintp(part[cell])
        slab[cell] = (points[cell, uintp(axis[own])] - low[own]) * per_length[own]
        counts[own, slab[cell]] += 1
    return slab, counts


@kernel
def count_at(
    points: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    part: np.ndarray,
    axis: np.ndarray,
    planes: np.ndarray,
    tolerance: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """For the two `planes` of each part: the number of its cells below, and the number that the plane goes through."""
    below, crossed = np.zeros(planes.shape, np.int64), np.zeros(planes.shape, np.int64)
    for cell in range(len(points)):
        own = uintp(part[cell])
        along = uintp(axis[own])
        for i in range(2):
            below[own, i] += points[cell, along] < planes[own, i]
            if low[cell, along] + tolerance[own] < planes[own, i] < high[cell, along] - tolerance[own]:
                crossed[own, i] += 1
    return below, crossed


@kernel
def at_or_above(
    points: np.ndarray, index: np.ndarray, part: np.ndarray, axis: np.ndarray, key: np.ndarray, tie: np.ndarray
) -> np.ndarray:
    """Whether each cell's (coordinate, index) is at least its part's (key, tie)."""
    above = np.empty(len(points), np.bool_)
    for cell in range(len(points)):
        own = uintp(part[cell])
        value = points[cell, uintp(axis[own])]
        above[cell] = (value > key[own]) | ((value == key[own]) & (index[cell] >= tie[own]))
    return above
