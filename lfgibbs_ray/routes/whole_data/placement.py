"""This measures where a whole data set's posterior lies among its simulations.

A fit can be precise and still wrong: the rounds may have cut the posterior off, or missed a better region, or
the data may conflict with the priors. A review records the signs of each.
"""

from dataclasses import replace

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, row_count
from lfgibbs_ray.auto.plan import generation_sample
from lfgibbs_ray.auto.vectors import holds_replicates
from lfgibbs_ray.diagnostics import patterns
from lfgibbs_ray.diagnostics.simulations import in_conflict
from lfgibbs_ray.notes import ReviewNotes
from lfgibbs_ray.pipeline.job import Job
from lfgibbs_ray.simulation.region import Region
from lfgibbs_ray.simulation.scores import band_sizes, confined, score_names, scores_of
from lfgibbs_ray.thresholds import EDGE_SDS, FEWEST_TO_PLACE, NEAR_SDS, PATTERN_SIMULATIONS

_MOST_SEARCHED = 20_000  # Among so many simulations the nearest are near enough, and are quick to find.


def _unmatched(job: Job, scores: Array) -> list[str]:
    """Name the summaries whose pattern the nearest simulations lack. Replicates may come sorted."""
    graph, observed = job.graph, job.observed()
    firsts = {name: 1 + (name in graph.plate_of) for name in job.schema.summaries}
    if job.grid.ensemble or all(observed[name].ndim <= first for name, first in firsts.items()):
        return []
    simulations, core = job.simulations(job.last_round), Region.core(scores, 1, band_sizes(graph))
    some = np.unique(np.linspace(0, simulations.rows - 1, _MOST_SEARCHED).astype(int))
    distances = simulations.map(lambda values: {"d": core.distances(scores_of(graph, values))}, some)["d"]
    near = simulations.take(some[np.argsort(distances, kind="stable")[:PATTERN_SIMULATIONS]])
    return [
        name
        for name, first in firsts.items()
        if patterns.unmatched(near[name], observed[name], first)
        and not (
            patterns.is_sorted(observed[name])
            and holds_replicates(graph, job.schema, generation_sample(graph, job.simulations(0)), name)
        )
    ]


def with_placement(job: Job, notes: ReviewNotes, draws: Arrays, datasets: int) -> ReviewNotes:
    """Add to the `notes` where these draws, of so many `datasets`, lie among the simulations."""
    if job.problem.proposal or not confined(job.graph) or row_count(draws) < FEWEST_TO_PLACE * datasets:
        return notes
    scores, region = scores_of(job.graph, draws), job.rounds.region(job.last_round) if job.focused else None
    if job.rounds.last_from_prior(job.last_round) == job.last_round:
        masses = [
            Region.core(of_dataset, NEAR_SDS, band_sizes(job.graph)).log_breadth
            for of_dataset in np.split(scores, datasets)
        ]
        in_region = sum(map(job.rounds.rows, job.rounds.pooled(job.last_round)))
        count = in_region if region else job.settings.simulations
        notes = replace(
            notes, near=float(count * np.exp(min(masses) - (region.log_breadth if region else 0)))
        )
    edge = 1 - region.holds(scores, EDGE_SDS * (scores @ region.axes).std(axis=0)).mean() if region else 0
    conflict = in_conflict(score_names(job.graph), scores)
    return replace(
        notes, edge=float(edge), conflict=conflict, unmatched=_unmatched(job, scores) if region else []
    )
