"""A run may take over whole-data simulations that the user brought, or that a finished run made.

Simulations hold for any observed data, but only for the priors, proposal and simulator that made them.
"""

from dataclasses import replace

import numpy as np

from lfgibbs_ray import legacy
from lfgibbs_ray.arrays import Arrays, Json, take_rows
from lfgibbs_ray.errors import Error, listed
from lfgibbs_ray.model.schema import Schema
from lfgibbs_ray.pipeline import manifest as manifests
from lfgibbs_ray.pipeline import tasks
from lfgibbs_ray.pipeline.fingerprint import SIMULATOR, in_words, same_digest
from lfgibbs_ray.pipeline.job import Donor, Job
from lfgibbs_ray.pipeline.problem import Problem
from lfgibbs_ray.pipeline.settings import Settings
from lfgibbs_ray.pipeline.stages import Pipeline
from lfgibbs_ray.pipeline.trial import Trial
from lfgibbs_ray.simulation.shards import shard_notes
from lfgibbs_ray.simulation.simulator import valid_rows
from lfgibbs_ray.store import keys
from lfgibbs_ray.store.backend import Address
from lfgibbs_ray.store.records import json_checksum
from lfgibbs_ray.store.run_store import RunStore

_LENT_SETTINGS = ("simulations", "rounds", "sizes", "plain_start", "on_error", "timeout")


def borrowed_budget(problem: Problem, donor: Address, manifest: Json) -> Settings:
    theirs = manifest["settings"]
    sets = manifest["grid"]["datasets"] if theirs["separate_simulations"] else 1
    if sets != problem.simulation_sets:
        raise Error(
            f"{donor} has {sets} tables of simulations, but {problem.simulation_sets} are needed. Check "
            "separate_simulations."
        )
    if sets > 1 and (theirs.get("compact") or problem.settings.compact):
        raise Error("A compact run keeps no separate simulations, so it neither lends nor borrows them.")
    return replace(problem.settings, **{name: theirs.get(name) for name in _LENT_SETTINGS})


def trial_inputs(problem: Problem, supplied: Arrays | None, donor: Address | None) -> Arrays | None:
    """Pick simulations to try the updates on, where this model's simulator did not make them."""
    graph = problem.graph
    if donor:
        store = RunStore(donor)
        manifest = store.existing_manifest()
        was_supplied = SIMULATOR not in legacy.fingerprint_of(manifest) and manifest["origin"]
        if was_supplied or graph.simulator is None:
            schema = Schema.from_json(manifest["model"]["variables"])
            supplied = schema.unpack(store.records.read(keys.shard(0, 0))[0])
    if supplied is None:
        return None
    valid = valid_rows(value for name, value in supplied.items() if name not in graph.priors)
    return take_rows(supplied, np.argsort(~valid, kind="stable")[: graph.trial_sizes[1]])


def with_donor(job: Job, address: Address, trial: Trial, within_region: bool) -> tuple[Job, int]:
    theirs = RunStore(address).existing_manifest()
    ours = manifests.build_manifest(job, trial, None, {})
    before, now = legacy.fingerprint_of(theirs), ours["fingerprint"]
    changed = [part for part in {**now, **before} if not same_digest(before.get(part), now.get(part))]
    of_model = [part for part in changed if keys.kind_of(part) in (keys.Part.PRIOR, keys.Part.PROPOSAL)]
    if SIMULATOR in changed and SIMULATOR in before and SIMULATOR in now:
        of_model.append(SIMULATOR)
    if changes := manifests.model_differences(theirs, ours) or in_words(of_model[:1]):
        raise Error(
            f"The simulations in {address} cannot be reused. What differs: {listed(changes)}. Simulate anew."
        )
    same_updates = legacy.updates_of(theirs) == ours["updates"] and set(changed) <= {SIMULATOR}
    same_observed = theirs["observed"] == ours["observed"]
    rounds = job.problem.route.rounds(RunStore(address).records, job.settings, theirs["shard_rows"])
    focused = same_observed or within_region or rounds.region(job.last_round) is None
    donor = Donor(address, same_updates, same_observed, focused)
    origin = json_checksum(
        [theirs["origin"], theirs["shard_rows"], theirs["settings"]["seed"], theirs["observed"]]
    )
    return replace(job, donor=donor, shard_rows=theirs["shard_rows"]), origin


def commit_supplied(pipeline: Pipeline, supplied: Arrays) -> None:
    job = pipeline.job
    for shard in range(len(job.shards)):
        if (key := keys.shard(0, shard)) not in pipeline.committed:
            rows = take_rows(supplied, slice(shard * job.shard_rows, (shard + 1) * job.shard_rows))
            notes = shard_notes(valid_rows(rows[name] for name in job.schema.summaries))
            pipeline.committed[key] = tasks.commit_shard(job, key, job.schema.pack(rows), notes)


def copy_from(pipeline: Pipeline, donor: Donor) -> None:
    """Copy the donor's simulations and boxes, and its automatic choices where they still hold."""
    job, records = pipeline.job, RunStore(donor.address).records
    rounds = pipeline.route.rounds(records, job.settings, job.shard_rows)
    wanted = [
        keys.shard(set_index, shard)
        for set_index in range(job.problem.simulation_sets)
        for round_index in rounds.begun()
        for shard in rounds.shards(round_index)
    ]
    wanted += [keys.box(round_index) for round_index in rounds.begun()[1:]]
    if donor.same_updates and job.problem.automatic and donor.focused:
        choices = (keys.plan(job.last_round), keys.layouts(job.last_round))
        wanted += [key for key in choices if records.notes(key) is not None]
    missing = [key for key in wanted if key not in pipeline.committed]
    pipeline.in_batches("copying simulations", tasks.copy_records, missing)
