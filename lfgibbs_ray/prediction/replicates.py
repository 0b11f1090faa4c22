"""A check or a picture needs the fitted table simulated anew, whether it is of rows or of a process."""

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng, row_count, take_rows
from lfgibbs_ray.model.across_rows import PROBED_DRAWS
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.prediction.forwards import fitted_rows
from lfgibbs_ray.prediction.series import afresh


def replicates(graph: Graph, observed: Arrays, draws: Arrays, rng: Rng, rows: Array | None = None) -> Arrays:
    """Simulate one data set's outputs at each of these draws, for some `rows` or for all."""
    first = np.zeros(row_count(draws), int)
    if graph.dynamics:
        made = afresh(graph, observed, strict=False)(draws, first, rng)
        return {name: made[name][:, slice(None) if rows is None else rows] for name in observed}
    return fitted_rows(graph, observed, take_rows(draws, np.arange(PROBED_DRAWS) % len(first)), wanted=rows)(
        draws, first, rng
    )
