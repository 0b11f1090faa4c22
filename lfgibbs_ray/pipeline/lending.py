"""A run may borrow another run's row density, and then simulates nothing.

A density holds only for the simulator that it was learned from, and only near the rows that were simulated.
So a borrowed fit comes with two samples of those rows: one to simulate again, and one to measure distances
to.
"""

import copy
import itertools
from dataclasses import replace
from functools import partial

import numpy as np

from lfgibbs_ray import legacy
from lfgibbs_ray.arrays import Arrays, Json, prefixed, under
from lfgibbs_ray.errors import Error, listed, quoted
from lfgibbs_ray.model.columns import from_numbers
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.notes import FitNotes
from lfgibbs_ray.pipeline.fingerprint import same_numbers
from lfgibbs_ray.pipeline.job import Job
from lfgibbs_ray.pipeline.rounds import Rounds
from lfgibbs_ray.pipeline.settings import Settings, batches
from lfgibbs_ray.simulation.streams import Stage, stream
from lfgibbs_ray.store import keys
from lfgibbs_ray.store.backend import Address
from lfgibbs_ray.store.codec import typed
from lfgibbs_ray.store.records import json_checksum
from lfgibbs_ray.store.run_store import RunStore

LENT = "lent"  # Among a fit's arrays, the samples' names begin with this.
# The samples are stored with the fit and replayed at every resume, so they are kept small and quick.
_SAMPLED_ROWS, _REPLAY_SECONDS = 20_000, 3.0


def typed_parents(graph: Graph, rows: Json, numbers: Arrays) -> Arrays:
    """Give stored parents the types that the simulator takes. `rows` is that entry of their manifest."""
    return {
        name: from_numbers(
            np.array(numbers[name], float),
            graph.parent_kinds[name] if rows["kinds"][name] != "f" else "f",
            rows["labels"].get(name, ()),
        )
        for name in graph.parents
    }


def takes_same_parents(graph: Graph, rows: Json) -> bool:
    return list(rows["tried"]) == list(graph.parents) and all(
        np.shape(rows["tried"][name])[1:] == shape and (name in rows["labels"]) == (name in graph.labels)
        for name, shape in graph.parent_shapes.items()
    )


def with_donors_categories(graph: Graph, manifest: Json) -> Graph:
    """The donor's rows are simulated again, and may hold ordered categories that this table has dropped."""
    theirs = (legacy.links_of(manifest) or {}).get(keys.Part.CATEGORIES, {})
    if graph.simulator is None or not theirs:
        return graph
    categories = dict(graph.simulator.categories)
    for name, ours in categories.items():
        every = theirs.get(graph.scope.source_of(name), ())
        if tuple(category for category in every if category in ours) == ours:
            categories[name] = tuple(every)
    borrowing = copy.copy(graph)
    borrowing.simulator = replace(graph.simulator, categories=categories)
    return borrowing


def donors_parents(graph: Graph, donor: Address) -> Arrays:
    """Return the rows that the donor's simulator was tried on, so that this one can be compared with it."""
    theirs = RunStore(donor).existing_manifest()["rows"]
    if not takes_same_parents(graph, theirs):
        raise Error(
            f"The density in {donor} cannot be reused: its simulator takes {listed(theirs['tried'])}, in "
            "other names, order or kinds than this one. Simulate anew."
        )
    return typed_parents(graph, theirs, theirs["tried"])


def origin_of_density(donor: Json, stored: Json | None) -> int:
    """Identify the run with the manifest `donor`. `stored` is the borrower's own, if it has begun."""
    settings = donor["settings"] | {"draws": 0}
    origin, older = (
        json_checksum([donor["origin"], donor["observed"], fingerprint, settings])
        for fingerprint in (legacy.fingerprint_of(donor), legacy.phrased_fingerprint_of(donor))
    )
    # An older borrower keeps its checksum, which those who have borrowed from it in turn depend on.
    return older if stored and stored["origin"] == older else origin


def _last_shards(donor: RunStore) -> tuple[Json, Settings, list[int]]:
    manifest = donor.existing_manifest()
    settings = Settings(**manifest["settings"])
    rounds = Rounds(donor.records, settings, manifest["shard_rows"])
    return manifest, settings, rounds.shards(settings.rounds - 1)


