"""A call becomes a finished store here.

Its code is tried, and compared with what the store holds. Only then is the store locked and the loop run.
"""

import logging
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass, field, replace

import numpy as np

from lfgibbs_ray import legacy
from lfgibbs_ray.arrays import Arrays, Json
from lfgibbs_ray.errors import Error, listed
from lfgibbs_ray.notes import Finding
from lfgibbs_ray.pipeline import manifest as manifests
from lfgibbs_ray.pipeline import succession, tasks
from lfgibbs_ray.pipeline.conclusion import conclude
from lfgibbs_ray.pipeline.executor import Executor, Task
from lfgibbs_ray.pipeline.fingerprint import SIMULATOR, in_words, same_digest
from lfgibbs_ray.pipeline.growth import budgets, continued, same_budget
from lfgibbs_ray.pipeline.job import Job
from lfgibbs_ray.pipeline.limits import check_limits, check_shard_count
from lfgibbs_ray.pipeline.problem import Problem
from lfgibbs_ray.pipeline.progress import Progress
from lfgibbs_ray.pipeline.settings import Settings
from lfgibbs_ray.pipeline.stages import Pipeline
from lfgibbs_ray.pipeline.trial import Trial
from lfgibbs_ray.store import lease
from lfgibbs_ray.store.backend import Address, DiskFull
from lfgibbs_ray.store.codec import jsonable
from lfgibbs_ray.store.draws import Grid
from lfgibbs_ray.store.records import json_checksum
from lfgibbs_ray.store.run_store import RunStore, is_finished


@dataclass(frozen=True)
class Call:
    """A call holds the problem, which workers get too, and all that only the caller needs."""

    problem: Problem
    store: Address
    supplied: Arrays | None = None  # The user brought these simulations.
    donor: Address | None = None
    serving: str = "auto"
    progress: bool = True
    metadata: Json = field(default_factory=dict)
    warnings: tuple[Finding, ...] = ()  # These are about the simulations that the user brought.
    within_region: bool = False  # The data were drawn from the donor's last region.
    named: bool = True  # The user chose the store, so a live writer there ends the call at once.


def run_call(
    call: Call,
    connection: AbstractContextManager[Executor],
    afterwards: Callable[[Pipeline], None] | None = None,
) -> None:
    """Run or resume a call. `connection` is entered only once the cheap refusals are past.

    `afterwards` runs once the result is committed, while the store is still held.
    """
    store, route, began = RunStore(call.store), call.problem.route, time.monotonic()
    if old := store.manifest():
        old = continued(store, old, call.problem.settings)
        if differences := manifests.setting_differences(old["settings"], jsonable(call.problem.settings)):
            raise manifests.refusal(call.store, differences, old)
        # Merely listing so many shards, to compare the first with the store's, would never end.
        check_shard_count(call.problem.settings.simulations, old["shard_rows"])
        if call.named:
            lease.refuse_if_held(store.backend, patient=False)
    with connection as executor, ExitStack() as held:
        with Progress(call.progress).meter("trying the model", 1) as meter:
            inputs = route.trial_inputs(call.problem, call.supplied, call.donor)
            trial = executor.try_problem(call.problem, inputs, meter)
            meter.done = 1
        call = replace(call, problem=route.after_trial(call.problem, trial))
        job, manifest = _define(call, trial, old)
        if job.donor:
            route.check_donor(Pipeline(job, executor, Progress(False)))
        if old:
            _require_same_run(job, old, manifest)
            _require_same_shard(Pipeline(job, executor, Progress(False)), old)
        begun = [b.draws for b in budgets(store, old) if same_budget(b, job.settings)] if old else []
        check_limits(job, executor.memory(), fresh=not old, stored_draws=max(begun, default=0))
        try:
            job, manifest = _take_up(job, manifest, held)
        except DiskFull:
            if afterwards or not _is_done(job):
                raise
            logging.getLogger("lfgibbs_ray").warning(
                "The disk that holds %s is full, so its finished run is returned without being verified.",
                call.store,
            )
            return
        held.callback(executor.release)
        executor.check_nodes(job)
        pipeline = Pipeline(job, executor, Progress(call.progress, job.store.save_status))
        pipeline.run(call.supplied)
        conclude(pipeline, [*call.warnings, *trial.findings], time.monotonic() - began)
        succession.complete(job, manifest)
        if afterwards:
            afterwards(pipeline)


