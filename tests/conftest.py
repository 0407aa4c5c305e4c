from mpi4py import MPI  # noqa: F401  (DOLFINx and PETSc need it loaded first)
