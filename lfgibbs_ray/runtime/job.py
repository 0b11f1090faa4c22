"""Everything that defines a run. Each worker gets the same copy."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

from lfgibbs_ray.arrays import Arrays, Json
from lfgibbs_ray.auto.block import automatic_updates
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.observed import Observed
from lfgibbs_ray.model.priors import Prior
from lfgibbs_ray.model.schema import Schema
from lfgibbs_ray.model.updates import CustomSweep, Kernel, Update
from lfgibbs_ray.runtime.settings import Settings
from lfgibbs_ray.sampling.custom import UserSweep
from lfgibbs_ray.sampling.gibbs import GibbsSweep, left_to_learn
from lfgibbs_ray.sampling.protocols import Sweep
from lfgibbs_ray.sampling.simulator import Simulator
from lfgibbs_ray.store.backend import Address
from lfgibbs_ray.store.draws import Grid


@dataclass(frozen=True)
class Recipe:
    """What the user asked for, before the simulator has been tried."""

    graph: Graph
    observed: Observed
    settings: Settings
    updates: Sequence[Update] | CustomSweep = ()
    proposal: dict[str, Prior] = field(default_factory=dict)
    initial: Arrays = field(default_factory=dict)
    reproducible: bool = True
    abc: tuple[Kernel, bool] | None = None  # Algorithm 1's kernel and adjustment, in place of chains

    @property
    def simulator(self) -> Simulator:
        return Simulator(self.graph, self.settings.on_error == "skip", self.settings.timeout)

    @property
    def custom(self) -> bool:
        return isinstance(self.updates, CustomSweep)

    @property
    def automatic(self) -> list[str]:
        return (
            []
            if isinstance(self.updates, CustomSweep) or self.abc
            else left_to_learn(self.graph, self.updates)
        )

    @property
    def tables(self) -> int:
        return self.observed.count if self.settings.separate_simulations else 1

    def sweep(self, schema: Schema, example: Arrays, plan: Json | None = None) -> Sweep:
        """Without a `plan` it lacks the automatic updates, which is enough to describe and try it."""
        if isinstance(self.updates, CustomSweep):
            return UserSweep(self.graph, schema, self.updates, example)
        automatic = automatic_updates(self.graph, schema, plan) if plan else []
        return GibbsSweep(self.graph, schema, self.updates, example, automatic, self.settings.reverse)


@dataclass(frozen=True)
class Donor:
    """A finished run whose simulations are taken over, and its fits where they hold."""

    address: Address
    same_updates: bool
    same_observed: bool


@dataclass(frozen=True)
class Job:
    recipe: Recipe
    schema: Schema
    example: Arrays  # a few simulations
    shard_rows: int
    grid: Grid
    address: Address
    serving: str = "auto"
    donor: Donor | None = None
    writer: tuple[int, str] | None = None

    @cached_property
    def shards(self) -> list[tuple[int, int]]:
        return self.recipe.settings.shards(self.shard_rows)

    def shards_until(self, round_index: int) -> int:
        return sum(own <= round_index for own, _ in self.shards)

    @cached_property
    def layout(self) -> tuple[list[Json], Json]:
        outputs, coords = self.recipe.sweep(self.schema, self.example).layout()
        return [vars(output) for output in outputs], coords

    def fit_owners(self, per_dataset: bool, datasets: range) -> Sequence[int | None]:
        """The data sets that have a fit of their own, or `[None]` for one that all share."""
        return datasets if per_dataset or self.recipe.settings.separate_simulations else [None]
