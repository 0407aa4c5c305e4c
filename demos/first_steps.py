"""Heat flows along a plate, around two holes and through an inclusion that conducts well.

./run python demos/first_steps.py
./run mpiexec -n 2 python demos/first_steps.py
"""

from pathlib import Path

import ddtree

data = ddtree.read_mesh(Path(__file__).parent.parent / "meshes" / "plate.geo")
problem = ddtree.MixedPoisson(
    data,
    conductivity={"plate": 1.0, "inclusion": 20.0},
    dirichlet={"left": 1.0, "right": 0.0},
    elsewhere="neumann",  # the walls and the holes insulate
)
solution = problem.solve()
solution.write("out/first_steps.xdmf")
solution.plot("out/first_steps.png")

entering, leaving = solution.flux("left"), solution.flux("right")
if data.mesh.comm.rank == 0:
    print(problem.dissection)
    print(f"residual {solution.result.residual:.1e}; flux {entering:+.10f} on the left, {leaving:+.10f} on the right")
