"""The Gibbs sweep gives every parameter one update, whoever chose it.

The user's updates come first, in their order. Then come the automatic ones, and last those of parameters that
the simulator does not take. If each leaves its full conditional invariant, the sweep leaves the posterior so.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from lfgibbs_ray.arrays import Arrays, Rng
from lfgibbs_ray.errors import Error, quoted
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.schema import Schema
from lfgibbs_ray.notes import Description
from lfgibbs_ray.store.keys import Method, Part
from lfgibbs_ray.updates.context import Context
from lfgibbs_ray.updates.prior_only import PriorOnlyUpdate
from lfgibbs_ray.updates.protocols import Declaration, Output, Update

_SETTLING_TURNS = 6  # Starting values depend on each other, so they are improved in several turns.


def check_updates(graph: Graph, updates: Any) -> tuple[Declaration, ...]:
    given = (updates,) if isinstance(updates, Declaration) else updates
    if not isinstance(given, Sequence) or not all(isinstance(update, Declaration) for update in given):
        raise Error(
            "updates must be a list of lf.Exact, lf.Regression and lf.AbcPass, or one lf.CustomSweep."
        )
    names = [name for update in given for name in update.targets]
    if unknown := [name for name in names if name not in graph.priors]:
        raise Error(f"updates names {quoted(unknown)}, but the parameters are {quoted(graph.priors)}.")
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise Error(f"updates names {quoted(repeated)} more than once. Give each parameter one update.")
    return tuple(given)


def left_to_learn(graph: Graph, updates: Sequence[Declaration]) -> list[str]:
    """List the parameters whose regressions are chosen automatically."""
    asked = {name for update in updates if update.automatic for name in update.targets}
    named = {name for update in updates for name in update.targets}
    return [name for name in graph.priors if name in asked or (name in graph.simulated and name not in named)]


def in_c_order(values: Arrays) -> Arrays:
    """Put the arrays in C order.

    Sums depend on memory order in their last bits, and a checkpoint restores this one.
    """
    return {name: np.ascontiguousarray(value) for name, value in values.items()}


class GibbsSweep:
    def __init__(
        self,
        graph: Graph,
        schema: Schema,
        updates: Sequence[Declaration],
        example: Arrays,
        automatic: Sequence[Update] = (),
        reverse: bool = False,
    ) -> None:
        self.graph, self.automatic = graph, automatic
        self.spelled = [update.build(graph, schema, example) for update in updates if not update.automatic]
        self.learned = left_to_learn(graph, updates)
        covered = {
            *self.learned,
            *(name for update in (*self.spelled, *automatic) for name in update.targets),
        }
        self.prior_only = [PriorOnlyUpdate(graph, name) for name in graph.priors if name not in covered]
        self.updates = [*self.spelled, *automatic, *self.prior_only][:: -1 if reverse else 1]
        self.learners = [learner for update in (*self.spelled, *automatic) for learner in update.learners]

    def start(
        self, rng: Rng, starts: Callable[[], Arrays], given: Arrays, observed: Arrays, context: Context
    ) -> Arrays:
        state = starts() | given
        values = state | observed
        for turn in range(_SETTLING_TURNS):
            for update in self.updates:
                if not given.keys() & update.targets:
                    values |= in_c_order(update.settle(rng, values, context, turn))
        return {name: values[name] for name in state}

    def step(self, rng: Rng, state: Arrays, observed: Arrays, context: Context) -> Arrays:
        values = state | observed
        for update in self.updates:
            values |= in_c_order(update.step(rng, values, context))
        return {name: values[name] for name in state}

    def record(self, state: Arrays) -> Arrays:
        names = [derived.name for derived in self.graph.scope.recorded]
        values = self.graph.scope.with_derived(state, names)
        return state | {name: values[name] for name in names}

    def layout(self) -> tuple[list[Output], dict[str, list[Any]]]:
        graph, outputs, coords = self.graph, [], {}
        variables = [
            (p.name, p.plate, p.shape, p.integer) for p in map(graph.priors.__getitem__, graph.declared)
        ]
        for derived in graph.scope.recorded:
            plate = graph.plates.get(derived.level)
            variables.append(
                (derived.name, plate, (plate.size, *derived.shape) if plate else derived.shape, False)
            )
        for name, plate, shape, integer in variables:
            dims = []
            if plate:
                dims.append(plate.name)
                coords[plate.name] = list(plate.labels)
            for axis, length in enumerate(shape[len(dims) :]):
                dims.append(f"{name}_dim_{axis}")
                coords[dims[-1]] = list(
                    graph.terms[name].labels or () if name in graph.terms else range(length)
                )
            outputs.append(Output(name, tuple(dims), shape, integer))
        return outputs, coords

    def trial(self, rng: Rng, values: Arrays) -> Arrays:
        seed = int(rng.integers(2**63))
        tried = {update.name: update.trial(np.random.default_rng(seed), values) for update in self.spelled}
        return {Part.UPDATE.of(name): result for name, result in tried.items() if result is not None}

    def describe(self) -> list[Description]:
        unplanned = [Description(", ".join(self.learned), Method.AUTOMATIC)] if self.learned else []
        return [
            *(update.describe() for update in self.spelled),
            *([update.describe() for update in self.automatic] or unplanned),
            *(update.describe() for update in self.prior_only),
        ]
