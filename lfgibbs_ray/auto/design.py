"""This module turns simulations into one column's training rows: features, targets and weights."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng, flat_rows, join_rows
from lfgibbs_ray.auto.expressions import Column, Evaluator, Expression, column_index, evaluate, in_chunks
from lfgibbs_ray.auto.search import Design
from lfgibbs_ray.conditionals.boosted import balanced
from lfgibbs_ray.conditionals.calibration import held_out, pick_members
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.notes import Limits
from lfgibbs_ray.simulation.stored import Simulations
from lfgibbs_ray.updates.scales import Scale, narrowed

_HELD_OUT_SHARE, _MOST_HELD_OUT = 0.15, 30_000
_MOST_CLASSES = 24


def unseen_simulations(simulations: Simulations) -> Array:
    return held_out(simulations.rows, _HELD_OUT_SHARE, _MOST_HELD_OUT)


class ColumnRows:
    """This builds a column's training rows. `known` names the parameters that are conditioned on whole."""

    def __init__(self, graph: Graph, column: Column, known: Sequence[str]) -> None:
        self.graph, self.column, self.known = graph, column, known
        self.prior = graph.priors[column[0]]
        self.plate = self.prior.plate
        self.members = self.plate.size if self.plate else 1
        self.index = column_index(graph, column)

    def scale(self, kind: str, evaluator: Evaluator, limits: Limits | None) -> Scale:
        shape = (evaluator.rows, *self.prior.shape)
        if self.prior.family == "dirichlet":
            earlier = flat_rows(evaluator.values[self.prior.name], 1 + bool(self.plate))[
                ..., : self.column[1]
            ]
            low, high = np.array(0.0), 1 - earlier.sum(axis=-1).reshape(evaluator.rows, -1)
        elif self.prior.fixed_support or self.prior.joint:
            low, high = (
                np.broadcast_to(end, shape)[self.index]
                for end in self.prior.support(evaluator.values, evaluator.rows)
            )
        else:
            low, high = evaluator.prior(self.column).support
        at = self.column[1]
        column_limits = Limits(low=[limits["low"][at]], high=[limits["high"][at]]) if limits else None
        low, high = narrowed(low, high, column_limits, ())
        return Scale(
            kind, low, high, self.prior.integer, evaluator.prior(self.column) if kind == "prior" else None
        )

    def kinds(self, simulations: Simulations, sample: Arrays) -> list[str]:
        if self.prior.integer:
            seen = simulations.map(lambda values: {"y": np.unique(values[self.prior.name][self.index])})["y"]
            if len(np.unique(seen)) <= _MOST_CLASSES:
                return ["classes"]
        scale = self.scale("identity", Evaluator(self.graph, sample), None)
        kinds = ["identity"] + (
            ["support"] if np.isfinite(scale.low).any() or np.isfinite(scale.high).any() else []
        )
        merely_rescaled = self.prior.family == "norm" and not (self.prior.parents or self.prior.covariates)
        parents_known = all(parent in self.known for parent in self.prior.parents)
        return kinds + (["prior"] if parents_known and not (self.prior.joint or merely_rescaled) else [])

    def _rows(
        self,
        simulations: Simulations,
        expressions: list[Expression],
        kinds: list[str],
        limits: Limits | None,
        each: int,
        rng: Rng,
        values: Arrays,
    ) -> Arrays:
        parts = []
        for chunk in in_chunks(self.graph, values):
            evaluator = Evaluator(self.graph, chunk)
            index = pick_members(rng, evaluator.rows, self.members, each)
            shape = (evaluator.rows, self.members)
            part = {"x": evaluate(evaluator, expressions, self.members, index)}
            for kind in kinds:
                scale = self.scale(kind, evaluator, limits).select(index, shape)
                pieces = (*scale.forward(chunk[self.prior.name][self.index][index], rng), *scale.bounds())
                part[kind] = np.stack(np.broadcast_arrays(*pieces), axis=-1)
            log_weights = simulations.proposal.log_weights(chunk, [self.prior.name], self.known, self.plate)
            parts.append(part | {"log_weights": np.broadcast_to(log_weights, shape)[index]})
        return join_rows(parts)

    def design(
        self,
        simulations: Simulations,
        rows: Array,
        expressions: list[Expression],
        kinds: list[str],
        limits: Limits | None,
        most: int,
        rng: Rng,
    ) -> Design:
        """Return the design of the ascending simulations `rows`, thinning members to about `most` rows."""
        each = min(self.members, -(-most // len(rows)))
        parts = simulations.map(partial(self._rows, simulations, expressions, kinds, limits, each, rng), rows)
        parts = {name: part.reshape(-1, *part.shape[2:]) for name, part in parts.items()}
        weights = np.exp(parts["log_weights"] - parts["log_weights"].max())
        if simulations.proposal.pools_rounds:
            weights = balanced(parts["x"], weights, rng)
        unseen = np.repeat(unseen_simulations(simulations)[rows], each)
        return Design(parts["x"], {kind: parts[kind] for kind in kinds}, np.maximum(weights, 1e-300), unseen)
