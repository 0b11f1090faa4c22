"""These tasks find the hidden paths at posterior draws, by particle filters or by replaying.

Filters run for two purposes. A path needs few particles, but is wanted at many draws. A check of the learned
likelihood needs a steady estimate, and so pairs of large filters, but only at a few draws.

The work is a list of *pairs* of a draw and a series, one draw after another. Each task takes a span of it,
and commits a record. So the records, joined in order, hold every row of every draw.
"""

import math
import time

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, prefixed, row_count, take_rows, under
from lfgibbs_ray.kernels.particle_filter import Filtered, particle_filter
from lfgibbs_ray.model.series_batch import SeriesBatch
from lfgibbs_ray.notes import Notes, PathPlan
from lfgibbs_ray.pipeline.executor import Task
from lfgibbs_ray.pipeline.job import Job
from lfgibbs_ray.pipeline.stages import Pipeline
from lfgibbs_ray.routes.process import allocation
from lfgibbs_ray.routes.process.allocation import REPLICATES, Survey
from lfgibbs_ray.routes.process.filter_draws import evenly_spaced, filter_draws, stretch_of
from lfgibbs_ray.routes.process.observation import StoredObservation, fit_observation
from lfgibbs_ray.simulation.series import Known, play
from lfgibbs_ray.simulation.series_shards import batch_at, dynamics_of
from lfgibbs_ray.simulation.streams import Stage, seed_global_state, stream
from lfgibbs_ray.store import keys

# A task holds the states of all its particles at all its rows. A few tasks keep the CPUs busy.
_VALUES_PER_TASK, _TASKS_WANTED = 12_000_000, 4
_PREDICTIONS_PER_ROW, _MOST_PREDICTIONS = 200, 4_000_000  # The report's bands are drawn from these.


def _state_values(job: Job) -> int:
    return sum(map(math.prod, dynamics_of(job.graph).shapes.values()))


