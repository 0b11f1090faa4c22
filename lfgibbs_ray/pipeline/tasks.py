"""The pieces of work that an executor runs. Each can be repeated with no harm."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Json, flat_rows, join_rows
from lfgibbs_ray.auto.plan import make_plan, starting_place
from lfgibbs_ray.diagnostics.convergence import summarise
from lfgibbs_ray.notes import (
    BlockNotes,
    BoxNotes,
    FitNotes,
    Notes,
    Plan,
    PreviewNotes,
    Result,
    ReviewNotes,
    RouteNotes,
    ScoreNotes,
    ShardNotes,
    SurveyNotes,
    Verdict,
)
from lfgibbs_ray.pipeline.job import Job
from lfgibbs_ray.pipeline.trial import same_numbers
from lfgibbs_ray.simulation.proposal import box_around, can_be_boxed
from lfgibbs_ray.simulation.shards import Shard
from lfgibbs_ray.simulation.streams import Stage, seed_global_state, stream
from lfgibbs_ray.simulation.survey import survey
from lfgibbs_ray.store import keys
from lfgibbs_ray.store.backend import Damaged
from lfgibbs_ray.store.codec import jsonable, typed
from lfgibbs_ray.store.run_store import RunStore
from lfgibbs_ray.updates.importance import weighted_sample
from lfgibbs_ray.updates.protocols import Fitted, Learner

_CHEAP_REPLAY_SECONDS = 3.0
_NOTES_BY_GROUP: dict[str, type] = {
    "simulations": ShardNotes,
    "boxes": BoxNotes,
    "plans": Plan,
    "routes": RouteNotes,
    "scores": ScoreNotes,
    "fits": FitNotes,
    "surveys": SurveyNotes,
    "reviews": ReviewNotes,
    "previews": PreviewNotes,
    "results": Result,
    "checks": Verdict,
}


def _typed_notes(key: str, notes: Json) -> object:
    return typed(_NOTES_BY_GROUP.get(key.partition("/")[0], Notes), notes)


def commit_shard(job: Job, key: str, matrix: Array, notes: ShardNotes) -> ShardNotes:
    job.store.check_writer()
    return typed(ShardNotes, job.store.records.write(key, matrix, jsonable(notes)))


def simulate_some(
    job: Job, simulate: Callable[..., Shard], shard: int, batches: range, *, isolate: bool = False
) -> list[Shard]:
    return [simulate(job, 0, shard, isolate, batch) for batch in batches]


def simulate_shard(
    job: Job,
    simulate: Callable[..., Shard],
    table: int,
    shard: int,
    *,
    isolate: bool = False,
) -> ShardNotes:
    matrix, notes = simulate(job, table, shard, isolate)
    return commit_shard(job, keys.shard(table, shard), matrix if job.keeps(table) else matrix[:0], notes)


def replay_agrees(job: Job, simulate: Callable[..., Shard], *, isolate: bool = False) -> bool:
    """Simulate a stored shard again, where that is cheap. It finds changes that few rows show."""
    try:
        stored, notes = job.store.records.read(keys.shard(0, 0))
    except Damaged:
        return True
    if typed(ShardNotes, notes).seconds > _CHEAP_REPLAY_SECONDS:
        return True
    return same_numbers(simulate(job, 0, 0, isolate)[0], stored)


def audit_records(job: Job, names: Sequence[str]) -> dict[str, object]:
    """The notes of the intact ones. The rest are deleted, so that they are made again."""
    intact = {}
    for key in names:
        if (notes := job.store.records.verified_notes(key)) is not None:
            intact[key] = _typed_notes(key, notes)
        else:
            job.store.check_writer()
            job.store.records.delete(key)
    return intact


def audit_block(job: Job, round_index: int, block: int) -> BlockNotes | None:
    warmup, draws, thin = job.settings.schedule(round_index)
    names = [output["name"] for output in job.layout[0]]
    notes = job.checkpoints(round_index, block).audit(names, warmup + draws * thin)
    return typed(BlockNotes, notes) if notes else None


def copy_records(job: Job, names: Sequence[str]) -> dict[str, object]:
    assert job.donor is not None
    donor, copied = RunStore(job.donor.address), {}
    for key in names:
        array, notes = donor.records.read(key)
        job.store.check_writer()
        copied[key] = _typed_notes(key, job.store.records.write(key, array, notes | {"seconds": 0.0}))
    return copied


def plan(job: Job, round_index: int) -> Plan:
    began, updates = time.perf_counter(), job.problem.updates
    together = [update.targets for update in updates if update.automatic]
    # The plan's regressions take no weights: they need a sample of the prior, whole or within one region.
    table = job.table(round_index if job.settings.adaptive and job.focused else 0)
    notes = make_plan(job.graph, table, job.problem.automatic, together)
    return job.commit(keys.plan(round_index), {}, replace(notes, seconds=time.perf_counter() - began))


def _donated_fit(job: Job, key: str) -> Fitted | None:
    donor = job.donor
    if donor is None or not (donor.same_updates and donor.focused):
        return None
    try:
        arrays, notes = RunStore(donor.address).records.read_bundle(key)
    except Damaged:
        return None
    theirs = replace(typed(FitNotes, notes), reused=True)
    return Fitted(arrays, theirs) if donor.same_observed or not theirs.localised else None


def fit(job: Job, round_index: int, name: str, dataset: int | None) -> FitNotes:
    return fit_with(job, round_index, job.learner(round_index, name), dataset)


def fit_with(job: Job, round_index: int, learner: Learner, dataset: int | None) -> FitNotes:
    began, name, table = time.perf_counter(), learner.name, job.table(round_index, dataset)
    key = keys.fit(round_index, name, dataset)
    observed = (
        {} if job.problem.custom else job.observed(None if dataset is None else range(dataset, dataset + 1))
    )
    rng, check_rng = (
        stream(job.settings.seed, Stage.FIT, round_index, name, dataset or 0, part) for part in (0, 1)
    )
    seed_global_state(rng)
    fitted = _donated_fit(job, key) or learner.fit(table, observed, rng)
    calibration = learner.assess(fitted, table, observed, check_rng)
    notes = replace(fitted.notes, name=name, dataset=dataset, calibration=calibration)
    return job.commit(key, fitted.arrays, replace(notes, seconds=time.perf_counter() - began))


class Surveyed(NamedTuple):
    starts: Arrays
    doubts: list[list[str]]
    seconds: float


def _survey(job: Job, round_index: int, datasets: range) -> Surveyed:
    began, rng = time.perf_counter(), stream(job.settings.seed, Stage.SURVEY, round_index, datasets.start)
    table, place = job.table(round_index, datasets.start), starting_place(job.graph, job.plan(round_index))
    starts, doubts = survey(job.graph, table, job.observed(datasets), job.settings.chains, rng, place)
    return Surveyed(starts, doubts, time.perf_counter() - began)


def commit_survey(job: Job, round_index: int, first: int, parts: Sequence[Surveyed]) -> SurveyNotes:
    doubts, seconds = [own for part in parts for own in part.doubts], sum(part.seconds for part in parts)
    notes = SurveyNotes(first=first, outside=doubts, seconds=seconds)
    return job.commit(keys.survey(round_index, first), join_rows([part.starts for part in parts]), notes)


def survey_group(job: Job, round_index: int, datasets: range) -> SurveyNotes:
    return commit_survey(job, round_index, datasets.start, [_survey(job, round_index, datasets)])


def learn_alone(
    job: Job, round_index: int, dataset: int, learners: Sequence[str], surveying: bool
) -> tuple[dict[str, FitNotes], Surveyed | None]:
    """For a data set with simulations of its own, which are then read or made again only once."""
    fits = {keys.fit(round_index, name, dataset): fit(job, round_index, name, dataset) for name in learners}
    return fits, _survey(job, round_index, range(dataset, dataset + 1)) if surveying else None


def next_box(job: Job, round_index: int) -> BoxNotes:
    """Where the next round simulates, from this round's draws."""
    span, everyone, draws = range(job.settings.schedule(round_index)[1]), range(job.grid.datasets), {}
    for name, prior in job.graph.priors.items():
        if can_be_boxed(prior):
            value = job.draws(round_index).read(name, span, everyone)
            draws[name] = np.swapaxes(value.reshape(-1, *value.shape[2:]), 0, 1)
    return job.commit(keys.box(round_index + 1), {}, BoxNotes(box=box_around(job.graph, draws)))


def summarise_slab(job: Job, slab: int, name: str, datasets: range, part: range | None) -> Notes:
    began, count = time.perf_counter(), job.settings.draws
    value = job.draws(job.last_round).read(name, range(count), datasets, part=part)
    statistics = summarise(flat_rows(value, 3))
    return job.commit(keys.summary(count, slab), statistics, Notes(seconds=time.perf_counter() - began))


def importance_sample(job: Job) -> Notes:
    assert job.problem.abc is not None
    rng = stream(job.settings.seed, Stage.FIT)
    table = job.table(job.last_round if job.settings.adaptive else 0)
    sample, weights = weighted_sample(job.graph, table, job.observed(), *job.problem.abc, rng)
    return job.commit(keys.IMPORTANCE_SAMPLE, sample | {"draw": weights}, Notes())
