"""This module learns the automatic conditional of one column, and draws from it.

A column is one element of a parameter. In a plate, all members share the column's conditional. The fit
generates features, chooses a model by held-out log score, and then refits on simulations nearer to the data
for as long as that scores better.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from lfgibbs_ray.arrays import Array, Arrays, Rng, effective_rows, prefixed, under
from lfgibbs_ray.auto.candidates import Candidates
from lfgibbs_ray.auto.design import ColumnRows, unseen_simulations
from lfgibbs_ray.auto.expressions import Column, Evaluator, Expression, column_label, evaluate, linear_sum
from lfgibbs_ray.auto.notation import from_json, readable, to_json
from lfgibbs_ray.auto.plan import generation_sample, placing
from lfgibbs_ray.auto.pooling import learned_pooling
from lfgibbs_ray.auto.search import (
    Chosen,
    Design,
    global_choice,
    localised,
    on_half,
    polished,
    reduced,
    without_strays,
)
from lfgibbs_ray.conditionals.calibration import calibration, close_range
from lfgibbs_ray.conditionals.conditional import Conditional
from lfgibbs_ray.errors import Error
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.schema import Schema
from lfgibbs_ray.notes import Calibration, FitNotes, Plan
from lfgibbs_ray.simulation.failures import failure_region
from lfgibbs_ray.simulation.neighbours import coordinates, squared_distances
from lfgibbs_ray.simulation.stored import Simulations
from lfgibbs_ray.updates.context import Context, envelope
from lfgibbs_ray.updates.protocols import Fitted, Learner

_MOST_MEMBER_ROWS, _MOST_CELLS = 150_000, 40_000_000
_POLISHED_SIMULATIONS, _MOST_POLISHED = 3000, 3_000_000
_SHARES = (0.3, 0.1, 0.03, 0.01)
_FEWEST_SIMULATIONS, _FEWEST_LOCAL_SIMULATIONS, _FEWEST_LOCAL_ROWS = 50, 250, 900
_ASSESSED_SIMULATIONS, _ASSESSED_ROWS, _NEIGHBOURS = 400, 4000, 256
_MOST_WATCHED = 12


def _features(notes: FitNotes, *, passed_over: bool = False) -> list[Expression]:
    return list(from_json(notes.expressions + notes.passed_over * passed_over, notes.shared))


class ColumnLearner(Learner):
    """The column is conditioned on the `given` columns. `known` names the parameters that are given whole."""

    per_dataset = False

    def __init__(
        self,
        graph: Graph,
        schema: Schema,
        column: Column,
        given: Sequence[Column],
        known: Sequence[str],
        plan: Plan,
    ) -> None:
        self.graph, self.schema, self.plan = graph, schema, plan
        self.column, self.given = column, given
        self.name = column_label(graph, schema, column)
        self.prior = graph.priors[column[0]]
        self.plate = self.prior.plate
        self.rows = ColumnRows(graph, column, known)
        self.family = Chosen()
        self._expressions: list[Expression] | None = None

    def _by_distance(self, simulations: Simulations, observed: Arrays) -> Array:
        distances = np.zeros(simulations.rows)
        if place := placing(self.graph, self.plan):
            distances = squared_distances(simulations, place.locate, observed, scale=place.scale)
        # Discrete summaries tie, and later rounds must not lose every tie.
        return np.lexsort((np.random.default_rng(0).random(simulations.rows), distances))

    def _still_unknown(self) -> list[Column]:
        """Return this column and the later ones of its block, or nothing if the column is in a plate."""
        blocks = [block for block in from_json(self.plan.outer) if self.column in block]
        return [column for block in blocks for column in block[block.index(self.column) :]]

    def server(self, fits: list[Arrays]) -> Conditional:
        whole_fits = [
            {name: array for name, array in fit.items() if not name.startswith("half/")} for fit in fits
        ]
        return Conditional.of(self.family, whole_fits)

    def scalars(self) -> dict[str, slice]:
        return {
            self.prior.name: slice(
                self.column[1], None, self.schema[self.prior.name].size // self.rows.members
            )
        }

    def fit(self, simulations: Simulations, observed: Arrays, rng: Rng) -> Fitted:
        if simulations.rows < _FEWEST_SIMULATIONS:
            raise Error(
                f"Only {simulations.rows} simulations succeeded. Automatic conditionals need at least "
                f"{_FEWEST_SIMULATIONS}."
            )
        sample = generation_sample(self.graph, simulations)
        limits = simulations.limits(self.prior.name, bool(self.plate))
        candidates = Candidates(self.graph, self.schema, sample, self.plan.statistics, self.given)
        offer = candidates.offer(self.column, self.plate)
        expressions = offer.expressions or [("sum", 0.0)]
        learned = learned_pooling(simulations, candidates, self._still_unknown(), expressions, rng)
        expressions += learned
        most = min(simulations.rows, _MOST_CELLS // len(expressions))
        rows = np.linspace(0, simulations.rows - 1, most).astype(int)
        design = self.rows.design(
            simulations,
            rows,
            expressions,
            self.rows.kinds(simulations, sample),
            limits,
            _MOST_MEMBER_ROWS,
            rng,
        )
        best = global_choice(replace(design, learned=len(learned)), offer.basic, offer.relative, rng)
        features, kinds = [expressions[i] for i in best.features], [best.scale]
        x, labels = design.x[:, best.features], [readable(self.graph, self.schema, f) for f in features]
        passed_over = [expressions[i] for i in offer.basic[0] if expressions[i] not in features]
        if fewer := reduced(best, design, rng):
            best, combinations = fewer
            passed_over, x = features + passed_over, x @ combinations
            features = [linear_sum(0, weights, features) for weights in combinations.T]
        designs = {1.0: replace(design, x=x)}
        order = self._by_distance(simulations, observed)

        def design_of(share: float, most: int = _MOST_MEMBER_ROWS) -> Design:
            near = np.sort(order[: int(share * simulations.rows)])
            designs[share] = self.rows.design(simulations, near, features, kinds, limits, most, rng)
            return designs[share]

        least = max(_FEWEST_LOCAL_SIMULATIONS, _FEWEST_LOCAL_ROWS / self.rows.members)
        shares = [share for share in _SHARES if share * simulations.rows >= least and self.plan.location]
        best = localised(best.on_its_features(), shares, design_of, rng)
        # An error that all members share adds up in whatever lies outside the plate. Over the whole prior
        # such errors cancel, so only simulations near the data can show them.
        share = max(_POLISHED_SIMULATIONS / simulations.rows, _SHARES[-1]) if self.plan.location else 1.0
        share = min(share, best.share)
        wanted = min(
            _POLISHED_SIMULATIONS * self.rows.members, _MOST_POLISHED, _MOST_CELLS // (2 * len(features))
        )
        if min(wanted, share * simulations.rows * self.rows.members) > 2 * _MOST_MEMBER_ROWS and self.plate:
            best = polished(best, design_of(share, wanted), share, rng)
        design = designs[best.share]
        best = without_strays(best, len(design.x))
        stored, shared = to_json([*features, *passed_over[:_MOST_WATCHED]])
        notes = FitNotes(
            family=best.family_name + (f" of {len(features)} combinations" if fewer else ""),
            transform=best.scale,
            features=labels,
            expressions=stored[: len(features)],
            passed_over=stored[len(features) :],
            shared=shared,
            share=best.share,
            localised=best.share < 1,
            rows=int((~design.unseen).sum()),
            effective_rows=effective_rows(design.weights[~design.unseen]),
            columns=len(features),
            limits=limits,
            failures=failure_region(self.graph, simulations),
            envelope=envelope(design.x, design.targets[best.scale][:, :1]),
        )
        return Fitted(best.fit | prefixed("half", on_half(best, designs[1.0], design, rng)), notes)

    def disagreement(self, read: Callable[[], tuple[Arrays, FitNotes]], values: Arrays) -> Array | None:
        arrays, notes = read()
        if not (half := under("half", arrays)):
            return None
        evaluator = Evaluator(self.graph, values)
        x = evaluate(evaluator, _features(notes), self.rows.members)
        scale = self.rows.scale(notes.transform, evaluator, notes.limits)
        z = scale.forward(values[self.prior.name][self.rows.index], np.random.default_rng(0))[0]
        z, low, high = (np.broadcast_to(array, x.shape[:2]).reshape(-1, 1) for array in (z, *scale.bounds()))
        laws = (self.family.predict(fit, x.reshape(len(z), -1)) for fit in (half, arrays))
        with np.errstate(all="ignore"):
            pits = np.nan_to_num([law.pit(z, np.random.default_rng(0), low, high) for law in laws], nan=0.5)
        return np.subtract(*special.ndtri(np.clip(pits, 1e-4, 1 - 1e-4))).reshape(x.shape[:2])

    def assess(self, fitted: Fitted, simulations: Simulations, observed: Arrays, rng: Rng) -> Calibration:
        notes, order = fitted.notes, self._by_distance(simulations, observed)
        order = order[: int((notes.share or 1) * simulations.rows)]
        unseen = order[unseen_simulations(simulations)[order]]
        rows = np.sort(unseen[: max(_ASSESSED_SIMULATIONS, simulations.rows // 100)])
        design, pit = self._predicted(fitted, simulations, rows, _ASSESSED_ROWS, rng)
        found = calibration(pit, design.x, design.weights, len(pit) // len(rows))
        return found | self._close_range(fitted, simulations, observed, rng)

    def _predicted(
        self, fitted: Fitted, simulations: Simulations, rows: Array, most: int, rng: Rng
    ) -> tuple[Design, Array]:
        """Return the design of these simulations, and each row's probability integral transform."""
        notes, kind = fitted.notes, fitted.notes.transform
        # The errors are also searched for any trace of the features that were passed over.
        watched = _features(notes, passed_over=True)
        design = self.rows.design(simulations, rows, watched, [kind], notes.limits, most, rng)
        z, _, low, high = np.split(design.targets[kind], 4, axis=1)
        law = self.family.predict(fitted.arrays, design.x[:, : len(notes.expressions)])
        return design, law.pit(z, rng, low, high)

    def _close_range(
        self, fitted: Fitted, simulations: Simulations, observed: Arrays, rng: Rng
    ) -> Calibration:
        """Check calibration on the simulations nearest to each data set.

        In a sparse corner too few rows are held out, so training rows count too, though they flatter the fit.
        """
        if not (place := placing(self.graph, self.plan)):
            return {}
        where, at = coordinates(simulations, place.locate, observed, scale=place.scale)
        nearest = KDTree(np.minimum(where, 1e100)).query(at, min(_NEIGHBOURS, simulations.rows))[1]
        rows, position = np.unique(nearest, return_inverse=True)
        design, pit = self._predicted(fitted, simulations, rows, 4 * len(rows), rng)
        return close_range(*(part.reshape(len(rows), -1)[position] for part in (pit, design.weights)))

    def draw(self, rng: Rng, values: Arrays, context: Context) -> Array:
        """Return the parameter's whole array, with this column drawn anew."""
        notes, evaluator = context.notes(self.name), Evaluator(self.graph, values)
        if self._expressions is None:
            self._expressions = _features(notes)
        x = evaluate(evaluator, self._expressions, self.rows.members)
        scale = self.rows.scale(notes.transform, evaluator, notes.limits)
        low, high = (
            end if end.ndim == 0 else np.broadcast_to(end, x.shape[:2]).reshape(-1, 1)
            for end in scale.bounds()
        )
        z = context.draw(self.name, rng, x.reshape(-1, x.shape[-1]), low, high)
        value = values[self.prior.name].copy()
        value[self.rows.index] = scale.inverse(z.reshape(x.shape[:2]))
        if self.prior.family == "dirichlet":
            value[..., -1] = np.maximum(1 - value[..., :-1].sum(axis=-1), 1e-300)
        return value
