"""The automatic conditional of one column: one element of a parameter, for all of its members."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Json, Rng, effective_rows, flat_rows, join_rows
from lfgibbs_ray.auto.candidates import Candidates
from lfgibbs_ray.auto.expressions import (
    Column,
    Evaluator,
    Expression,
    column_index,
    column_label,
    evaluate,
    from_json,
    in_chunks,
    per_simulation,
    readable,
)
from lfgibbs_ray.auto.plan import generation_sample
from lfgibbs_ray.auto.search import Chosen, Design, global_choice, localised, reduced
from lfgibbs_ray.conditionals.boosted import balanced
from lfgibbs_ray.conditionals.protocol import Family
from lfgibbs_ray.errors import Error
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.schema import Schema
from lfgibbs_ray.sampling.calibration import calibration, held_out, pick_members
from lfgibbs_ray.sampling.context import Context, envelope
from lfgibbs_ray.sampling.neighbours import squared_distances
from lfgibbs_ray.sampling.protocols import Fitted
from lfgibbs_ray.sampling.scales import Scale, narrowed
from lfgibbs_ray.sampling.table import Table

_HELD_OUT_SHARE, _MOST_HELD_OUT = 0.15, 30_000
_MOST_MEMBER_ROWS, _MOST_CELLS = 150_000, 40_000_000
_SHARES = (0.3, 0.1, 0.03, 0.01)
_FEWEST_SIMULATIONS, _FEWEST_LOCAL_SIMULATIONS, _FEWEST_LOCAL_ROWS = 50, 250, 900
_ASSESSED_SIMULATIONS, _ASSESSED_ROWS = 400, 4000
_MOST_CLASSES, _MOST_WATCHED = 24, 12


class ColumnLearner:
    """`given` are the columns that it is conditioned on, and `known` the parameters given whole."""

    per_dataset = False

    def __init__(
        self,
        graph: Graph,
        schema: Schema,
        column: Column,
        given: Sequence[Column],
        known: Sequence[str],
        plan: Json,
    ) -> None:
        self.graph, self.schema, self.column, self.given, self.known, self.plan = (
            graph,
            schema,
            column,
            given,
            known,
            plan,
        )
        self.name = column_label(graph, schema, column)
        self.prior = graph.priors[column[0]]
        self.plate = self.prior.plate
        self.members = self.plate.size if self.plate else 1
        self.index = column_index(graph, column)
        self.family: Family = Chosen()
        self._expressions: list[Expression] | None = None

    def _scale(self, kind: str, evaluator: Evaluator, limits: Json | None) -> Scale:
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
        own = limits and {side: ends[self.column[1]] for side, ends in limits.items()}
        low, high = narrowed(low, high, own, ())
        return Scale(
            kind, low, high, self.prior.integer, evaluator.prior(self.column) if kind == "prior" else None
        )

    def _kinds(self, table: Table, sample: Arrays) -> list[str]:
        if self.prior.integer:
            seen = table.map(lambda values: {"y": np.unique(values[self.prior.name][self.index])})["y"]
            if len(np.unique(seen)) <= _MOST_CLASSES:
                return ["classes"]
        scale = self._scale("identity", Evaluator(self.graph, sample), None)
        kinds = ["identity"] + (
            ["support"] if np.isfinite(scale.low).any() or np.isfinite(scale.high).any() else []
        )
        merely_rescaled = self.prior.family == "norm" and not (self.prior.parents or self.prior.covariates)
        parents_known = all(parent in self.known for parent in self.prior.parents)
        return kinds + (["prior"] if parents_known and not (self.prior.joint or merely_rescaled) else [])

    def _rows(
        self,
        table: Table,
        expressions: list[Expression],
        kinds: list[str],
        limits: Any,
        each: int,
        rng: Rng,
        values: Arrays,
    ) -> Arrays:
        parts = []
        for chunk in in_chunks(self.graph, values):
            evaluator = Evaluator(self.graph, chunk)
            index, shape = (
                pick_members(rng, evaluator.rows, self.members, each),
                (evaluator.rows, self.members),
            )
            part = {"x": evaluate(evaluator, expressions, self.members, index)}
            for kind in kinds:
                scale = self._scale(kind, evaluator, limits).select(index, shape)
                pieces = (*scale.forward(chunk[self.prior.name][self.index][index], rng), *scale.bounds())
                part[kind] = np.stack(np.broadcast_arrays(*pieces), axis=-1)
            log_weights = table.proposal.log_weights(chunk, [self.prior.name], self.known, self.plate)
            parts.append(part | {"log_weights": np.broadcast_to(log_weights, shape)[index]})
        return join_rows(parts)

    def _design(
        self,
        table: Table,
        rows: Array,
        expressions: list[Expression],
        kinds: list[str],
        limits: Any,
        most: int,
        rng: Rng,
    ) -> Design:
        each = min(self.members, -(-most // len(rows)))
        parts = table.map(partial(self._rows, table, expressions, kinds, limits, each, rng), rows)
        parts = {name: part.reshape(-1, *part.shape[2:]) for name, part in parts.items()}
        weights = np.exp(parts["log_weights"] - parts["log_weights"].max())
        if len(table.proposal.boxes) > 1:
            weights = balanced(parts["x"], weights, rng)
        unseen = np.repeat(held_out(table.rows, _HELD_OUT_SHARE, _MOST_HELD_OUT)[rows], each)
        return Design(parts["x"], {kind: parts[kind] for kind in kinds}, np.maximum(weights, 1e-300), unseen)

    def _by_distance(self, table: Table, observed: Arrays) -> Array:
        location = list(from_json(self.plan["location"]))
        distances = squared_distances(
            table,
            lambda values: per_simulation(self.graph, values, location),
            observed,
            scale=self.plan["rescale"],
        )
        # Discrete summaries tie, and later rounds must not lose every tie.
        return np.lexsort((np.random.default_rng(0).random(table.rows), distances))

    def fit(self, table: Table, observed: Arrays, rng: Rng) -> Fitted:
        if table.rows < _FEWEST_SIMULATIONS:
            raise Error(
                f"Only {table.rows} simulations succeeded. Automatic conditionals need at least "
                f"{_FEWEST_SIMULATIONS}."
            )
        sample, limits = generation_sample(self.graph, table), table.limits(self.prior.name, bool(self.plate))
        expressions, offered = Candidates(self.graph, self.schema, sample, self.given).everything(
            self.column, self.plate
        )
        expressions = expressions or [("sum", 0.0)]
        most = min(table.rows, _MOST_CELLS // len(expressions))
        rows = np.linspace(0, table.rows - 1, most).astype(int)
        design = self._design(
            table, rows, expressions, self._kinds(table, sample), limits, _MOST_MEMBER_ROWS, rng
        )
        best = global_choice(design, offered, rng)
        features, kinds = [expressions[i] for i in best.features], [best.scale]
        x, labels = design.x[:, best.features], [readable(self.graph, self.schema, f) for f in features]
        passed_over = [expressions[i] for i in offered[0] if expressions[i] not in features]
        if fewer := reduced(best, design, rng):
            best, combinations = fewer
            passed_over, x = features + passed_over, x @ combinations
            features = [
                ("sum", 0.0, *zip(weights.tolist(), features, strict=True)) for weights in combinations.T
            ]
        designs = {1.0: replace(design, x=x)}
        order = self._by_distance(table, observed)

        def design_of(share: float) -> Design:
            near = np.sort(order[: int(share * table.rows)])
            designs[share] = self._design(table, near, features, kinds, limits, _MOST_MEMBER_ROWS, rng)
            return designs[share]

        least = max(_FEWEST_LOCAL_SIMULATIONS, _FEWEST_LOCAL_ROWS / self.members)
        shares = [share for share in _SHARES if share * table.rows >= least and self.plan["location"]]
        best = localised(best.on_its_features(), shares, design_of, rng)
        design = designs[best.share]
        notes = {
            "family": best.family_name + (f" of {len(features)} combinations" if fewer else ""),
            "transform": best.scale,
            "features": labels,
            "expressions": features,
            "passed_over": passed_over[:_MOST_WATCHED],
            "share": best.share,
            "localised": best.share < 1,
            "rows": int((~design.unseen).sum()),
            "effective_rows": effective_rows(design.weights[~design.unseen]),
            "columns": len(features),
            "limits": limits,
            "envelope": envelope(design.x, design.targets[best.scale][:, :1]),
        }
        return Fitted(best.fit, notes)

    def assess(self, fitted: Fitted, table: Table, observed: Arrays, rng: Rng) -> Json:
        notes, order = fitted.notes, self._by_distance(table, observed)
        order = order[: int(notes["share"] * table.rows)]
        unseen = order[held_out(table.rows, _HELD_OUT_SHARE, _MOST_HELD_OUT)[order]]
        rows = np.sort(unseen[: max(_ASSESSED_SIMULATIONS, table.rows // 100)])
        features, kind = list(from_json(notes["expressions"])), notes["transform"]
        # The errors are also searched for any trace of the features that were passed over.
        watched = [*features, *from_json(notes["passed_over"])]
        design = self._design(table, rows, watched, [kind], notes["limits"], _ASSESSED_ROWS, rng)
        z, _, low, high = np.split(design.targets[kind], 4, axis=1)
        pit = self.family.predict(fitted.arrays, design.x[:, : len(features)]).pit(z, rng, low, high)
        return calibration(pit, design.x, design.weights, len(z) // len(rows))

    def draw(self, rng: Rng, values: Arrays, context: Context) -> Array:
        """The parameter's whole array, with this column drawn anew."""
        notes, evaluator = context.notes(self.name), Evaluator(self.graph, values)
        if self._expressions is None:
            self._expressions = list(from_json(notes["expressions"]))
        x, scale = (
            evaluate(evaluator, self._expressions, self.members),
            self._scale(notes["transform"], evaluator, notes["limits"]),
        )
        low, high = (
            end if end.ndim == 0 else np.broadcast_to(end, x.shape[:2]).reshape(-1, 1)
            for end in scale.bounds()
        )
        z = context.draw(self.name, rng, x.reshape(-1, x.shape[-1]), low, high)
        value = values[self.prior.name].copy()
        value[self.index] = scale.inverse(z.reshape(x.shape[:2]))
        if self.prior.family == "dirichlet":
            value[..., -1] = np.maximum(1 - value[..., :-1].sum(axis=-1), 1e-300)
        return value
