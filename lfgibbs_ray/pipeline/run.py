"""From a problem to a finished store: try, compare, lock, run and conclude."""

import logging
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass, field, replace

import numpy as np

from lfgibbs_ray.arrays import Arrays, Json, take_rows
from lfgibbs_ray.errors import Error, listed
from lfgibbs_ray.model.observed import match_summaries
from lfgibbs_ray.model.schema import Schema
from lfgibbs_ray.pipeline import lending, succession, tasks
from lfgibbs_ray.pipeline import manifest as manifests
from lfgibbs_ray.pipeline.adaptive_stages import AdaptivePipeline
from lfgibbs_ray.pipeline.conclusion import conclude
from lfgibbs_ray.pipeline.executor import Executor, Task
from lfgibbs_ray.pipeline.growth import budgets, continued, same_budget
from lfgibbs_ray.pipeline.job import Donor, Job
from lfgibbs_ray.pipeline.limits import check_limits
from lfgibbs_ray.pipeline.problem import Problem
from lfgibbs_ray.pipeline.progress import Progress
from lfgibbs_ray.pipeline.rounds import Rounds
from lfgibbs_ray.pipeline.row_stages import RowPipeline
from lfgibbs_ray.pipeline.settings import Settings, plan_grid, shard_rows
from lfgibbs_ray.pipeline.stages import Pipeline
from lfgibbs_ray.pipeline.trial import SIMULATOR, Trial, same_digest
from lfgibbs_ray.simulation.simulator import valid_rows
from lfgibbs_ray.store import keys, lease
from lfgibbs_ray.store.backend import Address, DiskFull
from lfgibbs_ray.store.codec import jsonable
from lfgibbs_ray.store.draws import Grid
from lfgibbs_ray.store.records import json_checksum
from lfgibbs_ray.store.run_store import RunStore, is_finished


@dataclass(frozen=True)
class Call:
    """One call of `lf.sample`: the problem, which workers get too, and all that only the caller needs."""

    problem: Problem
    store: Address
    table: Arrays | None = None
    donor: Address | None = None
    serving: str = "auto"
    progress: bool = True
    metadata: Json = field(default_factory=dict)
    warnings: tuple[str, ...] = ()  # doubts about the inputs
    within_region: bool = False  # whether the data were drawn from the donor's last region
    named: bool = True  # whether the user chose the store, so that a live writer there ends the call at once


def run_call(
    call: Call,
    connection: AbstractContextManager[Executor],
    afterwards: Callable[[Pipeline], None] | None = None,
) -> None:
    """`connection` is entered only once the cheap refusals are past.

    `afterwards` runs once the result is committed, while the store is still held.
    """
    store, began = RunStore(call.store), time.monotonic()
    if old := store.manifest():
        old = continued(store, old, call.problem.settings)
        if found := manifests.setting_differences(old["settings"], jsonable(call.problem.settings)):
            raise manifests.refusal(call.store, found, old)
        if call.named:
            lease.refuse_if_held(store.backend, patient=False)
    with connection as executor, ExitStack() as held:
        with Progress(call.progress).meter("trying the model", 1) as meter:
            trial = executor.try_problem(call.problem, _rows_in_hand(call), meter)
            meter.done = 1
        job, manifest = _define(call, trial, old)
        stages = RowPipeline if job.graph.table else AdaptivePipeline if job.settings.adaptive else Pipeline
        if job.donor and job.graph.table and job.problem.reproducible:
            _require_donors_simulator(stages(job, executor, Progress(False)), job.donor.address)
        if old:
            _require_same_run(job, old, manifest)
            _require_same_shard(stages(job, executor, Progress(False)), old)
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
        pipeline = stages(job, executor, Progress(call.progress, job.store.save_status))
        pipeline.run(call.table)
        # Again, for the nodes that have joined since.
        warnings = [*call.warnings, *trial.warnings, *executor.check_nodes(job)]
        conclude(pipeline, warnings, time.monotonic() - began)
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
    manifest = manifest | {
        "versions": stored["versions"],
        "metadata": manifest["metadata"] or stored["metadata"],
    }
    return succession.begin(replace(job, writer=writer), stored, manifest), manifest


def _is_done(job: Job) -> bool:
    stored = job.store.manifest()
    return bool(stored and Settings(**stored["settings"]) == job.settings and is_finished(job.store, stored))


def _rows_in_hand(call: Call) -> Arrays | None:
    """Simulations to try the updates on, where the simulator did not make the table."""
    table, graph = call.table, call.problem.graph
    if call.donor and graph.table:
        return lending.donors_parents(graph, call.donor)
    if call.donor:
        donor = RunStore(call.donor)
        manifest = donor.existing_manifest()
        if (
            SIMULATOR not in manifest["fingerprint"]
            and manifest["origin"]
            or call.problem.graph.simulator is None
        ):
            table = Schema.from_json(manifest["model"]["variables"]).unpack(
                donor.records.read(keys.shard(0, 0))[0]
            )
    if table is None:
        return None
    valid = valid_rows(value for name, value in table.items() if name not in call.problem.graph.priors)
    return take_rows(table, np.argsort(~valid, kind="stable")[: call.problem.graph.trial_sizes[1]])


