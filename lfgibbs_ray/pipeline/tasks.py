"""Every route shares these pieces of work.

An executor may run a task twice, or lose it halfway, so each can be repeated with no harm.
"""

import time
from collections.abc import Sequence
from dataclasses import replace

from lfgibbs_ray.arrays import Array, Json, flat_rows
from lfgibbs_ray.diagnostics.convergence import summarise
from lfgibbs_ray.notes import (
    BlockNotes,
    BoxNotes,
    FitNotes,
    LayoutNotes,
    Notes,
    ObservationNotes,
    PathPlan,
    Plan,
    PreviewNotes,
    Result,
    ReviewNotes,
    ScoreNotes,
    ShardNotes,
    SurveyNotes,
    Verdict,
)
from lfgibbs_ray.pipeline.executor import Task
from lfgibbs_ray.pipeline.fingerprint import same_numbers
from lfgibbs_ray.pipeline.job import Job
from lfgibbs_ray.simulation.shards import Shard
from lfgibbs_ray.simulation.streams import Stage, seed_global_state, stream
from lfgibbs_ray.store import keys
from lfgibbs_ray.store.backend import Damaged
from lfgibbs_ray.store.codec import jsonable, typed
from lfgibbs_ray.store.run_store import RunStore
from lfgibbs_ray.updates.protocols import Fitted, Learner

_CHEAP_REPLAY_SECONDS = 3.0  # Every resume waits for the replay, so a slower shard is taken on trust.
_NOTES_BY_GROUP: dict[str, type] = {
    "simulations": ShardNotes,
    "boxes": BoxNotes,
    "plans": Plan,
    "routes": LayoutNotes,
    "scores": ScoreNotes,
    "fits": FitNotes,
    "surveys": SurveyNotes,
    "observations": ObservationNotes,
    "path-plans": PathPlan,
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


def simulate_some(job: Job, shard: int, batches: range, *, isolate: bool = False) -> list[Shard]:
    return [job.simulate(0, shard, isolate, batch) for batch in batches]


def simulate_shard(job: Job, set_index: int, shard: int, *, isolate: bool = False) -> ShardNotes:
    matrix, notes = job.simulate(set_index, shard, isolate)
    return commit_shard(
        job, keys.shard(set_index, shard), matrix if job.keeps(set_index) else matrix[:0], notes
    )


def replay_agrees(job: Job, *, isolate: bool = False) -> bool:
    """Simulate a stored shard again, where that is cheap. It finds changes that few rows show."""
    try:
        stored, notes = job.store.records.read(keys.shard(0, 0))
    except Damaged:
        return True
    if typed(ShardNotes, notes).seconds > _CHEAP_REPLAY_SECONDS:
        return True
    return same_numbers(job.simulate(0, 0, isolate)[0], stored)


def audit_records(job: Job, names: Sequence[str]) -> dict[str, object]:
    """Return the notes of the intact records. Delete the rest, so that they are made again."""
    intact = {}
    for key in names:
        if (notes := job.store.records.verified_notes(key)) is not None:
            intact[key] = _typed_notes(key, notes)
        else:
            job.store.check_writer()
            job.store.records.delete(key)
    return intact


def audit_block(job: Job, round_index: int, block: int) -> BlockNotes | None:
    names = [output["name"] for output in job.layout[0]]
    notes = job.checkpoints(round_index, block).audit(names, job.schedule(round_index).sweeps)
    return typed(BlockNotes, notes) if notes else None


def copy_records(job: Job, names: Sequence[str]) -> dict[str, object]:
    assert job.donor is not None
    donor, copied = RunStore(job.donor.address), {}
    for key in names:
        array, notes = donor.records.read(key)
        job.store.check_writer()
        copied[key] = _typed_notes(key, job.store.records.write(key, array, notes | {"seconds": 0.0}))
    return copied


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
    """Fit a learner, or take the donor's fit where it holds, and test it on held-out simulations."""
    began, route = time.perf_counter(), job.problem.route
    simulations, key = job.simulations(round_index, dataset), job.fit_key(round_index, learner, dataset)
    datasets = None if dataset is None else range(dataset, dataset + 1)
    observed = job.observed(datasets) if route.samples_the_model else {}
    rng, check_rng = (
        stream(job.settings.seed, Stage.FIT, round_index, route.fit_id(learner), dataset or 0, part)
        for part in (0, 1)
    )
    seed_global_state(rng)
    fitted = _donated_fit(job, key) or learner.fit(simulations, observed, rng)
    calibration = learner.assess(fitted, simulations, observed, check_rng)
    notes = replace(fitted.notes, name=learner.name, dataset=dataset, calibration=calibration)
    return job.commit(key, fitted.arrays, replace(notes, seconds=time.perf_counter() - began))


def fit_tasks(job: Job, round_index: int) -> dict[str, Task[object]]:
    """Return a task for each fit that a round's sweep needs, by its key."""
    return {
        job.fit_key(round_index, learner, dataset): Task(fit, (round_index, learner.name, dataset))
        for learner in job.sweep(round_index).learners
        for dataset in job.fit_owners(learner.per_dataset, range(job.grid.datasets))
    }


def summarise_slab(job: Job, slab: int, name: str, datasets: range, part: range | None) -> Notes:
    began, count = time.perf_counter(), job.settings.draws
    value = job.draws(job.last_round).read(name, range(count), datasets, part=part)
    statistics = summarise(flat_rows(value, 3))
    return job.commit(keys.summary(count, slab), statistics, Notes(seconds=time.perf_counter() - began))