def _borrowed_before(donor: RunStore) -> Arrays:
    """A donor that borrowed its density passes its samples on. Early releases kept none."""
    return under(LENT, donor.records.read_bundle(keys.fit(0, keys.ROW_DENSITY, None))[0])


def _replay_sample(donor: RunStore) -> Arrays:
    """Return the last round's first batches, as many as are quick to simulate, and what seeded them."""
    manifest, settings, shards = _last_shards(donor)
    if not shards:
        return _borrowed_before(donor)
    seed = np.frombuffer(str(settings.seed).encode(), np.uint8)  # A seed may have any number of digits.
    sample, seconds, rows = {"seed": seed}, _REPLAY_SECONDS, _SAMPLED_ROWS
    for number, shard in enumerate(shards):
        matrix, notes = donor.records.read(keys.shard(0, shard))
        round_index, planned = settings.shards(manifest["shard_rows"])[shard]
        count = batches(planned, settings.round_sizes()[round_index], 1) if manifest.get("batched") else 1
        share = min(seconds / max(notes["seconds"], 1e-9), rows / max(len(matrix), 1), 1)
        ends = (np.arange(count + 1) * len(matrix) // count)[: max(int(share * count), 1) + 1]
        sample |= prefixed(
            f"replay{number}", {"rows": matrix[: ends[-1]], "ends": ends, "shard": np.array([shard, count])}
        )
        seconds, rows = seconds - notes["seconds"], rows - len(matrix)
        if min(seconds, rows) <= 0:
            break
    return sample


def _coverage_sample(donor: RunStore) -> Arrays:
    _, settings, shards = _last_shards(donor)
    if not shards:
        return {}
    every = settings.round_sizes()[-1] // _SAMPLED_ROWS + 1
    return {
        "simulated": np.vstack([donor.records.read(keys.shard(0, shard))[0][::every] for shard in shards])
    }


def same_simulator(job: Job, *, isolate: bool = False) -> bool:
    """Simulate some of the donor's rows again. That finds a change which few rows show, such as censoring."""
    assert job.donor is not None
    donor = RunStore(job.donor.address)
    sample, rows = _replay_sample(donor), donor.existing_manifest()["rows"]
    for part in itertools.takewhile(bool, (under(f"replay{number}", sample) for number in itertools.count())):
        shard, count = part["shard"].tolist()
        streams = partial(stream, int(sample["seed"].tobytes()), Stage.SIMULATOR, 0, shard)
        for batch, matrix in enumerate(np.split(part["rows"], part["ends"][1:-1])):
            if len(matrix):
                stored = job.schema.unpack(matrix)
                made = job.problem.simulator.run(
                    partial(streams, "batch", batch) if count > 1 else streams,
                    typed_parents(job.graph, rows, stored),
                    job.schema.summary_shapes,
                    isolate=isolate,
                ).summaries
                if not all(same_numbers(values, stored[name]) for name, values in made.items()):
                    return False
    return True


def borrow_fit(job: Job, name: str) -> FitNotes:
    assert job.donor is not None and job.graph.table is not None
    donor = RunStore(job.donor.address)
    arrays, notes = donor.records.read_bundle(
        keys.fit(donor.existing_manifest()["settings"]["rounds"] - 1, name, None)
    )
    covered, seen = job.graph.table.scored(job.observed())
    learned = [job.graph.table.outputs.index(name) for name in job.schema.summaries]
    if gaps := [
        job.schema.summaries[at]
        for at in arrays["order"][:-1]
        if np.isnan(covered[learned[at]][seen]).any() and not arrays["missing"][at]
    ]:
        raise Error(
            f"The density in {job.donor.address} was learned for rows in which {quoted(gaps)} is never "
            "missing, but here it is. Simulate anew, in a new store."
        )
    if name == keys.ROW_DENSITY:
        arrays |= prefixed(LENT, _replay_sample(donor) | _coverage_sample(donor))
    return job.commit(
        keys.fit(0, name, None), arrays, replace(typed(FitNotes, notes), reused=True, seconds=0.0)
    )
