"""The Krylov solvers. Whatever PETSc estimates, only the true residual decides that one has converged."""

from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from ddtree._errors import InputError
from ddtree._numbers import as_count
from ddtree._progress import counted
from ddtree.elimination._schur import SchurComplement
from ddtree.elimination._vertex_blocks import VertexBlocks
from ddtree.preconditioners._interface import Preconditioner
from ddtree.preconditioners._non_nested import SchurPreconditioner
from ddtree.solvers._interface import Outcome, Prepared, Solver
from ddtree.system._flat import FlatSystem

if TYPE_CHECKING:
    from ddtree.solvers._ksp import Iteration, Run

_LONGEST_BASIS = 5000  # PETSc allocates its square at the start


@dataclass(frozen=True)
class _Krylov(Solver):
    preconditioner: Preconditioner | None = None
    rtol: float = 1e-8
    max_iterations: int = 100
    options_prefix: str = field(default="ddtree_", kw_only=True, repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self.preconditioner, Preconditioner | None):
            raise InputError(f"preconditioner must be None or such as ddtree.MultiLevel(), not {self.preconditioner!r}")
        check_limits(self.rtol, self.max_iterations)

    def _iteration(self, flat: FlatSystem, size: int, operator: Any, inverse: Any, **options: Any) -> "Iteration":
        from ddtree.solvers._ksp import Iteration

        return Iteration(flat.ownership.comm, size, operator, inverse, options, self.options_prefix)


@dataclass(frozen=True)
class GMRES(_Krylov):
    """GMRES on A inv(P)', without restarts, until |b - A z| <= rtol |b|.

    PETSc options that start with `options_prefix` reach its KSP, and those of the other Krylov solvers.
    """

    def _prepare(self, flat: FlatSystem, previous: Any = None) -> Prepared:
        P = None if self.preconditioner is None else self.preconditioner._set_up(flat)
        iteration = self._iteration(
            flat,
            flat.ownership.owned_count,
            flat.apply,
            P and P._rmatvec,
            # The flexible form has the same iterates. It saves the last application of P, and its rounding.
            ksp_type="fgmres",
            ksp_gmres_restart=min(self.max_iterations, _LONGEST_BASIS),
            ksp_gmres_cgs_refinement_type="refine_always",
        )
        return Iterated(flat, self, P, lambda r, target, most: iteration.run(r, target, most, None))


@dataclass(frozen=True)
class MINRES(_Krylov):
    """MINRES, until |b - A z| <= rtol |b|. The preconditioner must be symmetric positive definite."""

    def _prepare(self, flat: FlatSystem, previous: Any = None) -> Prepared:
        P = None if self.preconditioner is None else self.preconditioner._set_up_definite(flat)
        iteration = self._iteration(flat, flat.ownership.owned_count, flat.apply, P and P._matvec, ksp_type="minres")

        def correct(r: np.ndarray, target: float, most: int) -> "Run":
            return iteration.run(r, target, most, lambda z: flat.ownership.norms(r - flat.apply(z))[0])

        return Iterated(flat, self, P, correct)


@dataclass(frozen=True)
class SchurCG(_Krylov):
    """Conjugate gradients on S y = C inv(B) h - f, until |b - A z| <= rtol |b|. S must be positive definite.

    An iteration needs no block solves. A cycle that is not symmetric is followed by its transpose.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.preconditioner, SchurPreconditioner | None):
            raise InputError(
                f"SchurCG needs a preconditioner for S, which {type(self.preconditioner).__name__} is not; "
                "use MultiLevel() or BlockJacobi()"
            )

    def _prepare(self, flat: FlatSystem, previous: Any = None) -> Prepared:
        ownership, settings = flat.ownership, self.preconditioner
        assert isinstance(settings, SchurPreconditioner | None)
        if settings is not None:
            settings._check(flat)
        B = VertexBlocks(flat)
        S = SchurComplement(B)
        if negative := S.exact.inertia[1]:
            raise InputError(
                f"SchurCG needs S to be positive definite, but it has {counted(negative, 'negative eigenvalue')}; "
                "use GMRES or Direct"
            )
        inverse = None if settings is None else settings._approximate(S)

        def symmetrised(g: np.ndarray) -> np.ndarray:
            assert inverse is not None
            y = inverse.act(g, False)
            return y if inverse.is_symmetric else y + inverse.act(g - S.multiply(y), True)

        size = ownership.owned_count - ownership.x_count
        iteration = self._iteration(flat, size, S.multiply, inverse and symmetrised, ksp_type="cg")

        def correct(r: np.ndarray, target: float, most: int) -> "Run":
            h, f = B.split(B.shift_data(r))
            g = B.couple(B.solve(h)) - f

            def residual_norm(y: np.ndarray) -> float:
                return ownership.norms(B.shift_data(np.vstack([np.zeros_like(h), g - S.multiply(y)]), sign=-1.0))[0]

            run = iteration.run(g, target, most, residual_norm)
            return run._replace(
                solution=B.unshift(np.vstack([B.solve(h - B.couple_transposed(run.solution)), run.solution]))
            )

        return Iterated(flat, self, B, correct)


def check_limits(rtol: Any, max_iterations: Any) -> None:
    if not isinstance(rtol, Real) or not 0 < float(rtol) < 1:
        raise InputError(f"rtol must lie between 0 and 1, not {rtol!r}")
    as_count(max_iterations, "max_iterations")


class Iterated(Prepared):
    """Runs an iteration, and runs it again on the true residual for as long as that falls and is too large."""

    def __init__(
        self, flat: FlatSystem, settings: Any, counter: Any, correct: Callable[[np.ndarray, float, int], "Run"]
    ) -> None:
        super().__init__(flat)
        self._settings, self._counter, self._correct = settings, counter, correct
        self._set_up_solves = self._solves()

    def solve(self, b: np.ndarray) -> Outcome:
        solves_before = self._solves()
        columns = [self._solve_column(b[:, [column]]) for column in range(b.shape[1])]
        histories = [history for _, history in columns] or [[0.0]]
        worst = [
            float(np.max([h[min(step, len(h) - 1)] for h in histories])) for step in range(max(map(len, histories)))
        ]
        failure = None
        if not worst[-1] <= self._settings.rtol:
            name, rtol, spent = type(self._settings).__name__, self._settings.rtol, len(worst) - 1
            remedy = (
                "raise max_iterations" if spent >= self._settings.max_iterations else "it has stalled, so raise rtol"
            )
            failure = (
                f"{name} reached a residual of {worst[-1]:.1e}, not {rtol:g}, in {spent} iterations; "
                f"{remedy}, or use a stronger preconditioner or Direct()"
            )
        z = np.hstack([b[:, :0], *(z for z, _ in columns)])
        return Outcome(z, worst, self._set_up_solves + self._solves() - solves_before, failure)

    def _solve_column(self, b: np.ndarray) -> tuple[np.ndarray, list[float]]:
        flat, settings, norm = self.flat, self._settings, self.flat.ownership.norms(b)[0]
        z, r, history = np.zeros_like(b), b, [1.0 if norm > 0 else 0.0]
        while history[-1] > settings.rtol and len(history) <= settings.max_iterations:
            before = history[-1]
            run = self._correct(r / (before * norm), settings.rtol / before, settings.max_iterations + 1 - len(history))
            z += before * norm * run.solution
            r = b - flat.apply(z)
            history += [before * estimate for estimate in run.norms]
            history[-1] = float(flat.ownership.norms(r)[0] / norm)
            if not history[-1] < 0.5 * before:
                break
        return z, history

    def _solves(self) -> int:
        return 0 if self._counter is None else self._counter.block_solves
