"""What every direct solver does around its elimination: a check for singularity, and iterative refinement."""

from typing import Protocol

import numpy as np

from ddtree.elimination._stage import singular_at
from ddtree.solvers._interface import Outcome, Prepared, relative_residual
from ddtree.system._flat import FlatSystem

_GOOD_BACKWARD_ERROR = 1e-14
GOOD_RESIDUAL = 1e-10
WORST_BACKWARD_ERROR = 1e-10
_MOST_REFINEMENTS = 10


class Inverse(Protocol):
    @property
    def block_solves(self) -> int:
        """So far."""

    def solve(self, b: np.ndarray) -> np.ndarray: ...

    def doubt(self) -> str | None:
        """The vertex or arc of a pivot that may be mere rounding."""


class Refined(Prepared):
    """An exact inverse, made safe against singular systems and against rounding."""

    def __init__(self, flat: FlatSystem, inverse: Inverse) -> None:
        super().__init__(flat)
        self.inverse = inverse
        self._scale = flat.scale[: flat.ownership.owned_count]
        self._is_ill_conditioned = False  # it looked singular, and has proved not to be
        if place := inverse.doubt():
            self._confirm_regular(place)
        self._set_up_solves = inverse.block_solves

    def solve(self, b: np.ndarray) -> Outcome:
        flat, ownership = self.flat, self.flat.ownership
        solves_before = self.inverse.block_solves
        b_norms, b_sizes = ownership.norms(b), ownership.maxima(b, times=self._scale)
        z = self.inverse.solve(b)
        z_sizes = ownership.maxima(z, over=self._scale)
        if not self._is_ill_conditioned and not (z_sizes <= 1e10 * b_sizes).all():
            self._confirm_regular(ownership.name_of_largest(z / self._scale[:, None]))
        sizes = np.maximum(z_sizes + b_sizes, np.finfo(float).tiny)

        def errors_of(z: np.ndarray) -> tuple[np.ndarray, float, float]:
            r = flat.apply(z)
            np.subtract(b, r, out=r)
            backward = np.max(ownership.maxima(r, times=self._scale) / sizes, initial=0.0)
            return r, relative_residual(flat, r, b_norms), backward

        r, residual, backward = errors_of(z)
        residuals, last_step = [residual], 1.0
        while len(residuals) <= _MOST_REFINEMENTS:
            if backward <= _GOOD_BACKWARD_ERROR and residual <= GOOD_RESIDUAL and not self._is_ill_conditioned:
                break
            correction = self.inverse.solve(r)
            step, refined = np.max(ownership.maxima(correction, over=self._scale) / sizes, initial=0.0), z + correction
            r, new_residual, new_backward = errors_of(refined)
            gain = max(residual / max(new_residual, 1e-300), backward / max(new_backward, 1e-300))
            if self._is_ill_conditioned:  # the error goes on falling after the residual has reached its floor
                gain = max(gain, last_step / step) if step > _GOOD_BACKWARD_ERROR else min(gain, 1.5)
            if not gain > 1 or new_backward > max(backward, _GOOD_BACKWARD_ERROR):
                break
            z, residual, backward, last_step = refined, new_residual, new_backward, step
            residuals.append(residual)
            if gain < 2:
                break

        failure = None
        if not backward <= WORST_BACKWARD_ERROR:
            failure = (
                f"the direct solve is inaccurate: refinement stalled at a backward error of {backward:.1e}; the system "
                "is close to singular or overflows, or a block's solve() is not the inverse of its apply()"
            )
        return Outcome(z, residuals, self._set_up_solves + self.inverse.block_solves - solves_before, failure)

    def _confirm_regular(self, place: str) -> None:
        """Raise unless refinement converges on random data. With a null vector it cannot, whatever the scaling."""
        ownership = self.flat.ownership
        b = np.random.default_rng(ownership.comm.rank).standard_normal((len(self._scale), 2)) / self._scale[:, None]
        with np.errstate(all="ignore"):
            z = self.inverse.solve(b)
            size = step = ownership.maxima(z, over=self._scale)
            while ownership.global_count > 0 and not (step < 1e-3 * size).all():
                correction = self.inverse.solve(b - self.flat.apply(z))
                z, last_step, step = z + correction, step, ownership.maxima(correction, over=self._scale)
                if not (step < np.maximum(0.25 * last_step, 1e-3 * size)).all():
                    raise singular_at(place)
        self._is_ill_conditioned = True
