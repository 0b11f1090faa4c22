"""The pieces of work that tasks and conditional actors do. Each can be repeated with no harm."""

import time
from collections.abc import Sequence
from functools import partial

import numpy as np

from lfgibbs_ray.arrays import Array, Json, flat_rows, join_rows, row_count
from lfgibbs_ray.auto.plan import make_plan, starting_place
from lfgibbs_ray.diagnostics.convergence import summarise
from lfgibbs_ray.model.updates import targets_of
from lfgibbs_ray.runtime.trial import digest, same_digest
from lfgibbs_ray.runtime.workspace import Workspace
from lfgibbs_ray.sampling.gibbs import is_automatic
from lfgibbs_ray.sampling.importance import weighted_sample
from lfgibbs_ray.sampling.proposal import box_around, can_be_boxed
from lfgibbs_ray.sampling.protocols import Fitted
from lfgibbs_ray.sampling.simulator import valid_rows
from lfgibbs_ray.sampling.streams import Stage, seed_global_state, stream
from lfgibbs_ray.sampling.survey import survey
from lfgibbs_ray.store import keys, lease
from lfgibbs_ray.store.backend import Damaged
from lfgibbs_ray.store.run_store import RunStore

_CHEAP_REPLAY_SECONDS = 3.0
_VISIBILITY_SECONDS = 5.0


def shard_notes(valid: Array, first_error: str | None = None, seconds: float = 0.0) -> Json:
    return {
        "rows": len(valid),
        "failed": int((~valid).sum()),
        "first_error": first_error and first_error[:1500],
        "seconds": seconds,
    }


def _simulated(space: Workspace, table: int, shard: int, isolate: bool) -> tuple[Array, Json]:
    job, seed, began = space.job, space.settings.seed, time.perf_counter()
    round_index, rows = job.shards[shard]
    values = space.proposal(round_index).draw(stream(seed, Stage.PARAMETERS, table, shard), rows, round_index)
    if not row_count(values):
        return np.zeros((0, job.schema.width)), shard_notes(np.zeros(0, bool))
    outcome = space.recipe.simulator.run(
        partial(stream, seed, Stage.SIMULATOR, table, shard),
        values,
        job.schema.summary_shapes,
        isolate=isolate,
    )
    notes = shard_notes(
        valid_rows(outcome.summaries.values()), outcome.first_error, time.perf_counter() - began
    )
    return job.schema.pack(values | outcome.summaries), notes


def simulate_shard(space: Workspace, table: int, shard: int, *, isolate: bool = False) -> Json:
    matrix, notes = _simulated(space, table, shard, isolate)
    space.store.check_writer()
    return space.store.records.write(keys.shard(table, shard), matrix, notes)


def replay_agrees(space: Workspace, *, isolate: bool = False) -> bool:
    """Simulate a stored shard again, where that is cheap. It finds changes that few rows show."""
    try:
        stored, notes = space.store.records.read(keys.shard(0, 0))
    except Damaged:
        return True
    if notes["seconds"] > _CHEAP_REPLAY_SECONDS:
        return True
    return same_digest(digest(stored), digest(_simulated(space, 0, 0, isolate)[0]))


def sees_store(space: Workspace) -> bool:
    assert space.job.writer is not None
    deadline = time.monotonic() + _VISIBILITY_SECONDS  # a network file system may lag
    while not lease.sees_writer(space.store.backend, *space.job.writer):
        if time.monotonic() > deadline:
            return False
        time.sleep(0.5)
    return True


def audit_records(space: Workspace, names: Sequence[str]) -> dict[str, Json]:
    """The notes of the intact ones. The rest are deleted, so that they are made again."""
    intact = {}
    for key in names:
        if (notes := space.store.records.verified_notes(key)) is not None:
            intact[key] = notes
        else:
            space.store.check_writer()
            space.store.records.delete(key)
    return intact


def audit_block(space: Workspace, round_index: int, block: int) -> Json | None:
    return space.checkpoints(round_index, block).audit([output["name"] for output in space.job.layout[0]])


