"""A problem with its sizes and its store. Every worker gets a copy, and reads the store through it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property, partial
from typing import Any, TypeVar

from lfgibbs_ray.arrays import Array, Arrays, Json, take_rows
from lfgibbs_ray.auto.dependence import tables_of
from lfgibbs_ray.model.coordinates import Levels
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.schema import Schema
from lfgibbs_ray.notes import BoxNotes, Plan, RouteNotes, ShardNotes
from lfgibbs_ray.pipeline.problem import Problem
from lfgibbs_ray.pipeline.rounds import Rounds
from lfgibbs_ray.pipeline.settings import Settings, batches
from lfgibbs_ray.simulation.proposal import Proposal
from lfgibbs_ray.simulation.scores import scores_of
from lfgibbs_ray.simulation.shards import simulate_batches
from lfgibbs_ray.simulation.streams import Stage, stream
from lfgibbs_ray.simulation.table import Table
from lfgibbs_ray.store import keys
from lfgibbs_ray.store.backend import Address
from lfgibbs_ray.store.checkpoints import Checkpoints
from lfgibbs_ray.store.codec import jsonable, typed
from lfgibbs_ray.store.draws import Draws, Grid
from lfgibbs_ray.store.run_store import RunStore
from lfgibbs_ray.updates.elements.densities import element_densities
from lfgibbs_ray.updates.elements.layout import Elements
from lfgibbs_ray.updates.protocols import Learner, Sweep
from lfgibbs_ray.updates.rows.update import Densities, RowSweep

T = TypeVar("T")


@dataclass(frozen=True)
class Donor:
    """A finished run whose simulations are taken over, and its fits where they hold."""

    address: Address
    same_updates: bool
    same_observed: bool
    focused: bool = False  # whether its simulations were aimed at these data, or at all data alike


@dataclass(frozen=True)
class Job:
    problem: Problem
    schema: Schema
    example: Arrays  # a few simulations
    shard_rows: int
    grid: Grid
    address: Address
    serving: str = "auto"
    donor: Donor | None = None
    writer: tuple[int, str] | None = None
    batched: bool = False  # whether a shard is made by several calls of the simulator
    generation: int = 0
    successor: bool = False  # whether a finished result stands until this one is complete

    def __getstate__(self) -> dict[str, Any]:
        """Without what has been read and cached."""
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
        return batches(rows, whole, self.problem.tables) if self.batched else 1

    def keeps(self, table: int) -> bool:
        """Whether a table's simulations are stored. The first always is, for a resume to compare with."""
        return not (table and self.settings.compact and self.problem.reproducible)

    @cached_property
    def layout(self) -> tuple[list[Json], Json]:
        outputs, coords = self.problem.sweep(self.schema, self.example).layout()
        return [vars(output) for output in outputs], coords

    @property
    def real_type(self) -> str:
        """Of the stored draws."""
        return "float32" if self.settings.compact else "float64"

    @cached_property
    def levels(self) -> Levels:
        return Levels(self.graph, self.graph.priors)

    @cached_property
    def _sweeps(self) -> dict[int, Sweep]:
        return {}

    @cached_property
    def _tables(self) -> dict[tuple[int, int], Table]:
        return {}

    def fit_owners(self, per_dataset: bool, datasets: range) -> Sequence[int | None]:
        """The data sets that have a fit of their own, or `[None]` for one that all share."""
        return datasets if per_dataset or self.settings.separate_simulations else [None]

    def commit(self, key: str, arrays: Mapping[str, Array], notes: T) -> T:
        """Returns the notes that count: an earlier attempt's, if one has committed."""
        self.store.check_writer()
        return typed(type(notes), self.store.records.write_bundle(key, arrays, jsonable(notes)))

    def read(self, key: str, kind: type[T]) -> tuple[Arrays, T]:
        arrays, notes = self.store.records.read_bundle(key)
        return arrays, typed(kind, notes)

    def notes(self, key: str, kind: type[T]) -> T:
        return typed(kind, self.store.records.notes(key) or self.store.records.read(key)[1])

    @cached_property
    def rounds(self) -> Rounds:
        return Rounds(self.store.records, self.settings, self.shard_rows)

    @property
    def focused(self) -> bool:
        return self.donor is None or self.donor.focused

    @cached_property
    def row_tables(self) -> list[list[str]]:
        """The summaries of each table that a whole data set might be read as."""
        exact = all(update.exact for update in self.problem.updates)
        return (
            tables_of(self.graph, self.schema)
            if self.settings.adaptive and exact and self.problem.automatic
            else []
        )

    def elements(self) -> list[Elements]:
        layouts = self.read(keys.route(self.last_round), RouteNotes)[1].layouts if self.row_tables else []
        return [Elements(self.graph, self.schema, layout, self.example) for layout in layouts]

    @property
    def by_rows(self) -> bool:
        """Whether the chains move under row densities. Ask only once the last round is fitted."""
        planned = self.store.records.notes(keys.plan(self.last_round)) is not None
        return bool(self.graph.table or (self.row_tables and not planned))

    def starts_key(self, round_index: int, datasets: range) -> str | None:
        """The record that holds the chains' starting points, unless they come from the prior."""
        if self.graph.table:
            return keys.box(round_index) if round_index else None
        return keys.survey(round_index, datasets.start) if self.settings.simulations else None

    def proposal(self, round_index: int) -> Proposal:
        if self.graph.table:  # its rows need no weights
            return Proposal(self.graph)
        if self.settings.adaptive:  # nor does one region, where it holds the posterior
            rounds = [] if self.focused else self.rounds.until(round_index)
            return Proposal(
                self.graph, regions=[(self.rounds.region(r), self.rounds.rows(r)) for r in rounds]
            )
        boxes = [self.read(keys.box(r), BoxNotes)[1].box for r in range(1, round_index + 1)]
        return Proposal(self.graph, self.problem.proposal, [{}, *boxes], self.settings.round_sizes())

    def simulated_at(
        self, table: int, shard: int, values: Arrays, isolate: bool, batch: int | None
    ) -> tuple[Array, ShardNotes]:
        """A shard, or one `batch` of it, from all its parameters."""
        streams = partial(stream, self.settings.seed, Stage.SIMULATOR, table, shard)
        simulator, count = self.problem.simulator, self.batches(shard)
        return simulate_batches(simulator, self.schema, streams, values, count, batch, isolate)

    def from_proposal(
        self, table: int, shard: int, isolate: bool = False, batch: int | None = None
    ) -> tuple[Array, ShardNotes]:
        (round_index, rows), rng = (
            self.shards[shard],
            stream(self.settings.seed, Stage.PARAMETERS, table, shard),
        )
        values = self.proposal(round_index).draw(rng, rows, round_index)
        return self.simulated_at(table, shard, values, isolate, batch)

    def table(self, round_index: int, dataset: int | None = None) -> Table:
        """Every simulation up to the end of that round, for that data set. Only the latest is cached."""
        index = (dataset or 0) if self.settings.separate_simulations else 0
        if (round_index, index) not in self._tables:
            region = self.rounds.region(round_index) if self.focused else None
            # An earlier round's simulations within the region are a sample of it, if that round covered it.
            rounds = [
                own
                for own in self.rounds.until(round_index)
                if not self.focused
                or (wider := self.rounds.region(own)) is None
                or (region and wider.covers(region))
            ]
            shards = [(shard, own) for own in rounds for shard in self.rounds.shards(own)]

            def read(position: int) -> Array:
                if not self.keeps(index):
                    return self.from_proposal(index, shards[position][0])[0]
                matrix = self.store.records.read(keys.shard(index, shards[position][0]))[0]
                if region is None or shards[position][1] == round_index:
                    return matrix
                return matrix[region.holds(scores_of(self.graph, self.schema.unpack(matrix)))]

            first_pooled = self.rounds.pooled(round_index)[0]
            sizes, latest = (
                [self.shards[s][1] for s, _ in shards],
                sum(own < first_pooled for _, own in shards),
            )
            self.forget_table()
            self._tables[round_index, index] = Table(
                read, sizes, self.schema, self.proposal(round_index), latest
            )
        return self._tables[round_index, index]

    def forget_table(self) -> None:
        self._tables.clear()

    def observed(self, datasets: range | None = None) -> Arrays:
        values = self.problem.observed.values
        return values if datasets is None else take_rows(values, slice(datasets.start, datasets.stop))

    def plan(self, round_index: int) -> Plan | None:
        return self.read(keys.plan(round_index), Plan)[1] if self.problem.automatic else None

    def densities(self, round_index: int) -> Densities:
        """Of a run that goes `by_rows`."""
        if self.graph.table:
            return self.problem.table_densities(self.schema, round_index)
        region = self.rounds.region(round_index)
        return element_densities(self.graph, self.elements(), region, walled=self.grid.datasets > 1)

    def sweep(self, round_index: int) -> Sweep:
        if round_index not in self._sweeps and self.row_tables and self.by_rows:
            problem, densities = self.problem, self.densities(round_index)
            self._sweeps[round_index] = RowSweep(
                self.graph, self.schema, problem.updates, self.example, densities, self.settings.reverse
            )
        if round_index not in self._sweeps:
            self._sweeps[round_index] = self.problem.sweep(
                self.schema, self.example, self.plan(round_index), round_index
            )
        return self._sweeps[round_index]

    def learner(self, round_index: int, name: str) -> Learner:
        return next(learner for learner in self.sweep(round_index).learners if learner.name == name)

    def draws(self, round_index: int) -> Draws:
        path, count = keys.draws(round_index, self.settings.rounds), self.settings.schedule(round_index)[1]
        generation = self.generation if round_index == self.last_round else 0
        return Draws(self.store.backend, path, self.grid, count, generation)

    def show_draws(self, round_index: int) -> None:
        """Write the documents that make a round's group show this job's draws."""
        self.store.check_writer()
        attributes = {"settings": jsonable(self.settings), "inference_library": "lfgibbs_ray"}
        count = self.settings.schedule(round_index)[1]
        self.draws(round_index).prepare(*self.layout, count, attributes, self.real_type)

    def checkpoints(self, round_index: int, block: int) -> Checkpoints:
        return Checkpoints(self.store, self.draws(round_index), round_index, block)
