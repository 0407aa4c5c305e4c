"""Darcy flow through tilted layers of sandstone and shale, in SI units. u is the pressure, and -sigma the velocity.

./run python demos/layered_rock.py [--small]
"""

import sys

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import CellType, create_rectangle

import ddtree

LENGTH, HEIGHT, VISCOSITY, DIP = 400.0, 100.0, 1e-3, np.radians(8)
PERMEABILITIES = np.array([2e-13, 1e-18, 8e-13, 1e-16, 5e-14])  # along the bedding, in square metres
n = 10 if "--small" in sys.argv else 100
mesh = create_rectangle(MPI.COMM_WORLD, [[0, 0], [LENGTH, HEIGHT]], [4 * n, n], CellType.quadrilateral)


def mobility(x):
    """Water passes ten times less easily across the bedding than along it."""
    along, across = np.array([np.cos(DIP), np.sin(DIP)]), np.array([-np.sin(DIP), np.cos(DIP)])
    layer = np.floor(across @ x[:2] / 22).astype(int) % len(PERMEABILITIES)
    return np.multiply.outer(np.outer(along, along) + 0.1 * np.outer(across, across), PERMEABILITIES[layer] / VISCOSITY)


def inlet(x):
    return np.isclose(x[0], 0)


def outlet(x):
    return np.isclose(x[0], LENGTH)


solution = ddtree.MixedPoisson(
    mesh, conductivity=mobility, dirichlet={inlet: 2e6, outlet: 1e6}, elsewhere="neumann"
).solve()
solution.plot("out/layered_rock.png")
entering, leaving = solution.flux(inlet), -solution.flux(outlet)
if mesh.comm.rank == 0:
    print(f"per metre of width, {entering:.10e} m^3/s enter and {leaving:.10e} leave")