def copy_records(space: Workspace, names: Sequence[str]) -> dict[str, Json]:
    assert space.job.donor is not None
    donor, copied = RunStore(space.job.donor.address), {}
    for key in names:
        array, notes = donor.records.read(key)
        space.store.check_writer()
        copied[key] = space.store.records.write(key, array, notes | {"seconds": 0.0})
    return copied


def plan(space: Workspace, round_index: int) -> Json:
    began, updates = time.perf_counter(), space.recipe.updates
    together = [targets_of(update) for update in updates if is_automatic(update)]  # type: ignore[union-attr]
    # The first round alone is a sample of the prior, which is what the plan's regressions assume.
    notes = make_plan(space.graph, space.table(0), space.recipe.automatic, together)
    return space.commit(keys.plan(round_index), {}, notes | {"seconds": time.perf_counter() - began})


def _donated_fit(space: Workspace, key: str) -> Fitted | None:
    donor = space.job.donor
    if donor is None or not donor.same_updates:
        return None
    try:
        arrays, notes = RunStore(donor.address).records.read_bundle(key)
    except Damaged:
        return None
    return Fitted(arrays, notes | {"reused": True}) if donor.same_observed or not notes["localised"] else None


def fit(space: Workspace, round_index: int, name: str, dataset: int | None) -> Json:
    began, key = time.perf_counter(), keys.fit(round_index, name, dataset)
    learner, table = space.learner(round_index, name), space.table(round_index, dataset)
    observed = (
        {}
        if space.recipe.custom
        else space.observed(None if dataset is None else range(dataset, dataset + 1))
    )
    rng, check_rng = (
        stream(space.settings.seed, Stage.FIT, round_index, name, dataset or 0, part) for part in (0, 1)
    )
    seed_global_state(rng)
    fitted = _donated_fit(space, key) or learner.fit(table, observed, rng)
    notes = fitted.notes | {
        "name": name,
        "dataset": dataset,
        "calibration": learner.assess(fitted, table, observed, check_rng),
    }
    return space.commit(key, fitted.arrays, notes | {"seconds": time.perf_counter() - began})


def survey_group(space: Workspace, round_index: int, datasets: range) -> Json:
    began, parts, doubts = time.perf_counter(), [], []
    groups = [range(d, d + 1) for d in datasets] if space.settings.separate_simulations else [datasets]
    place = starting_place(space.graph, space.plan(round_index))
    for group in groups:
        rng = stream(space.settings.seed, Stage.SURVEY, round_index, group.start)
        starts, reasons = survey(
            space.graph,
            space.table(round_index, group.start),
            space.observed(group),
            space.settings.chains,
            rng,
            place,
        )
        parts.append(starts)
        doubts += reasons
    notes = {"first": datasets.start, "outside": doubts, "seconds": time.perf_counter() - began}
    return space.commit(keys.survey(round_index, datasets.start), join_rows(parts), notes)


def next_box(space: Workspace, round_index: int) -> Json:
    """Where the next round simulates, from this round's draws."""
    span, everyone, draws = range(space.settings.schedule(round_index)[1]), range(space.job.grid.datasets), {}
    for name, prior in space.graph.priors.items():
        if can_be_boxed(prior):
            value = space.draws(round_index).read(name, span, everyone)
            draws[name] = np.swapaxes(value.reshape(-1, *value.shape[2:]), 0, 1)
    return space.commit(keys.box(round_index + 1), {}, {"box": box_around(space.graph, draws)})


def summarise_slab(space: Workspace, slab: int, name: str, datasets: range, part: range | None) -> Json:
    began, count = time.perf_counter(), space.settings.draws
    value = space.draws(space.last_round).read(name, range(count), datasets, part=part)
    statistics = summarise(flat_rows(value, 3))
    return space.commit(keys.summary(count, slab), statistics, {"seconds": time.perf_counter() - began})


def importance_sample(space: Workspace) -> Json:
    assert space.recipe.abc is not None
    rng = stream(space.settings.seed, Stage.FIT)
    sample, weights = weighted_sample(space.graph, space.table(0), space.observed(), *space.recipe.abc, rng)
    return space.commit(keys.IMPORTANCE_SAMPLE, sample | {"draw": weights}, {})
