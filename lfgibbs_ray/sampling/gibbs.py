"""The Gibbs sweep: the user's updates in their order, then automatic ones for the rest."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lfgibbs_ray.arrays import Arrays, Json, Rng
from lfgibbs_ray.errors import Error, quoted
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.schema import Schema
from lfgibbs_ray.model.updates import AbcPass, Exact, Regression, Update, targets_of
from lfgibbs_ray.sampling.abc_pass import AbcPassUpdate
from lfgibbs_ray.sampling.context import Context
from lfgibbs_ray.sampling.exact import ExactUpdate
from lfgibbs_ray.sampling.prior_only import PriorOnlyUpdate
from lfgibbs_ray.sampling.protocols import Learner, Output
from lfgibbs_ray.sampling.regression import RegressionUpdate

_SETTLING_PASSES = 5


def is_automatic(update: Update) -> bool:
    return isinstance(update, Regression) and update == Regression(update.parameters)


def check_updates(graph: Graph, updates: Any) -> tuple[Update, ...]:
    given = (updates,) if isinstance(updates, Update) else updates
    if not isinstance(given, Sequence) or not all(isinstance(update, Update) for update in given):
        raise Error(
            "updates must be a list of lf.Exact, lf.Regression and lf.AbcPass, or one lf.CustomSweep."
        )
    names = [name for update in given for name in targets_of(update)]
    if unknown := [name for name in names if name not in graph.priors]:
        raise Error(f"updates names {quoted(unknown)}, but the parameters are {quoted(graph.priors)}.")
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise Error(f"updates names {quoted(repeated)} more than once. Give each parameter one update.")
    return tuple(given)


def left_to_learn(graph: Graph, updates: Sequence[Update]) -> list[str]:
    """Parameters whose regressions are chosen automatically."""
    asked = {name for update in updates if is_automatic(update) for name in targets_of(update)}
    named = {name for update in updates for name in targets_of(update)}
    return [name for name in graph.priors if name in asked or (name in graph.simulated and name not in named)]


class GibbsSweep:
    def __init__(
        self,
        graph: Graph,
        schema: Schema,
        updates: Sequence[Update],
        example: Arrays,
        automatic: Sequence[Any] = (),
        reverse: bool = False,
    ) -> None:
        self.graph, self.automatic = graph, automatic
        self.spelled = [
            self._build(schema, update, example) for update in updates if not is_automatic(update)
        ]
        self.learned = left_to_learn(graph, updates)
        covered = {*self.learned, *(name for step in self.spelled for name in step.targets)}
        self.prior_only = [PriorOnlyUpdate(graph, name) for name in graph.priors if name not in covered]
        self.steps = [*self.spelled, *automatic, *self.prior_only][:: -1 if reverse else 1]
        self.learners: list[Learner] = [step for step in self.spelled if isinstance(step, RegressionUpdate)]
        self.learners += [learner for step in automatic for learner in step.learners]

    def _build(self, schema: Schema, update: Update, example: Arrays) -> Any:
        if isinstance(update, Exact):
            return ExactUpdate(self.graph, schema, update)
        if isinstance(update, AbcPass):
            return AbcPassUpdate(self.graph, schema, update)
        return RegressionUpdate(self.graph, schema, update, example)

    def start(self, rng: Rng, starts: Arrays, observed: Arrays, context: Context) -> Arrays:
        return starts

    def settle_members(
        self, rng: Rng, state: Arrays, observed: Arrays, context: Context, fixed: Sequence[str]
    ) -> Arrays:
        """A simulation can be near the observation as a whole, but its members never are one by one."""
        free = [step for step in self.steps if not set(step.targets) & set(fixed)]
        proposals = [step.settle for step in free if isinstance(step, AbcPassUpdate)]
        members = [s for s in free if getattr(s, "plate", None) and not isinstance(s, AbcPassUpdate)]
        return self._apply(members + proposals * _SETTLING_PASSES, rng, state, observed, context)

    def step(self, rng: Rng, state: Arrays, observed: Arrays, context: Context) -> Arrays:
        return self._apply(self.steps, rng, state, observed, context)

    def _apply(
        self, steps: Sequence[Any], rng: Rng, state: Arrays, observed: Arrays, context: Context
    ) -> Arrays:
        values = state | observed
        for step in steps:
            for name, value in step(rng, values, context).items():
                # Sums depend on memory order in their last bits, and a checkpoint restores C order.
                values[name] = np.ascontiguousarray(value)
        return {name: values[name] for name in state}

    def record(self, state: Arrays) -> Arrays:
        return state

    def layout(self) -> tuple[list[Output], dict[str, list[Any]]]:
        outputs, coords = [], {}
        for prior in (self.graph.priors[name] for name in self.graph.declared):
            dims = []
            if prior.plate:
                dims.append(prior.plate.name)
                coords[prior.plate.name] = list(prior.plate.labels)
            for axis, length in enumerate(prior.shape[len(dims) :]):
                dims.append(f"{prior.name}_dim_{axis}")
                coords[dims[-1]] = list(range(length))
            outputs.append(Output(prior.name, tuple(dims), prior.shape, prior.integer))
        return outputs, coords

    def trial(self, rng: Rng, values: Arrays) -> Arrays:
        seed = int(rng.integers(2**63))
        return {
            f"the update of {step.name}": step.trial(np.random.default_rng(seed), values)
            for step in self.spelled
        }

    def describe(self) -> list[Json]:
        automatic = (
            [{"parameters": ", ".join(self.learned), "by": "automatic regression"}] if self.learned else []
        )
        automatic = [step.describe() for step in self.automatic] or automatic
        return [
            *(step.describe() for step in self.spelled),
            *automatic,
            *(step.describe() for step in self.prior_only),
        ]
