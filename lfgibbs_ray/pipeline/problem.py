"""What the user asked for, before the simulator has been tried."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from lfgibbs_ray.arrays import Arrays
from lfgibbs_ray.auto.block import automatic_updates
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.kernel import Kernel
from lfgibbs_ray.model.observed import Observed
from lfgibbs_ray.model.priors import Prior
from lfgibbs_ray.model.schema import Schema
from lfgibbs_ray.notes import Plan
from lfgibbs_ray.pipeline.settings import Settings
from lfgibbs_ray.simulation.rows import OneRow
from lfgibbs_ray.simulation.simulator import Simulator
from lfgibbs_ray.updates.custom import CustomSweep, UserSweep
from lfgibbs_ray.updates.protocols import Declaration, Sweep
from lfgibbs_ray.updates.rows.update import Densities, RowSweep
from lfgibbs_ray.updates.sweep import GibbsSweep, left_to_learn


@dataclass(frozen=True)
class Problem:
    graph: Graph
    observed: Observed
    settings: Settings
    updates: Sequence[Declaration] = ()
    proposal: dict[str, Prior] = field(default_factory=dict)
    initial: Arrays = field(default_factory=dict)
    reproducible: bool = True
    custom: CustomSweep | None = None  # in place of `updates`
    abc: tuple[Kernel, bool] | None = None  # Algorithm 1's kernel and adjustment, in place of chains

    @property
    def simulator(self) -> Simulator:
        return Simulator(
            OneRow(self.graph) if self.graph.table else self.graph,
            self.settings.on_error == "skip",
            self.settings.timeout,
        )

    @property
    def automatic(self) -> list[str]:
        return [] if self.custom or self.abc or self.graph.table else left_to_learn(self.graph, self.updates)

    @property
    def needs_simulations(self) -> bool:
        if self.custom:
            return bool(self.custom.regressions)
        return bool(self.abc or self.automatic or self.graph.table) or any(
            u.needs_simulations(self.initial) for u in self.updates
        )

    @property
    def can_adapt(self) -> bool:
        """Whether rounds can go to the posterior by themselves. What a user spells out gets the prior."""
        others = any(u.needs_simulations(self.graph.priors) and not u.automatic for u in self.updates)
        fixed = self.proposal or self.observed.count > 1 or self.settings.separate_simulations
        return bool(self.automatic) and not (others or fixed)

    @property
    def tables(self) -> int:
        return self.observed.count if self.settings.separate_simulations else 1

    def table_densities(self, schema: Schema, round_index: int) -> Densities:
        first, final = round_index == 0, round_index == self.settings.rounds - 1
        return Densities.of_table(self.graph, schema, first=first, final=final)

    def sweep(self, schema: Schema, example: Arrays, plan: Plan | None = None, round_index: int = 0) -> Sweep:
        """Without a `plan` it lacks the automatic updates, which is enough to describe and try it."""
        if self.custom:
            return UserSweep(self.graph, schema, self.custom, example)
        if self.graph.table:
            densities = self.table_densities(schema, round_index)
            return RowSweep(self.graph, schema, self.updates, example, densities, self.settings.reverse)
        automatic = automatic_updates(self.graph, schema, plan) if plan else []
        return GibbsSweep(self.graph, schema, self.updates, example, automatic, self.settings.reverse)