def _spans(job: Job, draws: int, particles: Array) -> list[list[int]]:
    timetable = dynamics_of(job.graph).table.timetable
    costs = np.cumsum(np.tile(np.bincount(timetable.series, particles * (_state_values(job) + 1)), draws))
    tasks = max(2 * -(-int(costs[-1]) // (2 * _VALUES_PER_TASK)), _TASKS_WANTED)
    ends = np.unique(np.r_[0, np.searchsorted(costs, costs[-1] * np.arange(1, tasks) / tasks), len(costs)])
    return np.column_stack([ends[:-1], ends[1:]]).tolist()


def _batch(job: Job, values: Arrays, span: list[int], copies: int) -> SeriesBatch:
    graph = job.graph.unreplayed
    draws, series = np.divmod(
        np.repeat(np.arange(*span), copies), len(dynamics_of(graph).table.timetable.lengths)
    )
    return batch_at(graph, take_rows(values, slice(draws[0], draws[-1] + 1)), draws - draws[0], series)


def _filtered(
    job: Job, batch: SeriesBatch, particles: Array, stream_id: str, index: int, ahead: int = 0
) -> Filtered:
    seed_global_state(rng := stream(job.settings.seed, Stage.FILTER, stream_id, index))
    dynamics, observed = dynamics_of(job.graph), take_rows(job.observed(), 0)
    with np.errstate(all="ignore"):
        return particle_filter(dynamics, batch, observed, StoredObservation(job), particles, rng, ahead)


def _survey(
    job: Job, draws: int, particles: int, span: list[int], *, isolate: bool = False
) -> tuple[Array, Array]:
    """Return the sum of each row's difficulties, and each filter's estimate."""
    values = evenly_spaced(job, -(-draws // job.grid.chains)).values
    values = take_rows(values, np.linspace(0, row_count(values) - 1, draws).astype(int))
    batch = _batch(job, values, span, REPLICATES)
    counts = np.full(len(batch.timetable.order), particles)
    filtered = _filtered(job, batch, counts, keys.SURVEY_STREAM, span[0])
    difficulty = allocation.difficulty_of(filtered.effective, particles)
    return np.bincount(batch.rows, difficulty, len(counts)), filtered.log_likelihood


def _commit_plan(
    job: Job, draws: int, particles: Array, arrays: Arrays, check_spans: list[list[int]]
) -> PathPlan:
    """Plan the paths of about so many `draws`. The plan also labels the rows, for readers with no model."""
    table, chosen = dynamics_of(job.graph).table, evenly_spaced(job, max(draws // job.grid.chains, 1))
    arrays = arrays | prefixed("draws", chosen.values) | prefixed("labels", table.labels_of_rows)
    arrays |= {"picks": chosen.picks, "particles": particles}
    arrays |= {"order": table.timetable.order, "lengths": table.timetable.lengths}
    if (index := np.array(table.rows.labels)).ndim == 1 and index.dtype.kind in "iuU":
        arrays["index"] = index
    draws, predictions = row_count(chosen.values), min(_PREDICTIONS_PER_ROW, _MOST_PREDICTIONS // table.size)
    plan = PathPlan(
        spans=_spans(job, draws, particles),
        check_spans=check_spans,
        ahead=max(predictions // draws, 1),
        series=table.series_column,
        time=table.time_name,
    )
    return job.commit(keys.path_plan(job.settings.draws), arrays, plan)


def _most_draws(job: Job) -> int:
    timetable = dynamics_of(job.graph).table.timetable
    return min(allocation.most_draws(timetable, _state_values(job)), job.grid.chains * job.settings.draws)


def _plan_filters(job: Job, survey: Survey) -> PathPlan:
    timetable, twins = dynamics_of(job.graph).table.timetable, 1 + bool(stretch_of(job.graph, job.levels))
    budget, most = allocation.budget_of(timetable, job.settings.simulations), _most_draws(job)
    draws, particles = allocation.for_the_check(timetable, survey, budget / twins, most)
    checked = filter_draws(job, max(draws // job.grid.chains, 1))
    arrays = prefixed("checked", checked.values) | {
        "check_picks": checked.picks,
        "check_particles": particles,
    }
    spans = _spans(job, row_count(checked.values), REPLICATES * particles)
    return _commit_plan(
        job, *allocation.for_the_paths(timetable, survey, particles, budget, most), arrays, spans
    )


def _plan_replays(job: Job) -> PathPlan:
    return _commit_plan(job, _most_draws(job), np.ones(dynamics_of(job.graph).table.size, int), {}, [])


def _check_span(job: Job, index: int, *, isolate: bool = False) -> Notes:
    began, (arrays, plan) = time.perf_counter(), job.read(keys.path_plan(job.settings.draws), PathPlan)
    batch = _batch(job, under("checked", arrays), plan.check_spans[index], REPLICATES)
    filtered = _filtered(job, batch, particles := arrays["check_particles"], keys.CHECK_FILTERS_STREAM, index)
    variances = allocation.difficulty_of(filtered.effective, particles[batch.rows]) / particles[batch.rows]
    found = {
        "log_likelihood": filtered.log_likelihood.reshape(-1, REPLICATES),
        "variance": np.add.reduceat(variances, batch.first_cells).reshape(-1, REPLICATES).mean(axis=1),
        "variance_by_row": np.bincount(batch.rows, variances, len(particles)),
    }
    return job.commit(
        keys.filters(job.settings.draws, index), found, Notes(seconds=time.perf_counter() - began)
    )


def _path_span(job: Job, index: int, *, isolate: bool = False) -> Notes:
    began, (arrays, plan) = time.perf_counter(), job.read(keys.path_plan(job.settings.draws), PathPlan)
    dynamics, batch = dynamics_of(job.graph), _batch(job, under("draws", arrays), plan.spans[index], 1)
    if job.graph.has_hidden_states:
        filtered = _filtered(job, batch, arrays["particles"], keys.PATHS_STREAM, index, plan.ahead)
        states, ahead = filtered.path, filtered.ahead
    else:
        seed_global_state(rng := stream(job.settings.seed, Stage.FILTER, keys.PATHS_STREAM, index))
        played = play(
            dynamics, batch, Known(take_rows(job.observed(), 0)), rng, strict=False, kept=dynamics.shapes
        )
        states, ahead = played.kept, {name: y[:, None] for name, y in played.numbers(dynamics).items()}
    found = prefixed("states", states) | prefixed("ahead", ahead)
    return job.commit(
        keys.paths(job.settings.draws, index), found, Notes(seconds=time.perf_counter() - began)
    )


def _surveyed(pipeline: Pipeline) -> Survey:
    job, timetable = pipeline.job, dynamics_of(pipeline.job.graph).table.timetable
    draws, particles = allocation.survey_size(
        timetable, allocation.budget_of(timetable, job.settings.simulations)
    )
    spans = _spans(job, draws, np.full(len(timetable.order), REPLICATES * particles))
    work = {span[0]: Task(_survey, (draws, particles, span)) for span in spans}
    parts = [part for _, part in sorted(pipeline.do("trying filters", work, "simulates").items())]
    difficulty = np.sum([part[0] for part in parts], axis=0) / (draws * REPLICATES)
    return Survey(
        particles, difficulty, np.concatenate([part[1] for part in parts]).reshape(draws, -1, REPLICATES)
    )


def _follow_the_plan(pipeline: Pipeline, stage: str) -> None:
    draws, plan = pipeline.settings.draws, pipeline.committed[keys.path_plan(pipeline.settings.draws)]
    assert isinstance(plan, PathPlan)
    work: dict[str, Task[object]] = {
        keys.filters(draws, i): Task(_check_span, (i,)) for i in range(len(plan.check_spans))
    }
    work |= {keys.paths(draws, i): Task(_path_span, (i,)) for i in range(len(plan.spans))}
    pipeline.make(stage, work, "simulates")


def run_filters(pipeline: Pipeline) -> None:
    draws = pipeline.settings.draws
    pipeline.make("learning to observe", {keys.observation(draws): Task(fit_observation)}, "simulates")
    if (key := keys.path_plan(draws)) not in pipeline.committed:
        pipeline.make("sharing out particles", {key: Task(_plan_filters, (_surveyed(pipeline),))})
    _follow_the_plan(pipeline, "filtering")


def run_replays(pipeline: Pipeline) -> None:
    pipeline.make("choosing draws", {keys.path_plan(pipeline.settings.draws): Task(_plan_replays)})
    _follow_the_plan(pipeline, "replaying")
