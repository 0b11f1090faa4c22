"""A run shows only a posterior. These let a test differentiate a memory, or run one filter alone."""

import numpy as np

from lfgibbs_ray.conditionals.series.density import SeriesDensity
from lfgibbs_ray.diagnostics.filters import filter_gap, measured_gaps
from lfgibbs_ray.kernels.particle_filter import particle_filter
from lfgibbs_ray.learning.memory import backpropagate, new_memory, remember
from lfgibbs_ray.model.coordinates import Levels
from lfgibbs_ray.model.model import graph_of
from lfgibbs_ray.routes.process.filter_draws import stretch_of, twins_of
from lfgibbs_ray.simulation.series_shards import batch_at


def filtered(model, table, values, copies, density, particles, seed=0):
    """Run so many filters through each series, all at the same parameters."""
    graph = graph_of(model)
    series = np.tile(np.arange(len(graph.table.timetable.lengths)), copies)
    batch = batch_at(graph, {name: np.array([x, x]) for name, x in values.items()}, 0 * series, series)
    observed = {name: table[name].to_numpy(float) for name in graph.table.outputs}
    rng = np.random.default_rng(seed)
    with np.errstate(all="ignore"):
        return batch, particle_filter(graph.dynamics, batch, observed, density, particles, rng)
