"""`ddtree scenarios`."""

from argparse import Namespace

from mpi4py import MPI

from ddtree.cli._report import Report
from ddtree.cli._solver import solver_of
from ddtree.cli._trajectory import check_targets
from ddtree.dynamic._scenarios import ScenarioControl


def run(arguments: Namespace) -> Report:
    check_targets(arguments)
    solver, method = solver_of(arguments)
    settings = {name: getattr(arguments, name) for name in ("springs", "fault_probability", "count", "coverage")}
    solution = ScenarioControl.spring_packets(arguments.depth, **settings, comm=MPI.COMM_WORLD).solve(solver)

    report = Report()
    count, coverage = len(solution.tree.scenarios), solution.tree.coverage
    report.add(
        "scenarios", f"{count:,}, which cover a probability of {coverage:.6g}", scenarios=count, coverage=coverage
    )
    report.add_solve(solution._system, solution.result, method)
    first = solution.controls[0, 0].tolist()
    report.add("first control", "  ".join(f"{force:.6g}" for force in first), first_control=first)
    report.add("objective", f"{solution.objective:.12g}", objective=solution.objective)
    report.save(arguments.output, solution.write)
    report.save(arguments.plot, solution.plot)
    return report
