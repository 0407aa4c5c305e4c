"""The numerical multifrontal factorisation L D L', with delayed pivots.

Each front takes its elements and its children's Schur complements off one stack, eliminates what it safely can, and
leaves the rest on the stack. A variable without a stable pivot moves to the parent's front. That is how a subtree that
is singular by itself joins its parent: only its null directions do.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np
from numba import uintp

from ddtree._threads import blas_threads
from ddtree.kernels._cholesky import factor_definite
from ddtree.kernels._foreign import doubles_at
from ddtree.kernels._front import LANES, PANEL, SINGULAR, factor_pivoted, padded, trapezoid
from ddtree.kernels._jit import inlined, kernel
from ddtree.kernels._structure import Elements, Rows, Structure, enlarged

_spare_workspace: ContextVar[list[np.ndarray]] = ContextVar("spare_workspace")


class Factors(NamedTuple):
    structure: Structure
    eliminated: np.ndarray  # (nodes) the number of pivots of each front
    summed_start: np.ndarray  # (nodes + 1) into the next three
    summed: np.ndarray  # each front's pivots in their order, then the variables that it delayed
    reciprocals: np.ndarray  # the diagonal of inv(D)
    couplings: np.ndarray  # and its subdiagonal
    value_start: np.ndarray  # (nodes + 1) into `values`
    values: np.ndarray  # each front's columns of L, from the diagonal down
    largest_front: int


class Remainder(NamedTuple):
    """The Schur complement that a root leaves, on its delayed variables and then its border."""

    variables: np.ndarray
    delayed: int
    packed: np.ndarray  # the lower triangle, row by row


class Pivots(NamedTuple):
    positive: int
    negative: int
    smallest: float
    largest: float
    weakest: int  # the variable of the smallest pivot


class ZeroColumnError(ArithmeticError):
    """The matrix is exactly singular. The argument is the variable whose column vanished."""


def factor(
    structure: Structure, elements: Elements, rows: Rows, may_delay: bool
) -> tuple[Factors, dict[int, Remainder]]:
    """Eliminate the nodes' variables, and return the factors with the remainder of each root that has a border."""
    factors, stack, zero_column = factor_forest(structure, elements, rows, may_delay)
    if zero_column >= 0:
        raise ZeroColumnError(zero_column)
    remainders, at = {}, 0
    for root in np.flatnonzero((structure.parent < 0) & (np.diff(structure.border_start) > 0)).tolist():
        delayed = factors.summed[factors.summed_start[root] + factors.eliminated[root] : factors.summed_start[root + 1]]
        variables = np.concatenate(
            [delayed, structure.border[structure.border_start[root] : structure.border_start[root + 1]]]
        )
        size = len(variables) * (len(variables) + 1) // 2
        remainders[root] = Remainder(variables, len(delayed), stack[at : at + size])
        at += size
    return factors, remainders


