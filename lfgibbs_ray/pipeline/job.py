"""A job is a problem with its sizes and its store.

Every worker gets a copy of the job, and reads the store through it, so tasks need to carry no data.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, TypeVar

from lfgibbs_ray.arrays import Array, Arrays, Json, take_rows
from lfgibbs_ray.model.coordinates import Levels
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.schema import Schema
from lfgibbs_ray.notes import ShardNotes
from lfgibbs_ray.pipeline.problem import Problem
from lfgibbs_ray.pipeline.rounds import Rounds
from lfgibbs_ray.pipeline.settings import Schedule, Settings, batches
from lfgibbs_ray.simulation.proposal import Proposal
from lfgibbs_ray.simulation.scores import scores_of
from lfgibbs_ray.simulation.stored import Simulations
from lfgibbs_ray.store import keys
from lfgibbs_ray.store.backend import Address
from lfgibbs_ray.store.checkpoints import Checkpoints
from lfgibbs_ray.store.codec import jsonable, typed
from lfgibbs_ray.store.draws import Draws, Grid
from lfgibbs_ray.store.run_store import RunStore
from lfgibbs_ray.updates.protocols import Learner, Sweep

T = TypeVar("T")


@dataclass(frozen=True)
class Donor:
    """A donor is a finished run whose simulations are taken over, with its fits where they hold."""

    address: Address
    same_updates: bool
    same_observed: bool
    focused: bool = False  # Its simulations were aimed at these data, or at all data alike.


@dataclass(frozen=True)
class Job:
    problem: Problem
    schema: Schema
    example: Arrays  # These are a few simulations.
    shard_rows: int
    grid: Grid
    address: Address
    serving: str = "auto"
    donor: Donor | None = None
    writer: tuple[int, str] | None = None
    batched: bool = False  # Several calls of the simulator make one shard.
    generation: int = 0
    successor: bool = False  # A finished result stands until this one is complete.

    def __getstate__(self) -> dict[str, Any]:
        """Leave out what has been read and cached."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def settings(self) -> Settings:
        return self.problem.settings

    @property
    def graph(self) -> Graph:
        return self.problem.graph

    @property
    def last_round(self) -> int:
        return self.settings.rounds - 1

    @cached_property
    def store(self) -> RunStore:
        return RunStore(self.address, self.writer, self.generation)

    @cached_property
    def shards(self) -> list[tuple[int, int]]:
        return self.settings.shards(self.shard_rows)

    def batches(self, shard: int) -> int:
        round_index, rows = self.shards[shard]
        whole = self.settings.round_sizes()[round_index]
        return (
            batches(rows, whole, self.problem.simulation_sets)
            if self.batched and self.problem.route.splits_shards
            else 1
        )

    def keeps(self, set_index: int) -> bool:
        """Tell whether a set of simulations is stored. The first always is, for a resume to compare with."""
        return not (set_index and self.settings.compact and self.problem.reproducible)

    @cached_property
    def layout(self) -> tuple[list[Json], Json]:
        outputs, coords = self.problem.sweep(self.schema, self.example).layout()
        return [vars(output) for output in outputs], coords

    @property
    def real_type(self) -> str:
        """Name the type of the stored draws."""
        return "float32" if self.settings.compact else "float64"

    @cached_property
    def levels(self) -> Levels:
        return Levels(self.graph, self.graph.priors)

    @cached_property
    def _sweeps(self) -> dict[int, Sweep]:
        return {}

    @cached_property
    def _simulations(self) -> dict[tuple[int, int], Simulations]:
        return {}

    def fit_owners(self, per_dataset: bool, datasets: range) -> Sequence[int | None]:
        """Return the data sets that have a fit each, or `[None]` for one that all share."""
        return datasets if per_dataset or self.settings.separate_simulations else [None]

    def fit_key(self, round_index: int, learner: Learner, dataset: int | None = None) -> str:
        return keys.fit(round_index, self.problem.route.fit_id(learner), dataset)

    def schedule(self, round_index: int) -> Schedule:
        settings = self.settings
        if round_index == self.last_round:
            return Schedule(settings.warmup, settings.draws, settings.thin)
        return Schedule(*self.problem.route.pilot_sweeps(settings), thin=1)

    def commit(self, key: str, arrays: Mapping[str, Array], notes: T) -> T:
        """Write a record. Return the notes that count, which are an earlier attempt's if it committed."""
        self.store.check_writer()
        return typed(type(notes), self.store.records.write_bundle(key, arrays, jsonable(notes)))

    def read(self, key: str, kind: type[T]) -> tuple[Arrays, T]:
        arrays, notes = self.store.records.read_bundle(key)
        return arrays, typed(kind, notes)

    def notes(self, key: str, kind: type[T]) -> T:
        return typed(kind, self.store.records.notes(key) or self.store.records.read(key)[1])

    @cached_property
    def rounds(self) -> Rounds:
        return self.problem.route.rounds(self.store.records, self.settings, self.shard_rows)

    @property
    def focused(self) -> bool:
        return self.donor is None or self.donor.focused

    def proposal(self, round_index: int) -> Proposal:
        """Return the distribution that the simulations up to this round were drawn from."""
        return self.rounds.proposal(self.problem, round_index, self.focused)

    def simulate(
        self, set_index: int, shard: int, isolate: bool = False, batch: int | None = None
    ) -> tuple[Array, ShardNotes]:
        """Simulate a shard, or one `batch` of it, where the route proposes."""
        return self.problem.route.simulate(self, set_index, shard, batch, isolate)

    def simulations(self, round_index: int, dataset: int | None = None) -> Simulations:
        """Return a data set's simulations up to the end of that round. Only the latest are cached."""
        set_index = (dataset or 0) if self.settings.separate_simulations else 0
        if (round_index, set_index) not in self._simulations:
            region = self.rounds.region(round_index) if self.focused else None
            # An earlier round's simulations within the region are a sample of it, if that round covered it.
            rounds = [
                earlier
                for earlier in self.rounds.until(round_index)
                if not self.focused
                or (wider := self.rounds.region(earlier)) is None
                or (region and wider.covers(region))
            ]
            shards = [(shard, made_in) for made_in in rounds for shard in self.rounds.shards(made_in)]

            def read(position: int) -> Array:
                shard, made_in = shards[position]
                if not self.keeps(set_index):
                    return self.simulate(set_index, shard)[0]
                matrix = self.store.records.read(keys.shard(set_index, shard))[0]
                if region is None or made_in == round_index:
                    return matrix
                return matrix[region.holds(scores_of(self.graph, self.schema.unpack(matrix)))]

            first_pooled = self.rounds.pooled(round_index)[0]
            sizes = [self.shards[shard][1] for shard, _ in shards]
            older_shards = sum(made_in < first_pooled for _, made_in in shards)
            self.forget_simulations()
            self._simulations[round_index, set_index] = Simulations(
                read, sizes, self.schema, self.proposal(round_index), older_shards
            )
        return self._simulations[round_index, set_index]

    def forget_simulations(self) -> None:
        self._simulations.clear()

    def observed(self, datasets: range | None = None) -> Arrays:
        values = self.problem.observed.values
        return values if datasets is None else take_rows(values, slice(datasets.start, datasets.stop))

    def sweep(self, round_index: int) -> Sweep:
        """Return a round's sweep. Ask only once the route has learned enough to build it."""
        if round_index not in self._sweeps:
            self._sweeps[round_index] = self.problem.route.sweep(self, round_index)
        return self._sweeps[round_index]

    def learner(self, round_index: int, name: str) -> Learner:
        return next(learner for learner in self.sweep(round_index).learners if learner.name == name)

    def draws(self, round_index: int) -> Draws:
        path, count = keys.draws(round_index, self.settings.rounds), self.schedule(round_index).draws
        generation = self.generation if round_index == self.last_round else 0
        return Draws(self.store.backend, path, self.grid, count, generation)

    def show_draws(self, round_index: int) -> None:
        """Write the documents that make a round's group show this job's draws."""
        self.store.check_writer()
        attributes = {"settings": jsonable(self.settings), "inference_library": "lfgibbs_ray"}
        count = self.schedule(round_index).draws
        self.draws(round_index).prepare(*self.layout, count, attributes, self.real_type)

    def checkpoints(self, round_index: int, block: int) -> Checkpoints:
        return Checkpoints(self.store, self.draws(round_index), round_index, block)
