"""Mixed Poisson as DOLFINx users write it. Only the line that solves is different.

./run python demos/drop_in.py
"""

from mpi4py import MPI

import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import ddtree

domain = mesh.create_unit_square(MPI.COMM_WORLD, 32, 32, mesh.CellType.quadrilateral)
W = fem.functionspace(domain, mixed_element([element("BDMCF", "quadrilateral", 1), element("DG", "quadrilateral", 0)]))
(sigma, u), (tau, v), x = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.SpatialCoordinate(domain)
source = 10 * ufl.exp(-((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2) / 0.02)
a = (ufl.inner(sigma, tau) + u * ufl.div(tau) + ufl.div(sigma) * v) * ufl.dx
L = -source * v * ufl.dx

fluxes, _ = W.sub(0).collapse()
inflow = fem.Function(fluxes)
inflow.interpolate(lambda x: [0 * x[0], np.sign(x[1] - 0.5) * np.sin(5 * x[0])])
walls = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(np.abs(x[1] - 0.5), 0.5))
bcs = [fem.dirichletbc(inflow, fem.locate_dofs_topological((W.sub(0), fluxes), 1, walls), W.sub(0))]

options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
theirs = LinearProblem(a, L, bcs=bcs, petsc_options=options, petsc_options_prefix="demo_").solve()
ours = ddtree.MixedProblem(a, L, bcs=bcs).solve().function

gap = domain.comm.allreduce(np.abs(ours.x.array - theirs.x.array).max(), MPI.MAX)
if domain.comm.rank == 0:
    print(f"the two solutions differ by {gap:.1e}")