def factor_forest(
    structure: Structure, elements: Elements, rows: Rows, may_delay: bool
) -> tuple[Factors, np.ndarray, int]:
    """The factors, the roots' packed remainders end to end, and a variable whose column vanished, or -1.

    Such a column ends the work, except at a root with `may_delay` off: that front is just left without pivots.
    """
    entries, stack_size, order = storage_need(structure)
    borders = np.diff(structure.border_start)[structure.parent < 0]
    # NumPy asks for huge pages and Numba does not, and pages that are never touched cost nothing.
    slack = 2 if may_delay else 1
    values, left = np.empty(slack * entries), np.empty(slack * int((borders * (borders + 1) // 2).sum()))
    with blas_threads(order), _workspace(slack * stack_size, slack * (order + 2 * LANES) ** 2) as (stack, front):
        *arrays, left, zero_column = _factor(structure, elements, rows, may_delay, values, left, stack, front)
    return Factors(structure, *arrays), left, zero_column


@contextmanager
def sharing_workspace() -> Iterator[None]:
    """Let the factorisations within use the same scratch memory in turn: fresh pages are slow to touch."""
    token = _spare_workspace.set([])
    try:
        yield
    finally:
        _spare_workspace.reset(token)


@contextmanager
def _workspace(stack_size: int, front_size: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    spare, size = _spare_workspace.get([]), stack_size + front_size + LANES
    try:
        memory = spare.pop()
    except IndexError:
        memory = np.empty(0)
    memory = memory if len(memory) >= size else np.empty(size + size // 2)
    aligned = memory[-memory.ctypes.data // 8 % LANES :]
    yield aligned[front_size:], aligned[:front_size]
    spare.append(memory)


@kernel
def storage_need(structure: Structure) -> tuple[int, int, int]:
    """The entries of the factors and of the stack, and the order of the largest front, if no pivot is delayed."""
    parent = structure.parent
    from_children = np.zeros(len(parent), np.int64)
    entries = stack = peak = largest = 0
    for node in range(len(parent)):
        p = structure.own_start[node + 1] - structure.own_start[node]
        b = structure.border_start[node + 1] - structure.border_start[node]
        entries += trapezoid(p + b, p)
        stack += trapezoid(b, b) * (parent[node] >= 0) - from_children[node]
        peak, largest = max(peak, stack), max(largest, p + b)
        if parent[node] >= 0:
            from_children[parent[node]] += trapezoid(b, b)
    return entries, peak, largest


@kernel
def _factor(
    structure: Structure,
    elements: Elements,
    rows: Rows,
    may_delay: bool,
    values: np.ndarray,
    left: np.ndarray,
    stack: np.ndarray,
    front: np.ndarray,
) -> tuple:
    parent, own_start, border_start, border, variable_count = structure
    nodes = len(parent)
    eliminated = np.zeros(nodes, np.int64)
    summed_start, value_start = np.zeros(nodes + 1, np.int64), np.zeros(nodes + 1, np.int64)
    summed = np.empty(own_start[nodes], np.int32)
    reciprocals, couplings = np.empty(own_start[nodes]), np.empty(own_start[nodes])
    position, relative = np.empty(variable_count, np.uint32), np.empty(variable_count, np.uint32)
    waiting, waiting_at = np.empty(nodes + 1, np.int64), np.zeros(nodes + 1, np.int64)
    panel = np.empty(0)
    top = largest_front = left_size = 0
    zero_column = -1

    for node in range(nodes):
        bottom, p = top, own_start[node + 1] - own_start[node]
        while bottom > 0 and parent[waiting[bottom - 1]] == node:
            bottom -= 1
            child = waiting[bottom]
            p += summed_start[child + 1] - summed_start[child] - eliminated[child]
        m = p + border_start[node + 1] - border_start[node]
        largest_front = max(largest_front, m)
        here = summed_start[node]
        summed_start[node + 1] = here + p
        if here + p > len(summed):
            summed = enlarged(summed, here + p)
            reciprocals, couplings = enlarged(reciprocals, here + p), enlarged(couplings, here + p)
        order = padded(m)
        if order * order > len(front):
            front = np.empty(2 * order * order)
        if value_start[node] + trapezoid(m, p) > len(values):
            values = enlarged(values, value_start[node] + trapezoid(m, p))

        # Delayed variables come first, so that each child's variables keep their order in this front.
        at = here
        for child in waiting[bottom:top]:
            for i in range(summed_start[child] + eliminated[child], summed_start[child + 1]):
                summed[at] = summed[i]
                at += 1
        for variable in range(own_start[node], own_start[node + 1]):
            summed[at] = variable
            at += 1
        for i in range(p):
            position[summed[here + i]], couplings[here + i] = i, 0.0
        for i in range(m - p):
            position[border[border_start[node] + i]] = p + i

        # Cholesky comes first. If it fails, the front is assembled again, which is cheaper than keeping a copy.
        F, k, is_cholesky = front[: order * order].reshape(order, order), p, True
        for may_try in (True, False):
            _clear(F)
            _add_elements(F, position, elements, node)
            _add_rows(F, position, rows, node)
            for slot in range(bottom, top):
                child, count = waiting[slot], 0
                for i in range(summed_start[child] + eliminated[child], summed_start[child + 1]):
                    relative[count] = position[summed[i]]
                    count += 1
                for i in range(border_start[child], border_start[child + 1]):
                    relative[count] = position[border[i]]
                    count += 1
                _extend_add(F, relative, count, stack, waiting_at[slot])
            is_cholesky = may_try and _has_positive_diagonal(F, p)
            if not is_cholesky or factor_definite(F, m, p, may_delay):
                break
        if not is_cholesky:
            if (PANEL + 1) * order > len(panel):
                panel = np.empty(2 * (PANEL + 1) * order)
            W = panel[: (PANEL + 1) * order].reshape(PANEL + 1, order)
            k = factor_pivoted(F, p, may_delay, couplings[here:], summed[here:], W)
            if k == SINGULAR or (k < p and (m == p or not may_delay)):
                zero_column, k = summed[here + max(k, 0)], 0
                if may_delay or parent[node] >= 0:
                    break
        _store(F, m, k, is_cholesky, values, value_start[node], reciprocals, here)
        eliminated[node], value_start[node + 1] = k, value_start[node] + trapezoid(m, k)

        k, top = k if may_delay else p, bottom
        size = trapezoid(m - k, m - k)
        if parent[node] < 0:
            if left_size + size > len(left):
                left = enlarged(left, left_size + size)
            _pack_by_rows(F, m, k, left, left_size)
            left_size += size
        else:
            waiting[top], waiting_at[top + 1] = node, waiting_at[top] + size
            if waiting_at[top + 1] > len(stack):
                stack = enlarged(stack, waiting_at[top + 1])
            _push(F, m, k, stack, waiting_at[top])
            top += 1

    left = left[:left_size]
    return (
        eliminated,
        summed_start,
        summed,
        reciprocals,
        couplings,
        value_start,
        values,
        largest_front,
        left,
        zero_column,
    )


@inlined
def _clear(F: np.ndarray) -> None:
    """The lower triangle, and what the vector code reads beside it."""
    entries, order = F.reshape(-1), len(F)
    for j in range(order if order > 64 else 1):
        for i in range(uintp(j * order + j // LANES * LANES), uintp((j + 1) * order if order > 64 else order * order)):
            entries[i] = 0.0


@inlined
def _has_positive_diagonal(F: np.ndarray, p: int) -> bool:
    is_positive = True
    for j in range(uintp(p)):
        is_positive &= F[j, j] > 0
    return is_positive


@inlined
def _store(
    F: np.ndarray, m: int, k: int, is_cholesky: bool, values: np.ndarray, at: int, reciprocals: np.ndarray, here: int
) -> None:
    for j in range(k):
        unit = 1.0 / F[j, j] if is_cholesky else 1.0
        reciprocals[here + j] = unit * unit if is_cholesky else F[j, j]
        for i in range(uintp(m - j)):
            values[uintp(at) + i] = F[uintp(j), uintp(j) + i] * unit
        at += m - j


@inlined
def _add_elements(F: np.ndarray, position: np.ndarray, elements: Elements, node: int) -> None:
    variables, weights = elements.variables, elements.weights
    for element in range(elements.first[node], elements.first[node + 1]):
        start, size = uintp(elements.start[element]), elements.start[element + 1] - elements.start[element]
        entries = doubles_at(elements.address[element], trapezoid(size, size))
        for i in range(size):
            if variables[start + uintp(i)] < 0:
                continue
            row, weight = position[uintp(variables[start + uintp(i)])], weights[start + uintp(i)]
            at = uintp(i * (i + 1) // 2)
            for j in range(uintp(i + 1)):
                if variables[start + j] >= 0:
                    column = position[uintp(variables[start + j])]
                    both = 2.0 if row == column and j != uintp(i) else 1.0  # two aliases of one variable
                    F[min(row, column), max(row, column)] += both * weight * weights[start + j] * entries[at + j]


@inlined
def _add_rows(F: np.ndarray, position: np.ndarray, rows: Rows, node: int) -> None:
    for listed in range(rows.first[node], rows.first[node + 1]):
        row = rows.rows[listed]
        variable, weight = rows.variables[row], rows.weights[row]
        for at in range(rows.indptr[row], rows.indptr[row + 1]):
            column = uintp(rows.indices[uintp(at)])
            if rows.variables[column] >= variable:
                F[position[variable], position[uintp(rows.variables[column])]] += (
                    weight * rows.weights[column] * rows.data[uintp(at)]
                )


@inlined
def _extend_add(F: np.ndarray, relative: np.ndarray, count: int, stack: np.ndarray, at: int) -> None:
    for j in range(count):
        column = relative[j]
        for i in range(uintp(count - j)):
            F[column, relative[uintp(j) + i]] += stack[uintp(at) + i]
        at += count - j


@inlined
def _push(F: np.ndarray, m: int, k: int, stack: np.ndarray, at: int) -> None:
    for j in range(k, m):
        for i in range(uintp(m - j)):
            stack[uintp(at) + i] = F[uintp(j), uintp(j) + i]
        at += m - j


@inlined
def _pack_by_rows(F: np.ndarray, m: int, k: int, packed: np.ndarray, at: int) -> None:
    """A Schur complement that leaves the forest is packed like an element."""
    for tile in range(k, m, 16):
        for i in range(tile, m):
            row = at + (i - k) * (i - k + 1) // 2 - k
            for j in range(tile, min(tile + 16, i + 1)):
                packed[uintp(row + j)] = F[uintp(j), uintp(i)]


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


@kernel
def remainder_entries(structure: Structure, stack: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The values, rows and columns of both triangles of the remainders, where every node is a root."""
    total = 2 * len(stack) - len(structure.border)
    values, rows, columns = np.empty(total), np.empty(total, np.int32), np.empty(total, np.int32)
    count = at = 0
    for node in range(len(structure.parent)):
        border = structure.border[structure.border_start[node] : structure.border_start[node + 1]]
        for i in range(len(border)):
            for j in range(len(border)):
                values[count] = stack[at + max(i, j) * (max(i, j) + 1) // 2 + min(i, j)]
                rows[count], columns[count] = border[i], border[j]
                count += 1
        at += trapezoid(len(border), len(border))
    return values, rows, columns
