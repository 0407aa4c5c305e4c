"""The direct solver: elimination, a check for singularity, and iterative refinement."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ddtree.elimination._stage import singular_at
from ddtree.elimination._sweeps import Elimination
from ddtree.solvers._interface import Outcome, Prepared, Solver, relative_residual
from ddtree.system._flat import FlatSystem

_GOOD_BACKWARD_ERROR = 1e-14
_GOOD_RESIDUAL = 1e-10
_WORST_BACKWARD_ERROR = 1e-10
_MOST_REFINEMENTS = 10


@dataclass(frozen=True)
class Direct(Solver):
    """Block elimination in two sweeps, at a cost that is linear in the size of the tree.

    It asks only that the whole system be invertible: blocks and subtrees may be singular, and Schur blocks indefinite.
    """

    def _prepare(self, flat: FlatSystem, previous: Any = None) -> Prepared:
        return _Factors(flat, previous)


class _Factors(Prepared):
    def __init__(self, flat: FlatSystem, previous: "_Factors | None") -> None:
        self._flat = flat
        self._elimination: Elimination = Elimination(flat, previous._elimination if previous else None)
        self._scale = flat.scale[: flat.ownership.owned_count, None]
        self._set_up_solves = 2 * int(flat.ownership.rows.sum())  # each row of an arc meets two blocks
        self._solves_per_column = 2 * flat.ownership.tree.vertex_count
        self._known_regular = False
        if place := self._elimination.doubt():
            self._confirm_regular(place)

    @property
    def inertia(self) -> tuple[int, int, int]:
        return self._elimination.inertia

    def solve(self, b: np.ndarray) -> Outcome:
        flat, ownership = self._flat, self._flat.ownership
        b_norms, b_sizes = ownership.norms(b), ownership.maxima(self._scale * b)
        z = self._elimination.solve(b)
        z_sizes = ownership.maxima(z / self._scale)
        if not self._known_regular and not (z_sizes <= 1e10 * b_sizes).all():
            self._confirm_regular(ownership.name_of_largest(z / self._scale))
        sizes = np.maximum(z_sizes + b_sizes, np.finfo(float).tiny)

        def errors_of(z: np.ndarray) -> tuple[np.ndarray, float, float]:
            r = b - flat.apply(z)
            backward = np.max(ownership.maxima(self._scale * r) / sizes, initial=0.0)
            return r, relative_residual(flat, r, b_norms), backward

        r, residual, backward = errors_of(z)
        residuals, sweeps = [residual], 1
        while (backward > _GOOD_BACKWARD_ERROR or residual > _GOOD_RESIDUAL) and sweeps <= _MOST_REFINEMENTS:
            refined, sweeps = z + self._elimination.solve(r), sweeps + 1
            r, new_residual, new_backward = errors_of(refined)
            gain = max(residual / max(new_residual, 1e-300), backward / max(new_backward, 1e-300))
            if not gain > 1 or new_backward > max(backward, _GOOD_BACKWARD_ERROR):
                break
            z, residual, backward = refined, new_residual, new_backward
            residuals.append(residual)
            if gain < 2:
                break

        failure = None
        if not backward <= _WORST_BACKWARD_ERROR:
            failure = (
                f"the direct solve is inaccurate: refinement stalled at a backward error of {backward:.1e}; the system "
                "is close to singular or overflows, or a block's solve() is not the inverse of its apply()"
            )
        return Outcome(z, residuals, self._set_up_solves + sweeps * b.shape[1] * self._solves_per_column, failure)

    def _confirm_regular(self, place: str) -> None:
        """Raise unless refinement converges on random data. With a null vector it cannot, whatever the scaling."""
        ownership = self._flat.ownership
        b = np.random.default_rng(ownership.comm.rank).standard_normal((len(self._scale), 2)) / self._scale
        with np.errstate(all="ignore"):
            z = self._elimination.solve(b)
            size = step = ownership.maxima(z / self._scale)
            self._set_up_solves += 2 * self._solves_per_column
            while not (step < 1e-3 * size).all():
                correction = self._elimination.solve(b - self._flat.apply(z))
                z, last_step, step = z + correction, step, ownership.maxima(correction / self._scale)
                self._set_up_solves += 2 * self._solves_per_column
                if not (step < np.maximum(0.25 * last_step, 1e-3 * size)).all():
                    raise singular_at(place)
        self._known_regular = True
