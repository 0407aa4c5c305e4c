"""A 3D mesh under MPI: a block is heated through its cavity and cooled at two sides. Nothing here depends on ranks.

./run mpiexec -n 2 python demos/parallel_block.py
"""

from pathlib import Path

import ddtree

data = ddtree.read_mesh(Path(__file__).parent.parent / "meshes" / "block.geo")
problem = ddtree.MixedPoisson(data, dirichlet={"left": 0.0, "right": 0.0}, neumann={"cavity": 1.0}, elsewhere="neumann")
solution = problem.solve()
solution.write("out/block.xdmf")
solution.plot("out/block.png")

system, _, _ = problem.assemble()
fluxes = {name: solution.flux(name) for name in ("cavity", "left", "right")}
if data.mesh.comm.rank == 0:
    print(f"{system}\nowners of the vertices: {system.owners}")
    print(*(f"{name:7}{flux:+.10f}" for name, flux in fluxes.items()), sep="\n")
