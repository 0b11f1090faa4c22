"""From a recipe to a finished store: try, compare, lock, run and conclude."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from lfgibbs_ray.arrays import Arrays, Json, take_rows
from lfgibbs_ray.errors import Error, listed
from lfgibbs_ray.model.observed import match_summaries
from lfgibbs_ray.model.schema import Schema
from lfgibbs_ray.runtime import manifest as manifests
from lfgibbs_ray.runtime import work
from lfgibbs_ray.runtime.conclusion import conclude
from lfgibbs_ray.runtime.dispatch import Dispatcher, largest_memory, try_recipe
from lfgibbs_ray.runtime.driver import Driver
from lfgibbs_ray.runtime.job import Donor, Job, Recipe
from lfgibbs_ray.runtime.limits import check_limits
from lfgibbs_ray.runtime.progress import Reporter
from lfgibbs_ray.runtime.session import ray_session
from lfgibbs_ray.runtime.settings import plan_grid, shard_rows
from lfgibbs_ray.runtime.shipping import pack
from lfgibbs_ray.runtime.trial import SIMULATOR, Trial, same_digest
from lfgibbs_ray.runtime.workspace import Workspace
from lfgibbs_ray.sampling.simulator import valid_rows
from lfgibbs_ray.store import keys, lease
from lfgibbs_ray.store.backend import Address
from lfgibbs_ray.store.draws import Grid
from lfgibbs_ray.store.records import json_checksum, jsonable
from lfgibbs_ray.store.run_store import RunStore


@dataclass(frozen=True)
class Launch:
    recipe: Recipe
    store: Address
    table: Arrays | None = None
    donor: Address | None = None
    serving: str = "auto"
    cpus: int | None = None
    address: str | None = None
    progress: bool = True
    metadata: Json = field(default_factory=dict)
    warnings: tuple[str, ...] = ()  # doubts about the inputs


def launch(order: Launch, afterwards: Callable[[Driver], None] = lambda driver: None) -> None:
    """`afterwards` runs once the result is committed, while the store is still held."""
    store, began = RunStore(order.store), time.monotonic()
    if old := store.manifest():
        if found := manifests.setting_differences(old["settings"], jsonable(vars(order.recipe.settings))):
            raise manifests.refusal(order.store, found, old)
        lease.refuse_if_held(store.backend, patient=False)
    shipment = pack(order.recipe)
    with ray_session(cpus=order.cpus, address=order.address):
        trial = try_recipe(shipment, _rows_in_hand(order), Reporter(order.progress))
        job, manifest = _define(order, trial, old)
        if old:
            _require_same_run(job, old, manifest, replay=True)
        check_limits(
            job, largest_memory(), fresh=not old, stored_draws=old["settings"]["draws"] if old else 0
        )
        store.claim(manifest)
        _require_same_run(job, store.existing_manifest(), manifest)
        with lease.lease(store.backend) as writer:
            # Another writer may have extended the run while this one waited for the lease.
            _require_same_run(job, old := store.existing_manifest(), manifest)
            space = Workspace(job := replace(job, writer=writer))
            space.store.save_manifest(
                manifest | {"versions": old["versions"], "metadata": order.metadata or old["metadata"]}
            )
            dispatcher = Dispatcher(job, order.cpus, Reporter(order.progress, space.store.save_status))
            try:
                dispatcher.check_nodes()
                driver = Driver(space, dispatcher, order.table)
                driver.run({"settings": manifest["settings"], "inference_library": "lfgibbs_ray"})
                conclude(driver, [*order.warnings, *trial.warnings], time.monotonic() - began)
                afterwards(driver)
            finally:
                dispatcher.close()


def _rows_in_hand(order: Launch) -> Arrays | None:
    """Simulations to try the updates on, where the simulator did not make the table."""
    table = order.table
    if order.donor:
        donor = RunStore(order.donor)
        manifest = donor.existing_manifest()
        if (
            SIMULATOR not in manifest["fingerprint"]
            and manifest["origin"]
            or order.recipe.graph.simulator is None
        ):
            table = Schema.from_json(manifest["model"]["variables"]).unpack(
                donor.records.read(keys.shard(0, 0))[0]
            )
    if table is None:
        return None
    valid = valid_rows(value for name, value in table.items() if name not in order.recipe.graph.priors)
    return take_rows(table, np.argsort(~valid, kind="stable")[: order.recipe.graph.trial_sizes[1]])


def _define(order: Launch, trial: Trial, old: Json | None) -> tuple[Job, Json]:
    recipe, schema = order.recipe, trial.schema
    if not recipe.custom:
        recipe = replace(recipe, observed=match_summaries(recipe.observed, schema))
    outputs, coords = recipe.sweep(schema, trial.example).layout()
    if clashes := [output.name for output in outputs if output.name in coords]:
        raise Error(f"{listed(clashes)} names both a variable and a dimension of the posterior. Rename one.")
    width = sum(int(np.prod(output.shape)) for output in outputs)
    grid = plan_grid(recipe.settings, recipe.observed.count, recipe.observed.ensemble, schema.width, width)
    job = Job(
        recipe,
        schema,
        trial.example,
        shard_rows(recipe.settings, recipe.tables, schema.width),
        grid,
        order.store,
        order.serving,
    )
    origin = None if order.table is None else json_checksum(manifests.checksums(order.table))
    if order.donor:
        job, origin = _with_donor(job, order.donor, trial)
    manifest = manifests.build_manifest(job, trial.fingerprint, origin, order.metadata)
    if old and old["grid"]["datasets"] == grid.datasets and old["grid"]["ensemble"] == grid.ensemble:
        # The recorded sizes rule, so that a later release with other defaults still resumes the store.
        job = replace(job, shard_rows=old["shard_rows"], grid=Grid(**old["grid"]))
        manifest |= {"shard_rows": old["shard_rows"], "grid": old["grid"]}
    return job, manifest


def _with_donor(job: Job, address: Address, trial: Trial) -> tuple[Job, int]:
    theirs = RunStore(address).existing_manifest()
    ours = manifests.build_manifest(job, trial.fingerprint, None, {})

    def agree(label: str) -> bool:
        return same_digest(theirs["fingerprint"].get(label), ours["fingerprint"].get(label))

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
    donor = Donor(address, same_updates, theirs["observed"] == ours["observed"])
    origin = json_checksum(
        [theirs["origin"], theirs["shard_rows"], theirs["settings"]["seed"], theirs["observed"]]
    )
    return replace(job, donor=donor, shard_rows=theirs["shard_rows"]), origin


def _require_same_run(job: Job, old: Json, new: Json, *, replay: bool = False) -> None:
    found = manifests.differences(old, new)
    if (
        replay
        and not found
        and SIMULATOR in new["fingerprint"]
        and job.recipe.settings.simulations
        and not job.donor
    ):
        agrees = Dispatcher(job, None).tasks("replaying", work.replay_agrees, {(): 1}, simulates=True)[()]
        found = [] if agrees else [SIMULATOR]
    if found:
        raise manifests.refusal(job.address, found, old)
