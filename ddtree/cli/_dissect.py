"""`ddtree dissect`."""

from argparse import Namespace

from ddtree.cli._mesh import load_and_dissect
from ddtree.cli._report import Report


def run(arguments: Namespace) -> Report:
    report = Report()
    _, dissection = load_and_dissect(arguments, report)
    report.add(
        "tree",
        str(dissection),
        vertices=dissection._tree.vertex_count,
        depth=dissection.depth,
        subdomain_cells=dissection._sizes.tolist(),
        interface_facets=int(dissection._facet_counts.sum()),
    )
    report.save(arguments.output, dissection.write)
    report.save(arguments.plot, dissection.plot)
    return report
