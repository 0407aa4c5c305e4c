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

# Names load on first use, so that `import ddtree` starts neither MPI, Numba nor DOLFINx.
_EXPORTS = {
    "_errors": ["ConvergenceError", "DDTreeError", "InputError", "SingularSystemError"],
    "meshing._data": ["MeshData"],
    "meshing._read": ["read_mesh"],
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
