"""Who owns a vertex, and the exchange along arcs.

A rank owns some vertices and the arcs that leave them. It also keeps a ghost of each foreign arc that enters one of
its vertices. Its vectors are arrays of shape (unknowns, columns), laid out as [owned x | owned y | ghost y]; most
functions take and return just the owned part.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

from mpi4py import MPI
from mpi4py.util import pkl5

import numpy as np

from ddtree._arrays import offsets, ranges
from ddtree.kernels._sparse import column_maxima
from ddtree.system._tree import Tree


def assign_owners(tree: Tree, ranks: int, leaf_work: np.ndarray | None = None) -> np.ndarray:
    """Give each rank a run of neighbouring leaves of about equal work, and each parent to its first child's rank."""
    work = np.ones(len(tree.leaves)) if leaf_work is None else np.maximum(leaf_work, 1)
    middle = (np.cumsum(work) - work / 2) / work.sum()
    owner = np.full(tree.vertex_count, ranks)
    owner[tree.leaves] = middle * ranks if len(work) > ranks else np.arange(len(work))
    for vertex in tree.postorder[:-1] if ranks > 1 else ():
        owner[tree.parent[vertex]] = min(owner[tree.parent[vertex]], owner[vertex])
    return owner % ranks


def exchange(comm: MPI.Comm, outgoing: list[Any]) -> list[Any]:
    """Send each rank its item, and return the item that each rank sent. Our own item is not copied."""
    if comm.size == 1:
        return outgoing
    incoming = pkl5.Intracomm(comm).alltoall([None if r == comm.rank else item for r, item in enumerate(outgoing)])
    incoming[comm.rank] = outgoing[comm.rank]
    return incoming


