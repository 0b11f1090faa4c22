"""The update of every parameter that no `lf.Exact` takes, and the sweep of an `lf.Rows` model."""

from collections.abc import Callable, Sequence

import numpy as np

from lfgibbs_ray.arrays import Arrays, Rng, row_count
from lfgibbs_ray.model.coordinates import Levels
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.schema import Schema
from lfgibbs_ray.notes import Description
from lfgibbs_ray.updates.context import Context
from lfgibbs_ray.updates.protocols import Declaration, Learner, Update
from lfgibbs_ray.updates.rows.exploring import explore
from lfgibbs_ray.updates.rows.learner import HALF, WHOLE, RowLearner, RowLikelihood
from lfgibbs_ray.updates.rows.sampler import Sampler
from lfgibbs_ray.updates.rows.terms import Target
from lfgibbs_ray.updates.sweep import GibbsSweep, in_c_order


class RowUpdate(Update):
    def __init__(self, graph: Graph, schema: Schema, targets: Sequence[str], *, final: bool) -> None:
        self.graph, self.targets, self.name = graph, tuple(targets), ", ".join(targets)
        self.outputs, self.levels = schema.summaries, Levels(graph, targets)
        self._learners = [
            RowLearner(graph, schema, name, rough=not final) for name in (WHOLE, HALF)[: 1 + final]
        ]

    @property
    def learners(self) -> Sequence[Learner]:
        return self._learners

    def sampler(self, values: Arrays, context: Context) -> Sampler:
        if self.name not in context.derived:
            rows = RowLikelihood(self.graph, {name: values[name] for name in self.outputs}, context.source)
            context.derived[self.name] = Sampler(
                Target(self.graph, self.levels, rows), self.targets, context.memory
            )
        return context.derived[self.name]

    def step(self, rng: Rng, values: Arrays, context: Context) -> Arrays:
        state = {name: values[name] for name in self.graph.priors}
        with np.errstate(all="ignore"):
            state = self.sampler(values, context).sweep(rng, state, context.sweeps, context.warmup)
        return {name: state[name] for name in self.targets}

    def describe(self) -> Description:
        return Description(self.name, "learned row density", columns=[(WHOLE, "")])


class RowSweep(GibbsSweep):
    """Only in the `first` round do chains start from the prior."""

    def __init__(
        self,
        graph: Graph,
        schema: Schema,
        updates: Sequence[Declaration],
        example: Arrays,
        *,
        first: bool,
        final: bool,
        reverse: bool = False,
    ) -> None:
        named = {name for update in updates for name in update.targets}
        self.rows = RowUpdate(
            graph, schema, [name for name in graph.priors if name not in named], final=final
        )
        self.first = first
        super().__init__(graph, schema, updates, example, [self.rows], reverse)

    def start(
        self, rng: Rng, starts: Callable[[], Arrays], given: Arrays, observed: Arrays, context: Context
    ) -> Arrays:
        def exact(state: Arrays) -> Arrays:
            for update in self.spelled:
                state = state | update.step(rng, state | observed, context)
            return in_c_order(state)

        with np.errstate(all="ignore"):
            sampler = self.rows.sampler(observed, context)
            state = explore(sampler.target, rng, row_count(observed), given) if self.first else starts()
            return in_c_order(sampler.start(rng, state, exact))