def _define(call: Call, trial: Trial, old: Json | None) -> tuple[Job, Json]:
    problem, schema = call.problem, trial.schema
    if not (problem.custom or problem.graph.table):
        problem = replace(problem, observed=match_summaries(problem.observed, schema))
    outputs, coords = problem.sweep(schema, trial.example).layout()
    if clashes := [output.name for output in outputs if output.name in coords]:
        raise Error(f"{listed(clashes)} names both a variable and a dimension of the posterior. Rename one.")
    width = sum(int(np.prod(output.shape)) for output in outputs)
    state = problem.graph.table.size // 4 if problem.graph.table else schema.width
    state += sum(update.extra_values(problem.settings.simulations) for update in problem.updates)
    grid = plan_grid(problem.settings, problem.observed.count, problem.observed.ensemble, state, width)
    job = Job(
        problem,
        schema,
        trial.example,
        shard_rows(problem.settings, problem.tables, schema.width),
        grid,
        call.store,
        call.serving,
        batched=old.get("batched", False) if old else not problem.settings.shard_size,
    )
    origin = None if call.table is None else json_checksum(manifests.checksums(call.table))
    if call.donor:
        job, origin = _with_donor(job, call.donor, trial, call.within_region)
    manifest = manifests.build_manifest(job, trial, origin, call.metadata)
    if call.donor and problem.graph.table:  # The rows that it keeps from the donor may have other labels.
        labels = manifest["rows"]["labels"]
        for name, theirs in RunStore(call.donor).existing_manifest()["rows"]["labels"].items():
            labels[name] = sorted({*labels.get(name, ()), *theirs})
    if old and old["grid"]["datasets"] == grid.datasets and old["grid"]["ensemble"] == grid.ensemble:
        # The recorded sizes rule, so that a later release with other defaults still resumes the store.
        job = replace(job, shard_rows=old["shard_rows"], grid=Grid(**old["grid"]))
        manifest |= {"shard_rows": old["shard_rows"], "grid": old["grid"]}
    return job, manifest


def _with_donor(job: Job, address: Address, trial: Trial, within_region: bool) -> tuple[Job, int]:
    theirs = RunStore(address).existing_manifest()
    ours = manifests.build_manifest(job, trial, None, {})

    def agree(label: str) -> bool:
        return same_digest(theirs["fingerprint"].get(label), ours["fingerprint"].get(label))

    if job.graph.table:
        if theirs["model"]["variables"] != ours["model"]["variables"] or (
            SIMULATOR in ours["fingerprint"] and not agree(SIMULATOR)
        ):
            raise _other_simulator(address)
        return replace(job, donor=Donor(address, True, False, True)), json_checksum(
            [theirs[k] for k in ("origin", "observed", "fingerprint")] + [theirs["settings"] | {"draws": 0}]
        )
    labels = {**ours["fingerprint"], **theirs["fingerprint"]}
    of_model = [label for label in labels if label.startswith(("the prior of", "the proposal of"))]
    if SIMULATOR in ours["fingerprint"] and SIMULATOR in theirs["fingerprint"]:
        of_model.append(SIMULATOR)
    if (
        found := manifests.model_differences(theirs, ours)
        or [label for label in of_model if not agree(label)][:1]
    ):
        raise Error(
            f"The simulations in {address} cannot be reused. What differs: {listed(found)}. Simulate anew."
        )
    same_updates = theirs["updates"] == ours["updates"] and all(
        agree(label) for label in labels if label != SIMULATOR
    )
    same_observed = theirs["observed"] == ours["observed"]
    rounds = Rounds(RunStore(address).records, job.settings, theirs["shard_rows"])
    focused = same_observed or within_region or rounds.region(job.last_round) is None
    donor = Donor(address, same_updates, same_observed, focused)
    origin = json_checksum(
        [theirs["origin"], theirs["shard_rows"], theirs["settings"]["seed"], theirs["observed"]]
    )
    return replace(job, donor=donor, shard_rows=theirs["shard_rows"]), origin


def _other_simulator(donor: Address) -> Error:
    return Error(f"The density in {donor} cannot be reused. What differs: the simulator. Simulate anew.")


def _require_donors_simulator(pipeline: Pipeline, donor: Address) -> None:
    if not pipeline.do("replaying", {0: Task(lending.same_simulator)}, "simulates")[0]:
        raise _other_simulator(donor)


def _require_same_run(job: Job, old: Json, new: Json) -> None:
    if found := manifests.differences(old, new):
        raise manifests.refusal(job.address, found, old)


def _require_same_shard(pipeline: Pipeline, old: Json) -> None:
    job = pipeline.job
    if SIMULATOR in old["fingerprint"] and job.settings.simulations and not job.donor:
        (agrees,) = pipeline.do(
            "replaying", {0: Task(tasks.replay_agrees, (pipeline.simulate,))}, "simulates"
        ).values()
        if not agrees:
            raise manifests.refusal(job.address, [SIMULATOR], old)
