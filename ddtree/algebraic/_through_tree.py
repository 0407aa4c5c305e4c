"""Solving a system that is no tree, by any solver, through the tree system of its nesting."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy import sparse

from ddtree.algebraic._nesting import NamedOwnership, Nesting
from ddtree.solvers._interface import Outcome, Prepared, Solver, relative_residual
from ddtree.solvers._refinement import GOOD_RESIDUAL, WORST_BACKWARD_ERROR
from ddtree.system._blocks import BlockSolver
from ddtree.system._flat import FlatSystem

_MOST_REFINEMENTS = 5


class UnforeseenEntryError(LookupError):
    """The matrix has an entry for which the nesting has no place."""


class Embedding:
    """The equilibrated tree system of a given system, and the maps between their vectors. Collective."""

    def __init__(
        self, given: FlatSystem, nesting: Nesting, ownership: NamedOwnership, large: Mapping[int, BlockSolver]
    ) -> None:
        """`large` are the leaves' blocks in `given.K` that have a solver of their own."""
        self.given, self.nesting, self._comm = given, nesting, ownership.comm
        unknowns = given.ownership.global_indices()
        self._scale = given.scale.copy()
        self._scale[nesting.is_interior[unknowns] & np.isin(nesting.home[unknowns], [*given.opaque, *large])] = 1.0
        local = np.full(ownership.global_count, -1, np.int32)  # the place on this rank of each row of the tree system
        local[ownership.global_indices()] = np.arange(ownership.local_count, dtype=np.int32)
        self.flat = FlatSystem(ownership, self._matrix(ownership, unknowns, local), given.opaque, dict(large))

        self._owned = unknowns[: given.ownership.owned_count]
        self._rows = local[nesting.row_of[self._owned]]
        if self._comm.size > 1:
            # An interface unknown may have different owners in the two systems, so all ranks learn all of them.
            interface = np.flatnonzero(~nesting.is_interior)
            self._interface_rows = local[nesting.row_of[interface]]
            self._holds = (self._interface_rows >= 0) & (self._interface_rows < ownership.owned_count)
            self._stays = nesting.is_interior[self._owned]
            self._sent = np.searchsorted(interface, self._owned[~self._stays])

    def into_tree(self, b: np.ndarray) -> np.ndarray:
        b, nested = self._scale[: len(b), None] * b, np.zeros((self.flat.ownership.owned_count, b.shape[1]))
        if self._comm.size == 1:
            nested[self._rows] = b
            return nested
        nested[self._rows[self._stays]] = b[self._stays]
        nested[self._interface_rows[self._holds]] = self._shared(self._sent, b[~self._stays])[self._holds]
        return nested

    def out_of_tree(self, nested: np.ndarray) -> np.ndarray:
        if self._comm.size == 1:
            return self._scale[:, None] * nested[self._rows]
        z = np.empty((len(self._owned), nested.shape[1]))
        z[self._stays] = nested[self._rows[self._stays]]
        z[~self._stays] = self._shared(self._holds, nested[self._interface_rows[self._holds]])[self._sent]
        return self._scale[: len(z), None] * z

    def _shared(self, where: np.ndarray, values: np.ndarray) -> np.ndarray:
        interface = np.zeros((len(self._holds), values.shape[1]))
        interface[where] = values
        self._comm.Allreduce(MPI.IN_PLACE, interface)
        return interface

    def _matrix(self, ownership: NamedOwnership, unknowns: np.ndarray, local: np.ndarray) -> sparse.csr_array:
        entries = self.given.K.tocoo(copy=False)
        values = entries.data * self._scale[entries.row] * self._scale[entries.col]
        is_serial = self._comm.size == 1
        i, j = self.nesting.place(*(at if is_serial else unknowns[at] for at in entries.coords))
        if min(i.min(initial=0), j.min(initial=0)) < 0:
            raise UnforeseenEntryError
        tie, copy, other = self.nesting.ties
        if not is_serial:  # an entry of D moves to the owner of its arc
            moves = np.minimum(i, j) >= ownership.sizes.sum()
            arrived = zip(*self._comm.allgather((values[moves], i[moves], j[moves])), strict=True)
            values, i, j = (np.concatenate([a[~moves], *b]) for a, b in zip((values, i, j), arrived, strict=True))
            first = local[np.minimum(i, j)]
            is_ours = (first >= 0) & (first < ownership.owned_count)
            values, i, j = values[is_ours], local[i[is_ours]], local[j[is_ours]]
            tie, copy, other = (local[rows[local[tie] >= 0]] for rows in self.nesting.ties)
        values = np.concatenate([values, np.repeat([1.0, -1.0, 1.0, -1.0], len(tie))])
        coordinates = np.concatenate([i, tie, tie, copy, other]), np.concatenate([j, copy, other, tie, tie])
        return sparse.csr_array((values, coordinates), (ownership.local_count,) * 2)


class ThroughTree(Prepared):
    """A solver that is set up on the tree system, and is held to the residual of the given one."""

    def __init__(self, embedding: Embedding, solver: Solver, previous: Any = None) -> None:
        super().__init__(embedding.given)
        self.embedding = embedding
        self._tolerance: float | None = getattr(solver, "rtol", None)
        settings: Any = solver
        if self._tolerance is not None:  # the given residual is a little larger, and a second pass costs as much again
            settings = replace(settings, rtol=self._tolerance / 10)
        self._on_tree: Prepared = settings._prepare(embedding.flat, previous._on_tree if previous else None)

    @cached_property
    def inertia(self) -> tuple[int, int, int]:
        positive, negative, zero = self._on_tree.inertia
        return positive - self.embedding.nesting.tie_count, negative - self.embedding.nesting.tie_count, zero

    def solve(self, b: np.ndarray) -> Outcome:
        embedding, given = self.embedding, self.embedding.given
        b_norms, goal = given.ownership.norms(b), self._tolerance or GOOD_RESIDUAL
        z, r, block_solves = np.zeros_like(b), b, 0
        residuals: list[float] = []
        for _ in range(_MOST_REFINEMENTS + 1):
            step = self._on_tree.solve(embedding.into_tree(r))
            block_solves += step.block_solves
            refined = z + embedding.out_of_tree(step.z)
            new_r = b - given.apply(refined)
            residual, last = relative_residual(given, new_r, b_norms), residuals[-1] if residuals else np.inf
            if residuals and not residual < last:
                break
            # Within a step only the tree system's residuals are known; the last of each step is the true one.
            known = [(last if residuals else 1.0) * value for value in step.residuals[:-1]]
            z, r, residuals = refined, new_r, residuals + known[bool(residuals) :] + [residual]
            if step.failure or not goal < residual < last / 2:
                break
        return Outcome(z, residuals, block_solves, self._failure(b, z, r, residuals[-1], step.failure))

    def _failure(self, b: np.ndarray, z: np.ndarray, r: np.ndarray, residual: float, cause: str | None) -> str | None:
        if residual <= (self._tolerance or GOOD_RESIDUAL):
            return None
        if self._tolerance is not None:
            missed = f"the true residual is {residual:.1e}, above rtol = {self._tolerance:g}"
            return f"{missed}; on the tree system, {cause}" if cause else f"{missed}, and has stalled; use Direct()"
        maxima, scale = self.embedding.given.ownership.maxima, self.embedding.given.scale[: len(b), None]
        if (maxima(scale * r) <= WORST_BACKWARD_ERROR * (maxima(z / scale) + maxima(scale * b))).all():
            return None
        return cause or f"the solve is inaccurate: refinement stalled at a true residual of {residual:.1e}"
