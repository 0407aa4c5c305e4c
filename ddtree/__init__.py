"""Domain decomposition for FEniCSx through tree-coupled saddle-point systems.

The names in `__all__` are the public interface. Every module whose name starts with an underscore is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from ddtree._errors import ConvergenceError as ConvergenceError
    from ddtree._errors import DDTreeError as DDTreeError
    from ddtree._errors import InputError as InputError
    from ddtree._errors import SingularSystemError as SingularSystemError
    from ddtree.meshing._data import MeshData as MeshData
    from ddtree.meshing._dissect import dissect as dissect
    from ddtree.meshing._dissection import Dissection as Dissection
    from ddtree.meshing._read import read_mesh as read_mesh
    from ddtree.pde._mixed_problem import MixedProblem as MixedProblem
    from ddtree.pde._poisson import MixedPoisson as MixedPoisson
    from ddtree.solvers._direct import Direct as Direct
    from ddtree.solvers._interface import Result as Result
    from ddtree.solvers._solve import Factorization as Factorization
    from ddtree.solvers._solve import factorize as factorize
    from ddtree.solvers._solve import solve as solve
    from ddtree.system._blocks import BlockSolver as BlockSolver
    from ddtree.system._tree_system import Arc as Arc
    from ddtree.system._tree_system import TreeSystem as TreeSystem

# Names load on first use, so that `import ddtree` starts neither MPI, Numba nor DOLFINx.
_EXPORTS = {
    "_errors": ["ConvergenceError", "DDTreeError", "InputError", "SingularSystemError"],
    "meshing._data": ["MeshData"],
    "meshing._dissect": ["dissect"],
    "meshing._dissection": ["Dissection"],
    "meshing._read": ["read_mesh"],
    "pde._mixed_problem": ["MixedProblem"],
    "pde._poisson": ["MixedPoisson"],
    "solvers._direct": ["Direct"],
    "solvers._interface": ["Result"],
    "solvers._solve": ["Factorization", "factorize", "solve"],
    "system._blocks": ["BlockSolver"],
    "system._tree_system": ["Arc", "TreeSystem"],
}
_MODULE_OF = {name: module for module, names in _EXPORTS.items() for name in names}

__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'ddtree' has no attribute {name!r}")
    globals()[name] = value = getattr(import_module(f"ddtree.{_MODULE_OF[name]}"), name)
    return value


def __dir__() -> list[str]:
    return __all__
