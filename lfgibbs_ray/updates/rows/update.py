"""The update, under row densities, of every parameter that no `lf.Exact` takes, and its sweep."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from lfgibbs_ray.arrays import Arrays, Rng, row_count
from lfgibbs_ray.model.coordinates import Levels
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.schema import Schema
from lfgibbs_ray.notes import Description
from lfgibbs_ray.updates.context import Context, Source
from lfgibbs_ray.updates.protocols import Declaration, Learner, Update
from lfgibbs_ray.updates.rows.exploring import Draw, explore
from lfgibbs_ray.updates.rows.learner import HALF, WHOLE, RowLearner, TableLikelihood
from lfgibbs_ray.updates.rows.likelihood import RowLikelihood
from lfgibbs_ray.updates.rows.sampler import Sampler
from lfgibbs_ray.updates.rows.terms import Target, Term, rows_term
from lfgibbs_ray.updates.sweep import GibbsSweep, in_c_order


@dataclass(frozen=True)
class Densities:
    """The learners of each table, and how to ask their fits about observed data.

    Chains start from the best of what `draw` gives, or without it from the round before.
    """

    whole: Sequence[Learner]
    halves: Sequence[Learner]
    likelihoods: Callable[[Arrays, Source], Sequence[RowLikelihood]]
    draw: Draw | None
    limits: Sequence[Term] = ()

    @classmethod
    def of_table(cls, graph: Graph, schema: Schema, *, first: bool, final: bool) -> "Densities":
        return cls(
            [RowLearner(graph, schema, WHOLE, rough=not final)],
            [RowLearner(graph, schema, HALF, rough=False)] * final,
            lambda observed, source: [TableLikelihood(graph, observed, source)],
            graph.draw if first else None,
        )


class RowUpdate(Update):
    def __init__(self, graph: Graph, schema: Schema, targets: Sequence[str], densities: Densities) -> None:
        self.graph, self.targets, self.name = graph, tuple(targets), ", ".join(targets)
        self.outputs, self.levels, self.densities = schema.summaries, Levels(graph, targets), densities

    @property
    def learners(self) -> Sequence[Learner]:
        return [*self.densities.whole, *self.densities.halves]

    def sampler(self, values: Arrays, context: Context) -> Sampler:
        if self.name not in context.derived:
            parts = self.densities.likelihoods({name: values[name] for name in self.outputs}, context.source)
            target = Target(self.graph, self.levels, rows_term(self.graph, parts), self.densities.limits)
            context.derived[self.name] = Sampler(target, self.targets, context.memory)
        return context.derived[self.name]

    def step(self, rng: Rng, values: Arrays, context: Context) -> Arrays:
        state = {name: values[name] for name in self.graph.priors}
        with np.errstate(all="ignore"):
            state = self.sampler(values, context).sweep(rng, state, context.sweeps, context.warmup)
        return {name: state[name] for name in self.targets}

    def describe(self) -> Description:
        columns = [(learner.name, "") for learner in self.densities.whole]
        return Description(self.name, "learned row density", columns=columns)


class RowSweep(GibbsSweep):
    def __init__(
        self,
        graph: Graph,
        schema: Schema,
        updates: Sequence[Declaration],
        example: Arrays,
        densities: Densities,
        reverse: bool = False,
    ) -> None:
        named = {name for update in updates for name in update.targets}
        self.rows = RowUpdate(graph, schema, [name for name in graph.priors if name not in named], densities)
        super().__init__(graph, schema, updates, example, [self.rows], reverse)

    def start(
        self, rng: Rng, starts: Callable[[], Arrays], given: Arrays, observed: Arrays, context: Context
    ) -> Arrays:
        def exact(state: Arrays) -> Arrays:
            for update in self.spelled:
                state = state | update.step(rng, state | observed, context)
            return in_c_order(state)

        with np.errstate(all="ignore"):
            sampler, draw = self.rows.sampler(observed, context), self.rows.densities.draw
            state = explore(sampler.target, draw, rng, row_count(observed), given) if draw else starts()
            return in_c_order(sampler.start(rng, state, exact, warm=not draw))
