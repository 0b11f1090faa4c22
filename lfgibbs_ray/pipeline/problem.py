"""A problem is what the user asked for, with the route that will answer it.

A problem exists before the simulator has been tried, so it knows no shapes and has no store.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from lfgibbs_ray.arrays import Arrays
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.observed import Observed
from lfgibbs_ray.model.priors import Prior
from lfgibbs_ray.model.schema import Schema
from lfgibbs_ray.notes import ExactOutputs
from lfgibbs_ray.pipeline.settings import Settings
from lfgibbs_ray.simulation.simulator import Simulator
from lfgibbs_ray.updates.custom import CustomSweep
from lfgibbs_ray.updates.protocols import Declaration, Sweep

if TYPE_CHECKING:
    from lfgibbs_ray.pipeline.route import Route


@dataclass(frozen=True)
class Problem:
    graph: Graph
    observed: Observed
    settings: Settings
    updates: Sequence[Declaration] = ()
    proposal: dict[str, Prior] = field(default_factory=dict)
    initial: Arrays = field(default_factory=dict)
    reproducible: bool = True
    custom: CustomSweep | None = None  # The user gave it in place of `updates`.
    exact: ExactOutputs = field(default_factory=ExactOutputs)  # The trial finds these.
    route: "Route" = field(kw_only=True)

    @property
    def simulator(self) -> Simulator:
        return self.route.simulator(self)

    @property
    def automatic(self) -> list[str]:
        """These parameters' regressions are chosen automatically."""
        return self.route.automatic(self)

    @property
    def simulation_sets(self) -> int:
        """All data sets share one set of simulations, unless the user asked for one each."""
        return self.observed.count if self.settings.separate_simulations else 1

    @property
    def extra_values(self) -> int:
        """The user's updates cost as much as so many more values in a chain's state."""
        return sum(update.extra_values(self.settings.simulations) for update in self.updates)

    def sweep(self, schema: Schema, example: Arrays) -> Sweep:
        """Build the sweep without what is learned, which is enough to describe and try it."""
        return self.route.declared_sweep(self, schema, example)
