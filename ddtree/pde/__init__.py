"""Mixed finite-element problems that build a tree system."""

from mpi4py import MPI as _MPI  # noqa: F401  (DOLFINx needs MPI loaded first)
