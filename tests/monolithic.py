"""Meshes for tests, and the plain DOLFINx solve that ddtree has to reproduce."""

import itertools

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

CELLS = ["triangle", "quadrilateral", "tetrahedron", "hexahedron"]
_prefixes = (f"monolithic_{number}_" for number in itertools.count())


def dimension_of(cell):
    return 2 if cell in CELLS[:2] else 3


def shuffled_mesh(cell, n, comm=MPI.COMM_WORLD, move=lambda x: x, ghost_mode=mesh.GhostMode.none, keep=None):
    """The unit square or cube with random numbers for its vertices and cells, and random orientations."""
    dim, rng = dimension_of(cell), np.random.default_rng(n)
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    plain = create(MPI.COMM_SELF, *[n] * dim, cell_type=mesh.CellType[cell])
    x, cells = plain.geometry.x[:, :dim], plain.geometry.dofmaps[0].astype(np.int64)
    if keep is not None:
        used, cells = np.unique(cells[keep(x[cells].mean(axis=1).T)], return_inverse=True)
        x = x[used]
    if cell in ("triangle", "tetrahedron"):
        cells = rng.permuted(cells, axis=1)
    else:
        cells = cells[np.arange(len(cells))[:, None], np.arange(2**dim) ^ rng.integers(2**dim, size=(len(cells), 1))]
    name = rng.permutation(len(x))
    x, cells = move(x[np.argsort(name)].T).T.copy(), rng.permutation(name[cells])
    if comm.rank > 0:
        x, cells = x[:0], cells[:0]
    domain = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(dim,)))
    return mesh.create_mesh(comm, cells, domain, x, partitioner=mesh.create_cell_partitioner(ghost_mode, 2))


def side(axis, value):
    return lambda x: np.isclose(x[axis], value)


def mixed_space(domain, degree=1, family="RT"):
    cell = domain.basix_cell()
    elements = [basix.ufl.element(family, cell, degree), basix.ufl.element("DG", cell, degree - 1)]
    return fem.functionspace(domain, basix.ufl.mixed_element(elements))


def solve_monolithic(a, L, bcs=()):
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 400}
    options |= {"mat_mumps_icntl_10": -2, "ksp_error_if_not_converged": True}
    return LinearProblem(a, L, bcs=list(bcs), petsc_options=options, petsc_options_prefix=next(_prefixes)).solve()


def flux_condition(W, where, vector):
    """Prescribe the normal component of a vector field, the way DOLFINx users do."""
    V, _ = W.sub(0).collapse()
    facets = mesh.locate_entities_boundary(W.mesh, W.mesh.topology.dim - 1, where)
    value = fem.Function(V)
    value.interpolate(vector)
    return fem.dirichletbc(value, fem.locate_dofs_topological((W.sub(0), V), W.mesh.topology.dim - 1, facets), W.sub(0))


def monolithic_poisson(domain, degree=1, source=1.0, conductivity=1.0, potential=0.0, neumann=None):
    """u = `potential` on the boundary, except where the pair `neumann` gives a marker and a vector field."""
    W = mixed_space(domain, degree)
    (sigma, u), (tau, v) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    source, K, potential = (
        fem.Constant(domain, c) if isinstance(c, float) else c for c in (source, conductivity, potential)
    )
    a = (ufl.dot(ufl.inv(K) * sigma, tau) + u * ufl.div(tau) + ufl.div(sigma) * v) * ufl.dx
    L = -source * v * ufl.dx + potential * ufl.dot(tau, ufl.FacetNormal(domain)) * ufl.ds
    w = solve_monolithic(a, L, [flux_condition(W, *neumann)] if neumann else [])
    return w.sub(1).collapse(), w.sub(0).collapse()


def integral(form):
    compiled = fem.form(form)
    return compiled.mesh.comm.allreduce(fem.assemble_scalar(compiled))


def difference(computed, reference):
    """The largest difference of two Functions' coefficients, ghosts included, relative to the largest one."""
    comm = reference.function_space.mesh.comm
    ours, theirs = (f.x.array[f.function_space.dofmap.list] for f in (computed, reference))
    error, size = (comm.allreduce(np.abs(values).max(initial=0.0), MPI.MAX) for values in (ours - theirs, theirs))
    return error / size
