"""PETSc's KSP on operators that are Python functions of this rank's part of a vector."""

from collections.abc import Callable, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ddtree._errors import InputError

type Operator = Callable[[np.ndarray], np.ndarray]  # on arrays of shape (unknowns, 1)


class Run(NamedTuple):
    solution: np.ndarray
    norms: list[float]  # of the residual after each iteration
    reason: str  # PETSc's


class Iteration:
    """One Krylov method for one operator. Collective."""

    def __init__(
        self,
        comm: MPI.Comm,
        size: int,
        operator: Operator,
        preconditioner: Operator | None,
        defaults: Mapping[str, Any],
        prefix: str,
    ) -> None:
        self._failures: list[BaseException] = []
        matrix = PETSc.Mat().createPython([(size, None)] * 2, _Shell(operator, self._failures), comm=comm)
        self._ksp = PETSc.KSP().create(comm)
        self._ksp.setOperators(matrix)
        self._ksp.pc.setType("none" if preconditioner is None else "python")
        if preconditioner is not None:
            self._ksp.pc.setPythonContext(_Shell(preconditioner, self._failures))
        self._ksp.setOptionsPrefix(prefix)
        with options_set(prefix, defaults, override=False):
            self._ksp.setFromOptions()

    def run(self, b: np.ndarray, target: float, most: int, residual_norm: Callable[[np.ndarray], float] | None) -> Run:
        """Iterate from zero until the residual is below `target`, by `residual_norm` of the iterate or PETSc's own."""
        ksp, norms, reasons = self._ksp, [], PETSc.KSP.ConvergedReason
        x, rhs = ksp.getOperators()[0].createVecs()
        rhs.array_w[:], current = b[:, 0], x.duplicate()

        def judge(ksp: Any, iteration: int, norm: float) -> int:
            if self._failures:
                return reasons.DIVERGED_PCSETUP_FAILED
            if iteration <= len(norms):
                return reasons.ITERATING
            norms.append(
                norm if residual_norm is None else residual_norm(ksp.buildSolution(current).array_r[:, None].copy())
            )
            return reasons.CONVERGED_ATOL if norms[-1] <= target else reasons.ITERATING

        ksp.setConvergenceTest(judge)
        ksp.setTolerances(max_it=most)
        ksp.solve(rhs, x)
        ksp.setConvergenceTest(None)
        if self._failures:
            raise self._failures.pop()
        return Run(x.array_r[:, None].copy(), norms, reason_of(ksp))


class _Shell:
    """The context of a PETSc Mat or PC. It keeps an exception for later, since PETSc would bury it in its own."""

    def __init__(self, function: Operator, failures: list[BaseException]) -> None:
        self._function, self._failures = function, failures

    def mult(self, _: Any, x: Any, y: Any) -> None:
        try:
            y.array_w[:] = x.array_r if self._failures else self._function(x.array_r[:, None].copy())[:, 0]
        except BaseException as error:
            self._failures.append(error)

    apply = mult


def reason_of(ksp: Any) -> str:
    names = vars(PETSc.KSP.ConvergedReason)
    return next((name for name, code in names.items() if code == ksp.getConvergedReason()), "unknown")


@contextmanager
def options_set(prefix: str, values: Mapping[str, Any], override: bool) -> Any:
    """Put options into PETSc's database, and afterwards leave it as it was."""
    database = PETSc.Options(prefix)
    before = {key: database.getString(key) for key in values if key in database}
    added = {key: value for key, value in values.items() if override or key not in before}
    for key, value in added.items():
        database[key] = value
    try:
        yield
    except PETSc.Error as error:
        details = [line.split("] ", 1)[-1].strip() for line in str(error).splitlines() if " at " not in line]
        raise InputError(
            f"PETSc refused its options (prefix {prefix!r}): {'; '.join(details[1:] or details)}"
        ) from None
    finally:
        for key in added:
            del database[key]
            if key in before:
                database[key] = before[key]
