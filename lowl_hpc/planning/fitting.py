"""Whether a run fits a job, and the smallest job that it does fit."""

import math
from collections.abc import Callable
from dataclasses import replace

from lowl_hpc.parallel.grid import MAX_LOCAL_ELEMENTS
from lowl_hpc.parallel.resources import amount
from lowl_hpc.planning.costs import Cost
from lowl_hpc.planning.layout import Layout

Model = Callable[[Layout], Cost]

# What a job asks for, against the predicted peak.
MEMORY_MARGIN = 1.25

_MOST_NODES = 1 << 14


def obstacle(cost: Cost, layout: Layout, margin: float = 1.0) -> str:
    """Why the run does not fit; empty if it does."""
    if margin * cost.peak(layout) > layout.memory:
        return f"a rank needs {amount(cost.peak(layout))} and has {amount(layout.memory)}"
    if math.prod(layout.longest(cost.side)) > MAX_LOCAL_ELEMENTS:
        return "a rank's part of a matrix is too large for the library's 32-bit integers"
    return ""


def smallest_fit(model: Model, layout: Layout) -> Layout | None:
    """The fewest such nodes, to within a tenth, that leave a margin. Threads replace ranks where that helps."""
    nodes, cores = layout.nodes, layout.ranks_per_node * layout.threads
    # Ranks that fill a node's cores evenly, from the present number down, and then up.
    even = [count for count in range(cores, 0, -1) if cores % count == 0]
    choices = sorted(even, key=lambda count: (count > layout.ranks_per_node, abs(count - layout.ranks_per_node)))
    while nodes <= _MOST_NODES:
        for count in choices:
            trial = replace(layout, nodes=nodes, ranks=nodes * count, threads=cores // count, group_shape=None)
            if not obstacle(model(trial), trial, MEMORY_MARGIN):
                return trial
        nodes += 1 + nodes // 10
    return None
