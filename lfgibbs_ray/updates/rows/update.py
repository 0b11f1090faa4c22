"""The sweep under row densities: the user's updates, and then the kernels for all other parameters.

The kernels sample prior × learned likelihood, given the parameters that the user's updates take. So any
update that leaves its own full conditional invariant can stand beside them.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from lfgibbs_ray.arrays import Arrays, Rng, row_count
from lfgibbs_ray.density.likelihood import RowLikelihood
from lfgibbs_ray.density.source import Source
from lfgibbs_ray.density.terms import Term, rows_term
from lfgibbs_ray.errors import Error
from lfgibbs_ray.kernels.exploring import Draw
from lfgibbs_ray.kernels.sampler import Sampler, SamplerState
from lfgibbs_ray.kernels.saving import from_arrays, to_arrays
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.schema import Schema
from lfgibbs_ray.notes import Description
from lfgibbs_ray.store.keys import Method
from lfgibbs_ray.updates.context import ROW_KERNELS, Context
from lfgibbs_ray.updates.protocols import Declaration, Learner
from lfgibbs_ray.updates.rows.learner import HALF, WHOLE, RowLearner, TableLikelihood
from lfgibbs_ray.updates.stateful import StatefulUpdate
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
    def of_table(
        cls,
        graph: Graph,
        schema: Schema,
        exact: Mapping[str, str],
        *,
        first: bool,
        final: bool,
        learner: type[RowLearner],
    ) -> "Densities":
        """`schema` is that of the simulated rows, which lack the `exact` outputs."""
        learns = bool(schema.summaries)
        return cls(
            [learner(graph, schema, WHOLE, rough=not final)] * learns,
            [learner(graph, schema, HALF, rough=False)] * (learns and final),
            lambda observed, source: [TableLikelihood(graph, observed, source, exact)],
            graph.draw if first else None,
        )


@dataclass(frozen=True)
class RowState:
    sampler: Sampler  # It depends on the block's data, and is rebuilt on a resume.
    tuning: SamplerState


class RowUpdate(StatefulUpdate[RowState]):
    """Its first state comes from `start`, because finding that state also moves the chains."""

    state_key = ROW_KERNELS

    def __init__(self, graph: Graph, schema: Schema, targets: Sequence[str], densities: Densities) -> None:
        self.graph, self.targets, self.name = graph, tuple(targets), ", ".join(targets)
        self.outputs, self.densities = schema.summaries, densities

    @property
    def learners(self) -> Sequence[Learner]:
        return [*self.densities.whole, *self.densities.halves]

    def _sampler(self, values: Arrays, source: Source) -> Sampler:
        parts = self.densities.likelihoods({name: values[name] for name in self.outputs}, source)
        return Sampler(self.graph, self.targets, rows_term(self.graph, parts), self.densities.limits)

    def start(
        self,
        rng: Rng,
        starts: Callable[[], Arrays],
        given: Arrays,
        observed: Arrays,
        context: Context,
        move_others: Callable[[Arrays], Arrays],
    ) -> Arrays:
        """Return starting values of all parameters, and leave the first state with `context`."""
        sampler, draw = self._sampler(observed, context.source), self.densities.draw
        values = sampler.explore(rng, draw, row_count(observed), given) if draw else starts()
        values, tuning = sampler.init(rng, values, move_others, warm=not draw, chosen=bool(given))
        context.keep(self.state_key, RowState(sampler, tuning), self.save)
        return values

    def move(self, rng: Rng, values: Arrays, state: RowState, context: Context) -> tuple[Arrays, RowState]:
        parameters = {name: values[name] for name in self.graph.priors}
        with np.errstate(all="ignore"):
            moved, tuning = state.sampler.step(rng, parameters, state.tuning, context.sweeps, context.warmup)
        if tuning.paths and tuning.paths.diverged:
            on_paths = ", ".join(
                name for name in self.targets if name in state.sampler.hamiltonian.layout.spans
            )
            context.tally(f"diverged/{on_paths}", np.column_stack(tuning.paths.diverged))
        return {name: moved[name] for name in self.targets}, RowState(state.sampler, tuning)

    def save(self, state: RowState) -> Arrays:
        return to_arrays(state.tuning)

    def restore(self, arrays: Arrays, values: Arrays, context: Context) -> RowState:
        with np.errstate(all="ignore"):
            sampler = self._sampler(values, context.source)
            return RowState(
                sampler, from_arrays(sampler, arrays, {name: values[name] for name in self.graph.priors})
            )

    def describe(self) -> Description:
        columns = [(learner.name, "") for learner in self.densities.whole]
        return Description(self.name, Method.ROW_DENSITY, columns=columns)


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
        for update in self.spelled:
            if update.learners:
                raise Error(
                    f"The update of {update.name} learns from simulations of a whole data set, so it cannot "
                    "stand beside a learned row density. With lf.Rows, leave it out. Otherwise let its "
                    "declaration's `needs_simulations` return True."
                )

    def start(
        self, rng: Rng, starts: Callable[[], Arrays], given: Arrays, observed: Arrays, context: Context
    ) -> Arrays:
        def move_others(state: Arrays) -> Arrays:
            for update in self.spelled:
                state = state | update.step(rng, state | observed, context)
            return in_c_order(state)

        with np.errstate(all="ignore"):
            return in_c_order(self.rows.start(rng, starts, given, observed, context, move_others))
