"""The public `factorize` and `solve`, which take a tree, a graph or a matrix."""

from collections.abc import Sequence
from typing import Any, overload

import numpy as np
from scipy import sparse

from ddtree._errors import InputError
from ddtree.algebraic._graph import GraphFactorization, GraphSystem
from ddtree.algebraic._matrix import MatrixFactorization
from ddtree.solvers import _solve
from ddtree.solvers._interface import Result, Solver
from ddtree.system._tree_system import TreeSystem


@overload
def factorize(system: TreeSystem | GraphSystem, solver: Solver | None = None) -> _solve.Factorization: ...
@overload
def factorize(system: Any, solver: Solver | None = None) -> Any: ...
def factorize(system: Any, solver: Solver | None = None) -> _solve.Factorization | MatrixFactorization:
    """Do the work that does not depend on the right-hand side. The default solver is `Direct()`.

    `system` is a `TreeSystem` or a `GraphSystem`, for which the call is collective, or a symmetric matrix, for which
    a tree is found and the result is a `MatrixFactorization`.
    """
    if isinstance(system, TreeSystem):
        return _solve.factorize(system, solver)
    if isinstance(system, GraphSystem):
        return GraphFactorization(system, solver)
    if sparse.issparse(system) or isinstance(system, np.ndarray):
        return MatrixFactorization(system, solver)
    kinds = "a ddtree.TreeSystem, a ddtree.GraphSystem or a SciPy sparse matrix"
    raise InputError(f"system must be {kinds}, not {type(system).__name__}")


def solve(
    system: TreeSystem | GraphSystem, h: Sequence[Any], f: Sequence[Any] | None = None, solver: Solver | None = None
) -> Result:
    """Solve for an array on each vertex and, unless `f` is zero, on each arc. The default solver is `Direct()`.

    Collective. Raises `SingularSystemError` or `ConvergenceError` rather than return a wrong solution.
    """
    if isinstance(system, GraphSystem):
        return GraphFactorization(system, solver).solve(h, f)
    if sparse.issparse(system):
        raise InputError("system must be a ddtree.TreeSystem or GraphSystem; for a matrix, use factorize(A).solve(b)")
    return _solve.solve(system, h, f, solver)
