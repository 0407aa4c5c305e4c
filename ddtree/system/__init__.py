"""The tree system, its block solvers, tearing, and who owns what under MPI."""
