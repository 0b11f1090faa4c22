"""Where the user knows a full conditional, the update draws from it, and nothing need be learned."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng, row_count
from lfgibbs_ray.errors import Error, quoted
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.labels import BATCH, aligned
from lfgibbs_ray.model.schema import Schema
from lfgibbs_ray.notes import Description
from lfgibbs_ray.store.keys import Method
from lfgibbs_ray.updates.context import Context
from lfgibbs_ray.updates.protocols import Declaration, Names, Update, match_update_arguments, target_names


@dataclass(frozen=True)
class Exact(Declaration):
    """A full conditional that is known.

    `draw` takes `rng`, then parameters, summaries and covariates by name. It returns the new
    values, batch axis first, or a dict of them for a block.
    """

    parameters: Names
    draw: Callable[..., Any]

    @property
    def targets(self) -> tuple[str, ...]:
        return target_names(self.parameters)

    def build(self, graph: Graph, schema: Schema, example: Arrays) -> Update:
        return ExactUpdate(graph, schema, self)


class ExactUpdate(Update):
    def __init__(self, graph: Graph, schema: Schema, update: Exact) -> None:
        self.graph, self.targets = graph, update.targets
        self.name = ", ".join(self.targets)
        plates = {graph.plate_of.get(name) for name in self.targets}
        self.plate = plates.pop() if len(plates) == 1 else None
        role = f"The exact update of {self.name}"
        self.function = match_update_arguments(graph, schema, update.draw, role, takes_rng=True)

    def _drawn(self, rng: Rng, values: Arrays) -> Arrays:
        result = self.function(self.graph.arguments(self.function.names, values, self.plate), rng)
        if hasattr(result, "columns") and set(result.columns) == set(self.targets):
            result = dict(result.items())
        if not isinstance(result, Mapping) and len(self.targets) == 1:
            result = {self.targets[0]: result}
        if not isinstance(result, Mapping) or set(result) != set(self.targets):
            raise Error(f"{self.function.role} must return a dict with the keys {quoted(self.targets)}.")
        return {name: self._shaped(name, result[name], row_count(values)) for name in self.targets}

    def _shaped(self, name: str, result: Any, rows: int) -> Array:
        wanted = [BATCH, *self.graph.axes(name)]
        value = aligned(f"{self.function.role}'s result", result, wanted, self.graph.known_axes).values
        expected = (rows, *self.graph.priors[name].shape)
        if value.shape != expected:
            raise Error(
                f"{self.function.role} returned shape {value.shape} for {rows} chains. Expected {expected}."
            )
        return value

    def step(self, rng: Rng, values: Arrays, context: Context) -> Arrays:
        drawn = self._drawn(rng, values)
        for name, value in drawn.items():
            prior = self.graph.priors[name]
            low, high = prior.support(values | drawn, len(value))
            valid = (value >= low) & (value <= high) & np.isfinite(value)
            if prior.integer:
                valid &= value == np.rint(value)
            if not valid.all():
                raise Error(
                    f"{self.function.role} drew {name}={value[~valid][0]}, outside the prior's support."
                )
        return {
            name: value.astype(np.int64) if self.graph.priors[name].integer else value
            for name, value in drawn.items()
        }

    def trial(self, rng: Rng, values: Arrays) -> Array:
        with np.errstate(all="ignore"):
            return np.concatenate([value.ravel() for value in self._drawn(rng, values).values()])

    def describe(self) -> Description:
        return Description(self.name, Method.EXACT)