def _take_up(job: Job, manifest: Json, held: ExitStack) -> tuple[Job, Json]:
    """Become the store's writer, for as long as `held` lasts, and record the call."""
    store = job.store
    store.claim(manifest)
    _require_same_run(job, continued(store, store.existing_manifest(), job.settings), manifest)
    writer = held.enter_context(lease.lease(store.backend))
    # Another writer may have extended the run while this one waited for the lease.
    stored = store.existing_manifest()
    _require_same_run(job, continued(store, stored, job.settings), manifest)
    # Another processor rounds the digests otherwise, and runs that borrow from this one hold their checksum.
    digests = legacy.fingerprint_of(stored)
    manifest = manifest | {
        "fingerprint": {
            part: digests[part] if same_digest(digests.get(part), digest) else digest
            for part, digest in manifest["fingerprint"].items()
        },
        "versions": stored["versions"],
        "metadata": manifest["metadata"] or stored["metadata"],
    }
    return succession.begin(replace(job, writer=writer), stored, manifest), manifest


def _is_done(job: Job) -> bool:
    stored = job.store.manifest()
    return bool(stored and Settings(**stored["settings"]) == job.settings and is_finished(job.store, stored))


def _define(call: Call, trial: Trial, old: Json | None) -> tuple[Job, Json]:
    """Fix the run's sizes, now that the trial has shown its shapes. Return the job and its manifest."""
    route, schema = call.problem.route, trial.schema
    problem = replace(call.problem, observed=route.observed(call.problem, schema))
    outputs, coords = problem.sweep(schema, trial.example).layout()
    if clashes := [output.name for output in outputs if output.name in coords]:
        raise Error(f"{listed(clashes)} names both a variable and a dimension of the posterior. Rename one.")
    width = sum(int(np.prod(output.shape)) for output in outputs)
    grid = route.grid(problem, schema, width)
    job = Job(
        problem,
        schema,
        trial.example,
        problem.settings.shard_size or route.shard_rows(problem, schema),
        grid,
        call.store,
        call.serving,
        batched=old.get("batched", False) if old else not problem.settings.shard_size,
    )
    origin = None if call.supplied is None else json_checksum(manifests.checksums(call.supplied))
    if call.donor:
        job, origin = route.with_donor(job, call.donor, trial, call.within_region)
    manifest = manifests.build_manifest(job, trial, origin, call.metadata)
    if old and old["grid"]["datasets"] == grid.datasets and old["grid"]["ensemble"] == grid.ensemble:
        # The recorded sizes rule, so that a later release with other defaults still resumes the store.
        job = replace(job, shard_rows=old["shard_rows"], grid=Grid(**old["grid"]))
        manifest |= {"shard_rows": old["shard_rows"], "grid": old["grid"]}
    return job, manifest


def _route_differences(job: Job, old: Json) -> list[str]:
    stored, route = legacy.route_of(old).name, job.problem.route
    if stored in (route.name, *route.related_routes):
        return []
    return [f"the route ({stored} in the store, {route.name} now)"]


def _require_same_run(job: Job, old: Json, new: Json) -> None:
    if differences := manifests.differences(old, new) or _route_differences(job, old):
        raise manifests.refusal(job.address, differences, old)


def _require_same_shard(pipeline: Pipeline, old: Json) -> None:
    job = pipeline.job
    if SIMULATOR in legacy.fingerprint_of(old) and job.settings.simulations and not job.donor:
        (agrees,) = pipeline.do("replaying", {0: Task(tasks.replay_agrees)}, "simulates").values()
        if not agrees:
            raise manifests.refusal(job.address, in_words([SIMULATOR]), old)
