"""This decides where each round of an adaptive run simulates, and when the rounds have settled.

A rough fit gives a sighting of the posterior, and the next round cuts the prior to a region about it.
"""

import time

import numpy as np

from lfgibbs_ray.arrays import Rng, prefixed
from lfgibbs_ray.auto import scouting
from lfgibbs_ray.auto.dependence import elements_per_run
from lfgibbs_ray.errors import Error
from lfgibbs_ray.notes import BoxNotes, Layout
from lfgibbs_ray.pipeline.job import Job
from lfgibbs_ray.routes.adaptive.repeats import FEWEST_USABLE, find_layouts, summary_groups
from lfgibbs_ray.simulation.region import FURTHEST_SCORE, Region, outer_quantiles
from lfgibbs_ray.simulation.scores import band_sizes, confined, values_at
from lfgibbs_ray.simulation.streams import Stage, seed_global_state, stream
from lfgibbs_ray.store import keys
from lfgibbs_ray.updates.elements.learner import FEWEST_SIMULATIONS, MOST_ROWS

_WORTH_NARROWING = 0.2  # A region with more of the prior than this saves too little.
_LEAST_INSIDE = 0.98  # A settled region holds this share of the next sighting.
_MOST_FAILED = 0.6  # Rows can still guide the rounds while this share of the simulations fails.
_ASTRAY_WIDENING = 4  # A sighting outside its simulations is an extrapolation, so it gets a wider margin.


def _sight(job: Job, round_index: int, layouts: list[Layout], rng: Rng) -> scouting.Sighting | None:
    simulations, region = job.simulations(round_index), job.rounds.region(round_index)
    if not confined(job.graph) or simulations.rows < FEWEST_USABLE // 2:
        return None
    with np.errstate(all="ignore"):
        if layouts:
            try:
                return scouting.by_rows(job.graph, simulations, job.observed(), layouts, region, rng)
            except Error:
                pass  # No starting point has a density: the data are unlike any simulation so far.
        return scouting.by_regression(job.graph, simulations, job.observed(), rng)


def next_round(job: Job, round_index: int) -> tuple[str, BoxNotes]:
    """Commit where the next round simulates. It is the last, once the region stops moving and narrowing."""
    began, rng = time.perf_counter(), stream(job.settings.seed, Stage.SURVEY, round_index)
    seed_global_state(rng)
    layouts, dependent = find_layouts(job, round_index, _MOST_FAILED)
    region = before = job.rounds.region(round_index)
    sighting, arrays = _sight(job, round_index, layouts, rng), {}
    settled = not confined(job.graph)
    if sighting:
        # A fit sees little beyond its simulations, so from a misplaced region the rounds would only creep.
        astray = before is not None and before.holds(sighting.scores).mean() < 0.5
        margin = sighting.margin * (_ASTRAY_WIDENING if astray else 1)
        region = Region.around(sighting.scores, margin, band_sizes(job.graph))
        if region.log_breadth > np.log(_WORTH_NARROWING):
            region, settled = None, before is None
        elif before:
            narrowed = before.log_breadth - region.log_breadth > max(1.0, 0.2 * len(region.low))
            settled = not narrowed and bool(before.holds(sighting.scores).mean() > _LEAST_INSIDE)
        scores = np.clip(sighting.scores, -FURTHEST_SCORE, FURTHEST_SCORE)
        arrays = {"quantiles": outer_quantiles(job.graph, values_at(job.graph, scores, rng))}
        arrays |= prefixed("core", vars(Region.core(scores, 1, band_sizes(job.graph))))
    # An older run's simulations had no repeats, so the rows have not had their turn.
    settled = settled and not (summary_groups(job) and dependent is None and job.settings.plain_start)
    # A new region could leave the simulations so far unused, with too few to take their place.
    if tops_up := job.rounds.little_follows(round_index):
        region, settled = before, True
    following = job.last_round if settled else round_index + 1
    most = None
    if layouts and settled and not any(layout.along is not None for layout in layouts):
        enough = max(MOST_ROWS // elements_per_run(job.graph, job.schema), FEWEST_SIMULATIONS)
        most = max(int(1.15 * enough), job.settings.simulations // 10)
    notes = BoxNotes(
        box={},
        after=round_index,
        most=most,
        dependent=dependent,
        modes=bool(sighting and sighting.modes),
        settled=settled,
        tops_up=tops_up,
        seconds=time.perf_counter() - began,
    )
    key = keys.box(following)
    return key, job.commit(key, arrays | (vars(region) if region else {}), notes)
