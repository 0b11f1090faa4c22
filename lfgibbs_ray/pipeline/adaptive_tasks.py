"""The pieces of work of rounds that go to the posterior of one whole data set."""

import time
from dataclasses import replace

import numpy as np

from lfgibbs_ray.arrays import Rng, prefixed, take_rows
from lfgibbs_ray.auto import scouting
from lfgibbs_ray.auto.dependence import (
    FEWEST_GROUPS,
    REPEATED_SIMULATIONS,
    REPEATS,
    dependent_axes,
    elements_per_run,
    layout_of,
)
from lfgibbs_ray.errors import Error
from lfgibbs_ray.notes import BoxNotes, FitNotes, Layout, RouteNotes, ScoreNotes
from lfgibbs_ray.pipeline import tasks
from lfgibbs_ray.pipeline.job import Job
from lfgibbs_ray.simulation.region import FURTHEST_SCORE, Region, draw_within, outer_quantiles
from lfgibbs_ray.simulation.scores import band_sizes, confined, values_at
from lfgibbs_ray.simulation.shards import Shard
from lfgibbs_ray.simulation.streams import Stage, seed_global_state, stream
from lfgibbs_ray.store import keys
from lfgibbs_ray.updates.elements.learner import FEWEST_SIMULATIONS, MOST_ROWS, ElementLearner
from lfgibbs_ray.updates.elements.score_test import held_out_simulations, score_test

_WORTH_NARROWING, _LEAST_INSIDE = 0.2, 0.98  # shares of the prior, and of a round's draws
_MOST_FAILED, _MOST_FAILED_EARLY, _FEWEST_USABLE = 0.02, 0.6, 100
_TESTED_CELLS, _STRIDE = 600_000, 4


def _repeated(job: Job, shard: int) -> int:
    """How many of a shard's first rows are in groups with the same parameters."""
    shards = job.rounds.shards(job.rounds.round_of(shard))
    earlier = sum(job.shards[own][1] for own in shards[: shards.index(shard)])
    wanted = min(REPEATED_SIMULATIONS - earlier, job.shards[shard][1]) if job.row_tables else 0
    return max(wanted, 0) // REPEATS * REPEATS


def simulated(job: Job, table: int, shard: int, isolate: bool, batch: int | None = None) -> Shard:
    rows, region = np.arange(job.shards[shard][1]), job.rounds.region(job.rounds.round_of(shard))
    values = draw_within(
        job.graph, region, stream(job.settings.seed, Stage.PARAMETERS, table, shard), len(rows)
    )
    # The first round may be an older run's only one, which a resume replays.
    if repeated := _repeated(job, shard) if job.rounds.round_of(shard) or not job.settings.plain_start else 0:
        values = take_rows(values, np.where(rows < repeated, rows - rows % REPEATS, rows))
    return job.simulated_at(table, shard, values, isolate, batch)


def _read(job: Job, round_index: int, most_failed: float) -> tuple[list[Layout], list[list[int]] | None]:
    """How the data can be read as rows, if at all, and each table's axes that any round found dependent."""
    box, parts = job.rounds.box(round_index), []
    assert box is not None
    if not job.row_tables or (job.settings.plain_start and not round_index):
        return [], box.dependent
    repeating = [index for index in job.rounds.pooled(round_index) if index or not job.settings.plain_start]
    for shard in (shard for index in repeating for shard in job.rounds.shards(index)):
        if repeated := _repeated(job, shard):
            parts.append(job.store.records.read(keys.shard(0, shard))[0][:repeated])
    if sum(map(len, parts)) < REPEATS * FEWEST_GROUPS:
        return [], box.dependent
    groups = {n: v.reshape(-1, REPEATS, *v.shape[1:]) for n, v in job.schema.unpack(np.vstack(parts)).items()}
    dependent = [
        sorted({*known, *dependent_axes(names, groups)})
        for names, known in zip(job.row_tables, box.dependent or [[]] * len(job.row_tables), strict=True)
    ]
    layouts = [layout_of(job.graph, job.schema, *own) for own in zip(job.row_tables, dependent, strict=True)]
    table = job.table(round_index)
    usable = table.rows >= _FEWEST_USABLE and table.failures <= most_failed * (table.rows + table.failures)
    return [own for own in layouts if own] if usable and all(layouts) else [], dependent


def _sight(job: Job, round_index: int, layouts: list[Layout], rng: Rng) -> scouting.Sighting | None:
    table, region = job.table(round_index), job.rounds.region(round_index)
    if not confined(job.graph) or table.rows < _FEWEST_USABLE // 2:
        return None
    with np.errstate(all="ignore"):
        if layouts:
            try:
                return scouting.by_rows(job.graph, table, job.observed(), layouts, region, rng)
            except Error:
                pass  # no starting point has a density: the data are unlike any simulation so far
        return scouting.by_regression(job.graph, table, job.observed(), rng)


def next_round(job: Job, round_index: int) -> tuple[str, BoxNotes]:
    """Where the next round simulates. It is the last one, once the region no longer moves or narrows."""
    began, rng = time.perf_counter(), stream(job.settings.seed, Stage.SURVEY, round_index)
    seed_global_state(rng)
    layouts, dependent = _read(job, round_index, _MOST_FAILED_EARLY)
    region = before = job.rounds.region(round_index)
    sighting, arrays = _sight(job, round_index, layouts, rng), {}
    settled = not confined(job.graph)
    if sighting:
        # A fit sees little beyond its simulations, so from a misplaced region the rounds would only creep.
        astray = before is not None and before.holds(sighting.scores).mean() < 0.5
        margin = sighting.margin * (_STRIDE if astray else 1)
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
    settled = settled and not (job.row_tables and dependent is None and job.settings.plain_start)
    # A new region could leave the simulations so far unused, with too few to take their place.
    if tops_up := job.rounds.little_follows(round_index):
        region, settled = before, True
    following = job.last_round if settled else round_index + 1
    most = None
    if layouts and settled and not any(own.along is not None for own in layouts):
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


def choose_route(job: Job) -> RouteNotes:
    """Rows, if the simulations allow them. Chains under a density cannot cross between modes."""
    began, last = time.perf_counter(), job.last_round
    box, layouts = job.rounds.box(last), list[Layout]()
    if box and not box.modes and job.focused:
        rng = stream(job.settings.seed, Stage.PLAN, last)
        layouts = _read(job, last, _MOST_FAILED)[0]
        layouts = scouting.best_layouts(
            job.graph, job.table(last), job.observed(), layouts, job.rounds.core(last), rng
        )
    return job.commit(keys.route(last), {}, RouteNotes(layouts=layouts, seconds=time.perf_counter() - began))


def fit_elements(job: Job, table: int, half: bool) -> FitNotes:
    return tasks.fit_with(job, job.last_round, ElementLearner(job.elements()[table], half=half), None)


def run_score_test(job: Job) -> ScoreNotes:
    began, last = time.perf_counter(), job.last_round
    densities = [
        learner.server([job.read(keys.fit(last, learner.name, None), FitNotes)[0]])
        for learner in map(ElementLearner, job.elements())
    ]
    notes = score_test(
        job.graph,
        densities,
        held_out_simulations(job.graph, job.table(last), job.rounds.core(last), _TESTED_CELLS),
    )
    return job.commit(keys.score_test(last), {}, replace(notes, seconds=time.perf_counter() - began))
