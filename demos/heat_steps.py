"""Implicit Euler steps for the heat equation. Only the right-hand side changes, so one factorisation serves them all.

./run python demos/heat_steps.py [--small]
"""

import sys
import time

from mpi4py import MPI

import numpy as np
from basix.ufl import element, mixed_element
from dolfinx import fem
from dolfinx.mesh import create_unit_square
from ufl import TestFunctions, TrialFunctions, div, dot, dx, split

import ddtree

n, steps, dt = 16 if "--small" in sys.argv else 200, 50, 0.001
mesh = create_unit_square(MPI.COMM_WORLD, n, n)
W = fem.functionspace(mesh, mixed_element([element("RT", "triangle", 1), element("DG", "triangle", 0)]))
(sigma, u), (tau, v), previous = TrialFunctions(W), TestFunctions(W), fem.Function(W)
previous.sub(1).interpolate(lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]))

a = (dot(sigma, tau) + u * div(tau) + div(sigma) * v - u * v / dt) * dx
problem = ddtree.MixedProblem(a, -split(previous)[1] * v / dt * dx)
heat = fem.form(split(previous)[1] * dx)

start, seconds = mesh.comm.allreduce(fem.assemble_scalar(heat)), []
for _ in range(steps):
    clock = time.perf_counter()
    previous.x.array[:] = problem.solve().function.x.array
    seconds.append(time.perf_counter() - clock)

left = mesh.comm.allreduce(fem.assemble_scalar(heat)) / start
if mesh.comm.rank == 0:
    print(f"{left:.4f} of the heat is left; without error in space it would be {(1 + 2 * np.pi**2 * dt) ** -steps:.4f}")
    print(f"the first step took {seconds[0]:.3f} s, and the others {np.median(seconds[1:]):.3f} s")
