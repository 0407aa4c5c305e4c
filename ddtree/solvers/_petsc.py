"""The hand-over to PETSc, for problems whose top fronts outgrow a rank."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ddtree._errors import InputError
from ddtree.elimination._handover import Handover
from ddtree.solvers._interface import Prepared, Solver
from ddtree.solvers._krylov import Iterated, check_limits
from ddtree.solvers._refinement import Refined
from ddtree.system._flat import FlatSystem


@dataclass(frozen=True)
class Petsc(Solver):
    """Eliminate the bottom of the tree on each rank, and give PETSc the rest as a distributed matrix.

    By default that is the top of the tree, for MUMPS. With a `pc_type` that is no factorisation, such as "gamg", only
    the cells of a mesh are eliminated, and conjugate gradients run on the multipliers of all its facets.

    Args:
        options: PETSc's options without a prefix, such as `{"pc_type": "gamg"}`. Those in PETSc's own database
            count too, if they start with `options_prefix`.
        rtol, max_iterations: An iteration runs until the whole system has |b - A z| <= rtol |b|. The options
            `ksp_rtol` and `ksp_max_it` mean the same.
    """

    options: Mapping[str, Any] | None = None
    rtol: float = field(default=1e-10, kw_only=True)
    max_iterations: int = field(default=500, kw_only=True)
    options_prefix: str = field(default="ddtree_", kw_only=True, repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self.options, Mapping | None):
            raise InputError(f"options must be a dictionary such as {{'pc_type': 'gamg'}}, not {self.options!r}")
        options = {str(key).lstrip("-"): value for key, value in (self.options or {}).items()}
        for option, name, kind in (("ksp_rtol", "rtol", float), ("ksp_max_it", "max_iterations", int)):
            try:
                object.__setattr__(self, name, kind(options.pop(option)) if option in options else getattr(self, name))
            except (TypeError, ValueError):
                raise InputError(f"the option {option} needs a number") from None
        object.__setattr__(self, "options", options)
        check_limits(self.rtol, self.max_iterations)

    def _prepare(self, flat: FlatSystem, previous: Any = None) -> Prepared:
        from ddtree.solvers._ksp import MatrixSolver, Run

        backend = MatrixSolver(flat.ownership.comm, self.options or {}, self.options_prefix)
        if backend.is_direct:
            return Refined(flat, Handover(flat, backend.set_up, False, previous.inverse if previous else None))
        inverse = Handover(flat, backend.set_up, to_cells=True)

        def correct(r: np.ndarray, target: float, most: int) -> Run:
            # A jump of the flux, which PETSc measures, leaves a somewhat larger residual in the cells beside it.
            backend.aim_at(0.5 * target, most)
            return Run(inverse.solve(r), backend.norms)

        return Iterated(flat, self, inverse, correct)
