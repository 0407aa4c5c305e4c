"""The blocks and arcs of one rank, checked and gathered into one sparse matrix."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ddtree._arrays import ranges
from ddtree._errors import InputError
from ddtree.kernels._sparse import nonzero_entries
from ddtree.system._blocks import BlockSolver, DenseBlock
from ddtree.system._checks import Matrix, first_asymmetry
from ddtree.system._flat import FlatSystem
from ddtree.system._ownership import Ownership
from ddtree.system._sparse_block import SparseBlock

LARGEST_IN_FRONT = 150  # a sparse block of up to this order is cheaper to treat as dense


class ArcMatrices(NamedTuple):
    """Each is None on a rank that has no use for it."""

    C_out: Matrix | None
    C_in: Matrix | None
    D: Matrix | None


class _Placed(NamedTuple):
    matrix: Matrix
    row: int
    column: int


def coupling_matrix(ownership: Ownership, arcs: Sequence[ArcMatrices]) -> sparse.csr_array:
    """[[0, C'], [C, -D]] on the local unknowns."""
    _check_shapes(ownership, arcs)
    tree, x_start, y_start = ownership.tree, ownership.x_start.tolist(), ownership.y_start.tolist()
    C_outs, C_ins, Ds = [], [], []
    for (C_out, C_in, D), row, tail, head in zip(arcs, y_start, tree.tails.tolist(), tree.heads.tolist(), strict=True):
        if C_out is not None:
            C_outs.append(_Placed(C_out, row, x_start[tail]))
        if C_in is not None:
            C_ins.append(_Placed(C_in, row, x_start[head]))
        if D is not None:
            Ds.append(_Placed(D, row, row))

    out, into = _gathered(C_outs, ownership, "C_out"), _gathered(C_ins, ownership, "C_in")
    minus_D = -_symmetric(Ds, ownership, "D").tocoo()
    parts = [(minus_D.data, minus_D.row, minus_D.col)]
    for values, C in ((out.data, out), (-into.data, into)):
        parts += [(values, C.row, C.col), (values, C.col, C.row)]
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csr_array((values, (rows, columns)), shape=out.shape)


def flatten(ownership: Ownership, blocks: Mapping[int, BlockSolver], coupling: sparse.csr_array) -> FlatSystem:
    x_start, coupled, Bs = ownership.x_start.tolist(), ownership.coupling_rows, []
    opaque: dict[int, BlockSolver] = {}
    large: dict[int, BlockSolver] = {}
    for vertex, block in blocks.items():
        if isinstance(block, DenseBlock):
            Bs.append(_Placed(block.array, x_start[vertex], x_start[vertex]))
        elif isinstance(block, SparseBlock):
            Bs += [_Placed(block.matrix(), x_start[vertex], x_start[vertex])] if block.matrix().nnz else []
            if block.shape[0] > max(LARGEST_IN_FRONT, coupled[vertex]):
                large[vertex] = block
        elif block.shape[0] > 0:
            opaque[vertex] = block
    return FlatSystem(ownership, coupling + _symmetric(Bs, ownership, "the block") if Bs else coupling, opaque, large)


def _symmetric(pieces: Sequence[_Placed], ownership: Ownership, name: str) -> sparse.csr_array:
    matrix = _gathered(pieces, ownership, name).tocsr()
    if matrix.nnz and (entry := first_asymmetry(matrix)):
        raise _asymmetry_error(ownership, name, matrix, *entry)
    return matrix


def _check_shapes(ownership: Ownership, arcs: Sequence[ArcMatrices]) -> None:
    tree = ownership.tree
    expected = zip(*(a.tolist() for a in (ownership.rows, *ownership.sizes[[tree.tails, tree.heads]])), strict=True)
    for k, ((C_out, C_in, D), (rows, tail_size, head_size)) in enumerate(zip(arcs, expected, strict=True)):
        if C_out is not None and C_out.shape[1] != tail_size:
            problem = f"C_out has {C_out.shape[1]} columns but block {tree.tails[k]} has {tail_size} rows"
        elif C_in is not None and C_in.shape[1] != head_size:
            problem = f"C_in has {C_in.shape[1]} columns but block {tree.heads[k]} has {head_size} rows"
        elif C_in is not None and C_in.shape[0] != rows:
            problem = f"C_in has {C_in.shape[0]} rows but C_out has {rows}"
        elif D is not None and D.shape != (rows, rows):
            problem = f"D has shape {D.shape} but C_out has {rows} rows, so it must be {(rows, rows)}"
        else:
            continue
        raise InputError(f"{tree.arc_name(k)}: {problem}")


def _gathered(pieces: Sequence[_Placed], ownership: Ownership, name: str) -> sparse.coo_array:
    """The nonzero entries of many small matrices, with no more than a list operation for each."""
    dense = [piece for piece in pieces if isinstance(piece.matrix, np.ndarray)]
    values = np.concatenate([np.empty(0), *(piece.matrix.ravel() for piece in dense)])
    placement = np.array([(*piece.matrix.shape, piece.row, piece.column) for piece in dense], int).reshape(-1, 4)
    entries = [nonzero_entries(values, placement)]

    if compressed := [(p.matrix, p.row, p.column) for p in pieces if not isinstance(p.matrix, np.ndarray)]:
        height, count, row, column = np.array([(len(m.indptr) - 1, len(m.indices), r, c) for m, r, c in compressed]).T
        values, j, ends = (
            np.concatenate([getattr(m, a) for m, _, _ in compressed]) for a in ("data", "indices", "indptr")
        )
        lengths = np.delete(np.diff(ends), np.cumsum(height + 1)[:-1] - 1)
        i, j, kept = np.repeat(ranges(row, height), lengths), j + np.repeat(column, count), values != 0
        entries.append((values[kept], i[kept].astype(np.int32), j[kept].astype(np.int32)))
    values, i, j = map(np.concatenate, zip(*entries, strict=True)) if compressed else entries[0]
    for bad in np.flatnonzero(~np.isfinite(values))[:1]:
        raise InputError(f"{ownership.name_of(i[bad])}: {name} holds NaN or infinity")
    return sparse.coo_array((values, (i, j)), shape=(ownership.local_count,) * 2)


def _asymmetry_error(ownership: Ownership, name: str, matrix: sparse.csr_array, i: int, j: int) -> InputError:
    starts = np.concatenate([ownership.x_start, ownership.y_start])
    first = starts[starts <= i].max()
    return InputError(
        f"{ownership.name_of(i)}: {name} is not symmetric: entry ({i - first}, {j - first}) is {matrix[i, j]:.12g} "
        f"but entry ({j - first}, {i - first}) is {matrix[j, i]:.12g}; give both triangles of a symmetric matrix"
    )