class Ownership:
    """The owners of a tree's vertices, and where their unknowns sit in this rank's vectors."""

    def __init__(self, comm: MPI.Comm, tree: Tree, owner: np.ndarray, sizes: np.ndarray, rows: np.ndarray) -> None:
        self.comm, self.tree, self.owner = comm, tree, owner
        self.sizes, self.rows = sizes, rows  # unknowns of every vertex and of every arc
        tail_owner, head_owner = owner[tree.tails], owner[tree.heads]
        self.vertices = np.flatnonzero(owner == comm.rank)
        self.arcs = np.flatnonzero(tail_owner == comm.rank)
        ghosts = np.flatnonzero((head_owner == comm.rank) & (tail_owner != comm.rank))
        self.ghost_arcs = ghosts[np.argsort(tail_owner[ghosts], kind="stable")]
        lent = self.arcs[head_owner[self.arcs] != comm.rank]
        lent = lent[np.argsort(head_owner[lent], kind="stable")]

        local_arcs = np.concatenate([self.arcs, self.ghost_arcs])
        self._starts = offsets(np.concatenate([sizes[self.vertices], rows[local_arcs]]))
        self.x_start, self.y_start = np.full(tree.vertex_count, -1), np.full(tree.arc_count, -1)
        self.x_start[self.vertices] = self._starts[: len(self.vertices)]
        self.y_start[local_arcs] = self._starts[len(self.vertices) : -1]
        self.x_count = int(sizes[self.vertices].sum())
        self.owned_count = self.x_count + int(rows[self.arcs].sum())
        self.local_count = int(self._starts[-1])
        self.global_count = int(sizes.sum() + rows.sum())

        self._lent = self.y_indices(lent)
        self._lent_counts = np.bincount(head_owner[lent], rows[lent], comm.size).astype(int)
        self._ghost_counts = np.bincount(tail_owner[ghosts], rows[ghosts], comm.size).astype(int)

    def x_slice(self, vertex: int) -> slice:
        return slice(self.x_start[vertex], self.x_start[vertex] + self.sizes[vertex])

    def x_indices(self, vertices: np.ndarray) -> np.ndarray:
        return ranges(self.x_start[vertices], self.sizes[vertices])

    def y_indices(self, arcs: np.ndarray) -> np.ndarray:
        return ranges(self.y_start[arcs], self.rows[arcs])

    @cached_property
    def coupling_rows(self) -> np.ndarray:
        """The rows of all arcs at each vertex."""
        tree = self.tree
        return np.bincount(np.r_[tree.tails, tree.heads], np.tile(self.rows, 2), tree.vertex_count).astype(int)

    @cached_property
    def vertex_of_x(self) -> np.ndarray:
        return np.repeat(self.vertices, self.sizes[self.vertices])

    @cached_property
    def arc_of_y(self) -> np.ndarray:
        """Ghosts included."""
        arcs = np.concatenate([self.arcs, self.ghost_arcs])
        return np.repeat(arcs, self.rows[arcs])

    def multipliers(self, arcs: np.ndarray) -> np.ndarray:
        """Like `y_indices`, for a vector that holds only y."""
        return self.y_indices(arcs) - self.x_count

    def anywhere(self, count: int, marked: np.ndarray) -> np.ndarray:
        """A mask of `count` vertices or arcs, from the numbers that each rank marks. Collective."""
        return self.comm.allreduce(np.bincount(marked, minlength=count)) > 0

    def global_indices(self) -> np.ndarray:
        """The row of `TreeSystem.matrix()` for each local unknown."""
        sizes = np.concatenate([self.sizes, self.rows])
        pieces = np.concatenate([self.vertices, len(self.sizes) + self.arcs, len(self.sizes) + self.ghost_arcs])
        return ranges(offsets(sizes)[pieces], sizes[pieces])

    def name_of(self, index: int) -> str:
        """The vertex or arc that a local unknown belongs to."""
        piece = int(np.searchsorted(self._starts, index, side="right")) - 1
        if piece < len(self.vertices):
            return f"vertex {self.vertices[piece]}"
        return self.tree.arc_name(np.concatenate([self.arcs, self.ghost_arcs])[piece - len(self.vertices)])

    def name_of_largest(self, owned: np.ndarray) -> str:
        """The vertex or arc with the largest entry of a vector, or with a NaN. Collective."""
        sizes = np.nan_to_num(np.abs(owned), nan=np.inf).max(axis=1)
        return max(self.comm.allreduce([(sizes.max(), self.name_of(int(sizes.argmax())))] if len(sizes) else []))[1]

    def split(self, z: np.ndarray) -> tuple[list[Any], list[Any]]:
        """Views of an owned vector for each vertex and each arc, with None for those of other ranks."""
        starts = self._starts.tolist()
        pieces: list[Any] = [None] * (len(self.sizes) + len(self.rows))
        for at, piece in enumerate(np.concatenate([self.vertices, len(self.sizes) + self.arcs]).tolist()):
            pieces[piece] = z[starts[at] : starts[at + 1]]
        return pieces[: len(self.sizes)], pieces[len(self.sizes) :]

    def with_ghosts(self, owned: np.ndarray) -> np.ndarray:
        """An owned vector, or its y part, followed by the ghosts' values. Collective."""
        if self.comm.size == 1:
            return owned
        lent = owned[self._lent - self.owned_count]
        return np.concatenate([owned, self._swap(lent, self._lent_counts, self._ghost_counts)])

    def without_ghosts(self, local: np.ndarray, combine: np.ufunc = np.add) -> np.ndarray:
        """The owned part of `local`, in place, with other ranks' ghost entries combined into it. Collective."""
        if self.comm.size == 1:
            return local
        owned, ghosts = np.split(local, [len(local) - (self.local_count - self.owned_count)])
        lent = self._lent - self.owned_count
        owned[lent] = combine(owned[lent], self._swap(ghosts, self._ghost_counts, self._lent_counts))
        return owned

    def send_to_tails[T](self, parcels: Mapping[int, T]) -> dict[int, T]:
        """Move a parcel along each of some arcs to the owner of its tail. Collective."""
        return self._send(parcels, self.tree.tails)

    def send_to_heads[T](self, parcels: Mapping[int, T]) -> dict[int, T]:
        return self._send(parcels, self.tree.heads)

    def norms(self, owned: np.ndarray) -> np.ndarray:
        """The 2-norm of each column, without overflow or underflow. Collective."""
        with np.errstate(over="ignore", invalid="ignore"):
            squares = self.comm.allreduce(np.einsum("ij,ij->j", owned, owned))
            if ((squares > 1e-280) & (squares < np.inf)).all():
                return np.sqrt(squares)
            unit = np.maximum(self.maxima(owned), np.finfo(float).tiny)
            return unit * np.sqrt(self.comm.allreduce(((owned / unit) ** 2).sum(axis=0)))

    def maxima(self, owned: np.ndarray, times: np.ndarray | None = None, over: np.ndarray | None = None) -> np.ndarray:
        """The largest magnitude in each column, with the rows multiplied or divided by a vector. Collective."""
        scale = times if times is not None else over if over is not None else np.empty(0)
        return np.max(self.comm.allgather(column_maxima(np.ascontiguousarray(owned), scale, over is not None)), axis=0)

    def _send[T](self, parcels: Mapping[int, T], ends: np.ndarray) -> dict[int, T]:
        outgoing: list[dict[int, T]] = [{} for _ in range(self.comm.size)]
        for arc, parcel in parcels.items():
            outgoing[self.owner[ends[arc]]][arc] = parcel
        return {arc: parcel for batch in exchange(self.comm, outgoing) for arc, parcel in batch.items()}

    def _swap(self, sent: np.ndarray, sent_counts: np.ndarray, received_counts: np.ndarray) -> np.ndarray:
        received = np.empty((received_counts.sum(), *sent.shape[1:]))
        width = int(np.prod(sent.shape[1:]))
        self.comm.Alltoallv([np.ascontiguousarray(sent), sent_counts * width], [received, received_counts * width])
        return received
