"""The orders of elimination, on the Maros-Meszaros problems and the sparse workloads.

    python -m benchmarks.orderings

Each is compared with the minimum degree order that kernels take. A dissection counts only where
it is tried for a kernel, which is where the factor is costly.
"""

from statistics import geometric_mean
from time import perf_counter

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg  # noqa: F401  (so that no timing includes its import)

from benchmarks import maros_meszaros, sparse_large
from benchmarks.sparse_workloads import WORKLOADS
from benchmarks.timing import figure, print_table
from qpx_backends.sparse import Pattern, ordering, symbolic


def problems():
    for folder in (maros_meszaros.FOLDER, sparse_large.FOLDER):
        for file in sorted(folder.glob("*.mat")):
            yield file.stem, maros_meszaros.sparse_parts(file.stem, folder)[0]
    for name, members in WORKLOADS.items():
        yield name, members()[0]


def graph_of(parts):
    blocks = (sp.coo_array(parts[name]) for name in "PAG" if name in parts)
    return symbolic.graph_of([Pattern.of_positions(*b.coords, b.shape)[0] for b in blocks])


def by_degree(graph, compiled):
    began = perf_counter()
    order = ordering.minimum_degree(graph, compiled=compiled)
    return perf_counter() - began, symbolic.EliminationTree(graph, order, compiled=True)


def main():
    ratios = []
    symbolic.library()
    for name, parts in problems():
        graph = graph_of(parts)
        (seconds, ours), (other_seconds, other) = by_degree(graph, True), by_degree(graph, False)
        ratios.append(
            [other_seconds / seconds, other.entries / ours.entries, other.work / ours.work]
        )
        if graph.is_heavy(ours.work):
            orders = ordering.nested_dissections(graph, ours.order, np.inf)
            trees = (symbolic.EliminationTree(graph, order, compiled=True) for order in orders)
            works = ", ".join(figure(tree.work / ours.work) for tree in trees)
            print(f"{name}: the work of a dissection by levels, and of METIS's: {works}")
    columns = dict(zip(["Time", "Entries", "Work"], np.transpose(ratios), strict=True))
    rows = {
        label: {name: figure(summary(column)) for name, column in columns.items()}
        for label, summary in [("Geometric mean", geometric_mean), ("Worst", max)]
    }
    print_table("SciPy's order over ours", rows)


if __name__ == "__main__":
    main()
