"""The unknowns of junctions, which are eliminated without arithmetic.

Where an unknown x has no entry in its block and is copied by just two arcs, its equation is  c y[a] + d y[b] = h  with
|c| = |d|. So y[a] is an alias of y[b], and the equation of y[a] is left over to give x. With all such unknowns gone, a
junction's front is just the sum of its children's Schur blocks.
"""

from typing import NamedTuple

import numpy as np
from numba import uintp

from ddtree.kernels._foreign import doubles_at
from ddtree.kernels._jit import inlined, kernel
from ddtree.kernels._structure import Elements


class Aliases(NamedTuple):
    """One entry for each eliminated unknown, children before parents."""

    x: np.ndarray
    a: np.ndarray  # on an arc that leaves the vertex of x
    b: np.ndarray
    c: np.ndarray
    d: np.ndarray


@kernel
def find_aliases(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    candidates: np.ndarray,
    vertex: np.ndarray,
    arc: np.ndarray,
    tails: np.ndarray,
) -> Aliases:
    """Among rows of x with two entries. `vertex` and `arc` say whose each unknown is, with -1 for the other kind."""
    x, a, b = np.empty_like(candidates), np.empty_like(candidates), np.empty_like(candidates)
    c, d = np.empty(len(candidates)), np.empty(len(candidates))
    count = 0
    for row in candidates:
        kept, alias = indptr[row], indptr[row] + 1
        first, second = arc[indices[kept]], arc[indices[alias]]
        if first < 0 or second < 0 or first == second or abs(data[kept]) != abs(data[alias]):
            continue
        if tails[second] != vertex[row]:
            kept, alias = alias, kept
        if _copies_one(indptr, indices, vertex, indices[alias], row):
            x[count], a[count], b[count] = row, indices[alias], indices[kept]
            c[count], d[count] = data[alias], data[kept]
            count += 1
    return Aliases(x[:count], a[:count], b[:count], c[:count], d[:count])


@inlined
def _copies_one(indptr: np.ndarray, indices: np.ndarray, vertex: np.ndarray, row: int, x: int) -> bool:
    """Whether x is the only unknown of its vertex in a row."""
    count = 0
    for at in range(indptr[row], indptr[row + 1]):
        count += vertex[indices[at]] == vertex[x]
    return count == 1


@kernel
def follow_aliases(aliases: Aliases, variables: np.ndarray, weights: np.ndarray) -> None:
    """Give each alias the variable of the multiplier that it stands for, and the weight that goes with it."""
    for i in range(len(aliases.x) - 1, -1, -1):
        variables[aliases.a[i]] = variables[aliases.b[i]]
        weights[aliases.a[i]] = -aliases.d[i] / aliases.c[i] * weights[aliases.b[i]]


@kernel
def particular_solution(aliases: Aliases, rhs: np.ndarray) -> np.ndarray:
    """Values on the aliases alone that satisfy the equations of the eliminated unknowns."""
    z = np.zeros_like(rhs)
    for i in range(len(aliases.x) - 1, -1, -1):
        for k in range(rhs.shape[1]):
            z[aliases.a[i], k] = (rhs[aliases.x[i], k] - aliases.d[i] * z[aliases.b[i], k]) / aliases.c[i]
    return z


@kernel
def recover_unknowns(
    aliases: Aliases, indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, rhs: np.ndarray, z: np.ndarray
) -> None:
    """Fill in the eliminated unknowns of z, which are zero so far, from the equations of their aliases."""
    for i in range(len(aliases.x)):
        for k in range(rhs.shape[1]):
            left = rhs[aliases.a[i], k]
            for at in range(indptr[aliases.a[i]], indptr[aliases.a[i] + 1]):
                left -= data[at] * z[indices[at], k]
            z[aliases.x[i], k] = left / aliases.c[i]


@kernel
def multiply_elements(elements: Elements, z: np.ndarray) -> np.ndarray:
    """The sum of the elements, times z."""
    product = np.zeros_like(z)
    for element in range(len(elements.address)):
        start, size = elements.start[element], elements.start[element + 1] - elements.start[element]
        entries = doubles_at(elements.address[element], size * (size + 1) // 2)
        given, image = np.empty(size), np.empty(size)
        for k in range(z.shape[1]):
            for i in range(size):
                given[i] = elements.weights[start + i] * z[elements.variables[start + i], k]
            for i in range(size):
                at, total, value = uintp(i * (i + 1) // 2), 0.0, given[i]
                for j in range(uintp(i)):
                    total += entries[at + j] * given[j]
                    image[j] += entries[at + j] * value
                image[i] = total + entries[at + uintp(i)] * value
            for i in range(size):
                product[elements.variables[start + i], k] += elements.weights[start + i] * image[i]
    return product
