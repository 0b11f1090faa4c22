"""This module chooses the parameters at which particle filters run.

Posterior draws give the hidden paths. But where many series share a parameter, one series hardly changes
across its posterior, and a filter's noise would drown the gap that is to be measured. So each draw then has a
twin whose shared parameters lie further out, and whose plates follow them.
"""

from dataclasses import dataclass

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, flat_rows, join_rows, row_count
from lfgibbs_ray.kernels.position import chosen
from lfgibbs_ray.model.coordinates import Levels
from lfgibbs_ray.model.derived import GLOBAL
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.pipeline.draws import pooled_draws, some_draws
from lfgibbs_ray.pipeline.job import Job
from lfgibbs_ray.simulation.series_shards import dynamics_of

_DRAWS_FOR_LINES = 1000
# Further out, a filter is noisier and the network is less sure. Nearer in, twins are not worth their cost.
_SHARE_OF_ONE_SERIES, _LEAST_STRETCH = 0.5, 1.5
_SHARE_OF_PRIOR = 0.6  # The simulations were no wider than the prior, and a twin must lie well within them.
_CHANCE_ERRORS = 3  # Chance explains a slope of up to so many standard errors.


@dataclass(frozen=True)
class FilterDraws:
    values: Arrays  # These are the posterior's draws, one chain after another, and then any twins.
    picks: Array  # Each chain gave the draws with these numbers.


def stretch_of(graph: Graph, levels: Levels) -> float:
    """Return how many times as far from the mean a twin lies, or 0 if there are none."""
    stretch = _SHARE_OF_ONE_SERIES * np.sqrt(len(dynamics_of(graph).table.timetable.lengths))
    return stretch if stretch >= _LEAST_STRETCH and levels[GLOBAL].elements(graph.simulated) else 0.0


def twins_of(graph: Graph, levels: Levels, values: Arrays, many: Arrays, stretch: float) -> Arrays:
    """Move `values` outwards. `many` posterior draws show where the centre is, and how the plates follow."""
    shared, count = levels[GLOBAL].elements(graph.simulated), row_count(values)
    x = levels[GLOBAL].coordinates(many)[:, shared]
    centre, sds = x.mean(axis=0), x.std(axis=0) + 1e-300
    stretches = np.clip(_SHARE_OF_PRIOR * levels.prior_spread[GLOBAL][1][shared] / sds, 1, stretch)
    shifts = (stretches - 1) * (levels[GLOBAL].coordinates(values)[:, shared] - centre) / sds
    lines, twins = np.linalg.pinv((x - centre) / sds, rtol=1e-6), dict(values)
    for level in levels.values():
        coordinates = level.coordinates(many)
        slopes = lines @ coordinates
        # A slope that chance explains would only scatter the members.
        by_chance = _CHANCE_ERRORS * np.linalg.norm(lines, axis=1)[:, None] * coordinates.std(axis=0)
        slopes *= np.abs(slopes) > by_chance * (level.name != GLOBAL)
        twins |= level.values(level.coordinates(values) + shifts @ slopes)
    densities = (prior.given(twins, count).log_density(twins[name]) for name, prior in graph.priors.items())
    possible = np.all([np.isfinite(flat_rows(density)).all(axis=1) for density in densities], axis=0)
    return chosen(possible, twins, values)


def evenly_spaced(job: Job, per_chain: int) -> FilterDraws:
    picks = np.linspace(0, job.settings.draws - 1, min(per_chain, job.settings.draws)).round().astype(int)
    draws = some_draws(job, job.last_round, range(1), picks)
    values = {name: x.reshape(-1, *x.shape[3:]) for name, x in draws.items()}
    return FilterDraws({n: x.astype(float) if x.dtype.kind == "f" else x for n, x in values.items()}, picks)


def filter_draws(job: Job, per_chain: int) -> FilterDraws:
    draws = evenly_spaced(job, per_chain)
    if not (stretch := stretch_of(job.graph, job.levels)):
        return draws
    many = pooled_draws(job, range(1), _DRAWS_FOR_LINES)
    with np.errstate(all="ignore"):
        twins = twins_of(job.graph, job.levels, draws.values, many, stretch)
    return FilterDraws(join_rows([draws.values, twins]), draws.picks)
