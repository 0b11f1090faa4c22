"""These tasks find the hidden paths at posterior draws: by particle filters, or by replaying.

The work is a list of *pairs* of a draw and a series, one draw after another. Each task takes a span of it,
and commits a record. So the records, joined in order, hold every row of every draw.
"""

import math
import time

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng, prefixed, row_count, take_rows, under
from lfgibbs_ray.kernels.particle_filter import Filtered, particle_filter
from lfgibbs_ray.model.series_batch import SeriesBatch, counting
from lfgibbs_ray.notes import Notes, PathPlan
from lfgibbs_ray.pipeline.executor import Task
from lfgibbs_ray.pipeline.job import Job
from lfgibbs_ray.pipeline.stages import Pipeline
from lfgibbs_ray.routes.process import allocation
from lfgibbs_ray.routes.process.allocation import REPLICATES, Survey
from lfgibbs_ray.routes.process.filter_draws import FilterDraws, evenly_spaced, filter_draws, stretch_of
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


def _spans(job: Job, draws: int, values_by_row: Array) -> list[list[int]]:
    timetable = dynamics_of(job.graph).table.timetable
    costs = np.cumsum(np.tile(np.bincount(timetable.series, values_by_row), draws))
    tasks = max(2 * -(-int(costs[-1]) // (2 * _VALUES_PER_TASK)), _TASKS_WANTED)
    ends = np.unique(np.r_[0, np.searchsorted(costs, costs[-1] * np.arange(1, tasks) / tasks), len(costs)])
    return np.column_stack([ends[:-1], ends[1:]]).tolist()


def _batch(job: Job, values: Arrays, span: list[int], copies: int) -> SeriesBatch:
    graph = job.graph.unreplayed
    draws, series = np.divmod(
        np.repeat(np.arange(*span), copies), len(dynamics_of(graph).table.timetable.lengths)
    )
    return batch_at(graph, take_rows(values, slice(draws[0], draws[-1] + 1)), draws - draws[0], series)


def _filtered(job: Job, batch: SeriesBatch, particles: Array, rng: Rng, ahead: int) -> Filtered:
    seed_global_state(rng)
    observed = take_rows(job.observed(), 0)
    with np.errstate(all="ignore"):
        return particle_filter(
            dynamics_of(job.graph), batch, observed, StoredObservation(job), particles, rng, ahead
        )


def _difficulty(batch: SeriesBatch, filtered: Filtered, particles: Array) -> Array:
    return allocation.difficulty_of(filtered.effective, particles[batch.rows])


def _survey(
    job: Job, draws: int, particles: int, span: list[int], *, isolate: bool = False
) -> tuple[Array, Array]:
    values = evenly_spaced(job, -(-draws // job.grid.chains)).values
    batch = _batch(
        job, take_rows(values, np.linspace(0, row_count(values) - 1, draws).astype(int)), span, REPLICATES
    )
    counts, rng = (
        np.full(len(batch.timetable.order), particles),
        stream(job.settings.seed, Stage.FILTER, keys.SURVEY_STREAM, span[0]),
    )
    filtered = _filtered(job, batch, counts, rng, 0)
    return np.bincount(batch.rows, _difficulty(batch, filtered, counts), len(counts)), filtered.log_likelihood


def _commit_plan(job: Job, draws: FilterDraws, particles: Array | None) -> PathPlan:
    """The plan also labels the rows, so that the paths can be read with no model."""
    table, count = dynamics_of(job.graph).table, row_count(draws.values)
    per_row = np.ones(table.size) if particles is None else REPLICATES * particles
    arrays = {"picks": draws.picks, "order": table.timetable.order, "lengths": table.timetable.lengths}
    arrays |= prefixed("draws", draws.values) | prefixed("labels", table.labels_of_rows)
    arrays |= {} if particles is None else {"particles": particles}
    if (
        (index := table.rows.labels) is not None
        and np.array(index).dtype.kind in "iuU"
        and np.ndim(index) == 1
    ):
        arrays["index"] = np.array(index)
    notes = PathPlan(
        spans=_spans(job, count, per_row * (_state_values(job) + 1)),
        ahead=int(
            np.clip(
                min(_PREDICTIONS_PER_ROW, _MOST_PREDICTIONS // table.size)
                / (job.grid.chains * len(draws.picks)),
                1,
                None,
            )
        ),
        series=table.series_column,
        time=table.time_name,
    )
    return job.commit(keys.path_plan(job.settings.draws), arrays, notes)


def _plan_filters(job: Job, survey: Survey) -> PathPlan:
    timetable, twins = dynamics_of(job.graph).table.timetable, 1 + bool(stretch_of(job.graph, job.levels))
    budget = allocation.budget_of(timetable, job.settings.simulations) / twins
    most = min(allocation.most_draws(timetable, _state_values(job)), job.grid.chains * job.settings.draws)
    draws, particles = allocation.allocated(timetable, survey, budget, most)
    return _commit_plan(job, filter_draws(job, max(draws // job.grid.chains, 1)), particles)


def _plan_replays(job: Job) -> PathPlan:
    most = allocation.most_draws(dynamics_of(job.graph).table.timetable, _state_values(job))
    return _commit_plan(job, evenly_spaced(job, max(most // job.grid.chains, 1)), None)


def _filter_span(job: Job, index: int, *, isolate: bool = False) -> Notes:
    began, (arrays, plan) = time.perf_counter(), job.read(keys.path_plan(job.settings.draws), PathPlan)
    batch, rng = (
        _batch(job, under("draws", arrays), plan.spans[index], REPLICATES),
        stream(job.settings.seed, Stage.FILTER, index),
    )
    filtered = _filtered(job, batch, arrays["particles"], rng, plan.ahead)
    estimates = filtered.log_likelihood.reshape(-1, REPLICATES)
    # A path counts in proportion to its filter's estimate, as if the two filters were one.
    chosen = REPLICATES * np.arange(len(estimates)) + (estimates + rng.gumbel(size=estimates.shape)).argmax(
        axis=1
    )
    cells = np.repeat(batch.first_cells[chosen], batch.lengths[chosen]) + counting(batch.lengths[chosen])
    found = prefixed("states", take_rows(filtered.path, cells)) | prefixed(
        "ahead", take_rows(filtered.ahead, cells)
    )
    variances = _difficulty(batch, filtered, particles := arrays["particles"]) / particles[batch.rows]
    found["log_likelihood"], found["variance_by_row"] = (
        estimates,
        np.bincount(batch.rows, variances, len(particles)),
    )
    found["variance"] = np.add.reduceat(variances, batch.first_cells).reshape(estimates.shape).mean(axis=1)
    return job.commit(
        keys.paths(job.settings.draws, index), found, Notes(seconds=time.perf_counter() - began)
    )


def _replay_span(job: Job, index: int, *, isolate: bool = False) -> Notes:
    began, (arrays, plan) = time.perf_counter(), job.read(keys.path_plan(job.settings.draws), PathPlan)
    dynamics, batch = dynamics_of(job.graph), _batch(job, under("draws", arrays), plan.spans[index], 1)
    seed_global_state(rng := stream(job.settings.seed, Stage.FILTER, index))
    played = play(
        dynamics, batch, Known(take_rows(job.observed(), 0)), rng, strict=False, kept=dynamics.shapes
    )
    ahead = {name: y[:, None] for name, y in played.numbers(dynamics).items()}
    found = prefixed("states", played.kept) | prefixed("ahead", ahead)
    return job.commit(
        keys.paths(job.settings.draws, index), found, Notes(seconds=time.perf_counter() - began)
    )


def _stored_plan(pipeline: Pipeline) -> PathPlan:
    plan = pipeline.committed[keys.path_plan(pipeline.settings.draws)]
    assert isinstance(plan, PathPlan)
    return plan


def run_filters(pipeline: Pipeline) -> None:
    job, draws = pipeline.job, pipeline.settings.draws
    pipeline.make("learning to observe", {keys.observation(draws): Task(fit_observation)}, "simulates")
    if keys.path_plan(draws) not in pipeline.committed:
        timetable = dynamics_of(job.graph).table.timetable
        count, particles = allocation.survey_size(
            timetable, allocation.budget_of(timetable, job.settings.simulations)
        )
        spans = _spans(
            job, count, np.full(len(timetable.order), REPLICATES * particles * (_state_values(job) + 1))
        )
        work = {span[0]: Task(_survey, (count, particles, span)) for span in spans}
        parts = [part for _, part in sorted(pipeline.do("trying filters", work, "simulates").items())]
        difficulty = np.sum([part[0] for part in parts], axis=0) / (count * REPLICATES)
        estimates = np.concatenate([part[1] for part in parts]).reshape(count, -1, REPLICATES)
        plan = Task(_plan_filters, (Survey(particles, difficulty, estimates),))
        pipeline.make("sharing out particles", {keys.path_plan(draws): plan})
    indices = range(len(_stored_plan(pipeline).spans))
    pipeline.make("filtering", {keys.paths(draws, i): Task(_filter_span, (i,)) for i in indices}, "simulates")


def run_replays(pipeline: Pipeline) -> None:
    draws = pipeline.settings.draws
    pipeline.make("choosing draws", {keys.path_plan(draws): Task(_plan_replays)})
    indices = range(len(_stored_plan(pipeline).spans))
    pipeline.make("replaying", {keys.paths(draws, i): Task(_replay_span, (i,)) for i in indices}, "simulates")
