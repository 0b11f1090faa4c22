"""Correlated parameters mix slowly one at a time, so the automatic updates draw them in blocks.

A block is drawn by the chain rule, p(θ₁, θ₂, … | rest) = p(θ₁ | rest) p(θ₂ | θ₁, rest) …, with one learned
conditional for each factor.
"""

from collections.abc import Sequence

from lfgibbs_ray.arrays import Arrays, Rng
from lfgibbs_ray.auto.column import ColumnLearner
from lfgibbs_ray.auto.expressions import Column
from lfgibbs_ray.auto.notation import from_json
from lfgibbs_ray.auto.plan import free_columns
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.schema import Schema
from lfgibbs_ray.notes import Description, Plan
from lfgibbs_ray.store.keys import Method
from lfgibbs_ray.updates.context import Context
from lfgibbs_ray.updates.guards import draw_where_it_simulates, failing, keep_possible, overlay
from lfgibbs_ray.updates.protocols import Update


class BlockUpdate(Update):
    """Each column is conditioned on the block's earlier columns, and on nothing in `integrated`."""

    def __init__(
        self,
        graph: Graph,
        schema: Schema,
        columns: Sequence[Column],
        integrated: Sequence[Column],
        plan: Plan,
    ) -> None:
        self.graph, self.targets = graph, tuple(dict.fromkeys(name for name, _ in columns))
        self.plate = graph.priors[self.targets[0]].plate
        self.stale = {name for name, _ in integrated}
        involved = {*self.targets, *self.stale}
        near = involved | set(graph.blanket(involved))
        nearby = [c for name in graph.priors if name in near for c in free_columns(graph, schema, name)]
        self.name, self._learners = ", ".join(self.targets), list[ColumnLearner]()
        for position, column in enumerate(columns):
            hidden = {*columns[position:], *integrated}
            known = [name for name in near if all(name != other for other, _ in hidden)]
            self._learners.append(
                ColumnLearner(graph, schema, column, [c for c in nearby if c not in hidden], known, plan)
            )

    @property
    def learners(self) -> list[ColumnLearner]:
        return self._learners

    def step(self, rng: Rng, values: Arrays, context: Context) -> Arrays:
        def draw() -> Arrays:
            drawn: Arrays = {}
            for learner in self.learners:
                drawn[learner.prior.name] = learner.draw(rng, values | drawn, context)
            return drawn

        drawn = draw_where_it_simulates(self.graph, values, draw, context, self.learners[0].name, self.stale)
        return keep_possible(self.graph, values, drawn, self.stale)

    def describe(self) -> Description:
        columns = []
        for position, learner in enumerate(self.learners):
            remark = (
                f"; step {position + 1} of a joint draw of {len(self.learners)}"
                if len(self.learners) > 1
                else ""
            )
            columns.append(
                (
                    learner.name,
                    remark + (f"; {', '.join(sorted(self.stale))} integrated out" if self.stale else ""),
                )
            )
        return Description(self.name, Method.AUTOMATIC, columns=columns)


class CollapsedUpdate(Update):
    """Draw the parameters outside a plate with its members integrated out, and then draw the members.

    No other update may come between the two steps, since the members are stale until they are drawn.
    """

    def __init__(self, blocks: Sequence[BlockUpdate]) -> None:
        self.blocks, self.plate = blocks, blocks[-1].plate
        self.targets = tuple(name for block in blocks for name in block.targets)
        self.name = ", ".join(self.targets)

    @property
    def learners(self) -> list[ColumnLearner]:
        return [learner for block in self.blocks for learner in block.learners]

    def step(self, rng: Rng, values: Arrays, context: Context) -> Arrays:
        drawn: Arrays = {}
        for block in self.blocks:
            drawn |= block.step(rng, values | drawn, context)
        # A member that kept its stale value may not suit the new values outside the plate.
        graph, borders = self.blocks[0].graph, context.notes(self.learners[0].name).failures.borders
        if not borders:
            return drawn
        return overlay(
            failing(graph, values | drawn, borders) & ~failing(graph, values, borders), values, drawn
        )

    def describe(self) -> Description:
        columns = [column for block in self.blocks for column in block.describe().columns]
        return Description(self.name, Method.AUTOMATIC, columns=columns)


def automatic_updates(graph: Graph, schema: Schema, plan: Plan) -> Sequence[Update]:
    outer, members = from_json(plan.outer), from_json(plan.members)
    integrated = members[0] if plan.collapsed else ()
    blocks = [BlockUpdate(graph, schema, columns, integrated, plan) for columns in outer]
    blocks += [BlockUpdate(graph, schema, columns, (), plan) for columns in members]
    return [CollapsedUpdate(blocks)] if plan.collapsed else blocks
