from mpi4py import MPI  # noqa: F401  (DOLFINx and PETSc need it loaded first)

import h5py  # noqa: F401  (tests write XDMF with it, and it cannot load once DOLFINx's HDF5 has)
