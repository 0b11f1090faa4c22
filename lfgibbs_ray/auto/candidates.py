"""An automatic regression needs features.

This module generates them from what the target is conditioned on.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Json
from lfgibbs_ray.auto.expressions import Column, Evaluator, Expression, columns_of, evaluate, linear_sum
from lfgibbs_ray.auto.notation import from_json
from lfgibbs_ray.auto.selection import distinct, robust_line, select
from lfgibbs_ray.conditionals.scaling import robust_scaling
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.plate import Plate
from lfgibbs_ray.model.schema import Schema

_MOST_POOLED, _MOST_POOLED_IN_FULL = 400, 200
_MOST_RESIDUALS = 12
_MOST_BASIC = 64


def _skewness(values: Array) -> float:
    low, middle, high = np.quantile(values, [0.02, 0.5, 0.98])
    return abs(low + high - 2 * middle) / (high - low) if high > low else 1.0


def _replaced(expression: Any, old: Expression, new: Expression) -> Any:
    if expression == old:
        return new
    return (
        tuple(_replaced(part, old, new) for part in expression)
        if isinstance(expression, tuple)
        else expression
    )


def _subject(expression: Expression) -> Expression:
    """Return the value or statistic from which a rescaled expression, or a residual, was made."""
    if expression[0] in ("log", "asinh", "ratio"):
        return _subject(expression[1])
    return _subject(expression[2][1]) if expression[0] == "sum" else expression


@dataclass(frozen=True)
class Offer:
    """An offer holds candidate features, and sets of their indices that are to be tried whole.

    There is a `basic` set for each view. A `relative` set measures the summaries against the prior.
    """

    expressions: list[Expression]
    basic: list[list[int]]
    relative: list[list[int]]


class Candidates:
    """This generates features, judging each variable's range and skew on a small `sample` of simulations.

    A vector that has `statistics` enters through one view of them at a time: brief, full or raw.
    """

    def __init__(
        self, graph: Graph, schema: Schema, sample: Arrays, statistics: Json, given: Sequence[Column]
    ) -> None:
        self.graph, self.schema, self.statistics = graph, schema, statistics
        self.evaluator = Evaluator(graph, sample)
        self.given = given

    def _parameters(self, plate: Plate | None) -> list[Expression]:
        return [("value", *column) for column in self.given if self.graph.plate_of.get(column[0]) is plate]

    def _viewed(self, name: str, view: str) -> list[Expression]:
        if name in self.statistics:
            return list(from_json(self.statistics[name][view], self.statistics[name].get("shared", ())))
        return [("value", *column) for column in columns_of(self.graph, self.schema, name)]

    def _summaries(self, plate: Plate | None, view: str) -> list[Expression]:
        names = [name for name in self.schema.summaries if self.graph.plate_of.get(name) is plate]
        return [expression for name in names for expression in self._viewed(name, view)]

    def _covariates(self, plate: Plate | None, view: str) -> list[Expression]:
        return [e for name in (plate.covariates if plate else ()) for e in self._viewed(name, view)]

    def _sampled(self, expression: Expression) -> Array:
        with np.errstate(all="ignore"):
            return np.nan_to_num(self.evaluator(expression)).ravel()

    def _distinct(self, expressions: list[Expression], plate: Plate | None) -> list[Expression]:
        expressions = list(dict.fromkeys(expressions))
        if not expressions:
            return []
        x = evaluate(self.evaluator, expressions, plate.size if plate else 1)
        return [expressions[i] for i in distinct(x.swapaxes(0, 1).reshape(-1, len(expressions)))]

    def compressed(self, expression: Expression) -> Expression | None:
        """Return the expression's logarithm, its asinh if it may be zero, or None if neither suits."""
        values = self._sampled(expression)
        if values.min() < 0 or values.max() <= 0:
            return None
        # A count that was never zero in the sample may be zero later. Covariates are known in full.
        known = expression[0] == "value" and expression[1] in self.graph.covariates
        if values.min() > 0 and (known or (values != np.rint(values)).any()):
            return ("log", expression)
        return ("asinh", expression, 0.0, float(np.quantile(values[values > 0], 0.05)))

    def natural(self, expression: Expression) -> Expression:
        """Return the expression itself, unless its logarithm is clearly less skewed."""
        compressed = self.compressed(expression)
        if compressed and _skewness(self._sampled(expression)) > _skewness(self._sampled(compressed)) + 0.1:
            return compressed
        return expression

    def _values(self, plate: Plate | None, view: str) -> list[Expression]:
        """List the parameters, summaries and covariates outside the plates, and those of `plate`."""
        return [
            value
            for level in ([None, plate] if plate else [None])
            for value in (
                *self._parameters(level),
                *self._summaries(level, view),
                *self._covariates(level, view),
            )
        ]

    def _plain(self, plate: Plate | None, view: str) -> list[Expression]:
        return self._distinct([self.natural(value) for value in self._values(plate, view)], plate)

    @property
    def _lossless_view(self) -> str:
        return "brief" if all(views["replicates"] for views in self.statistics.values()) else "raw"

    def coordinates(self) -> list[Expression]:
        """Return the features that locate a simulation, for measuring its distance from the data."""
        return self._plain(None, self._lossless_view)

    def of_a_member(self, plate: Plate) -> list[Expression]:
        features = (
            self._plain(plate, "brief")
            + self._residuals(plate, "brief")
            + self._plain(plate, self._lossless_view)
        )
        covariates = self._covariates(plate, "raw")
        return self._distinct(features + covariates * (len(covariates) <= _MOST_RESIDUALS), plate)[
            :_MOST_BASIC
        ]

    def of_a_simulation(self) -> list[Expression]:
        """Return every candidate outside the plates, for no target in particular."""
        return self.offer(None, None).expressions

    def offer(self, target: Column | None, plate: Plate | None) -> Offer:
        views = [
            "brief",
            *(
                view
                for view in ("full", "raw")
                if any(s[view] != s["brief"] for s in self.statistics.values())
            ),
        ]
        relative = [] if target is None else self._relative_to_prior(target, plate)
        expressions, basic = [], []
        for view in views:
            # A small difference between two wide-ranging values is hard for a network to find.
            residuals = [] if target is None or plate else self._residuals(None, view)
            feature_set = relative + self._plain(plate, view) + residuals
            basic.append(self._distinct(feature_set, plate)[:_MOST_BASIC])
            raw = self._distinct(self._values(plate, view), plate)
            expressions += feature_set + raw + [compressed for e in raw if (compressed := self.compressed(e))]
        for other in self.graph.plates.values():
            for view in views:
                most = _MOST_POOLED if view == "brief" else _MOST_POOLED_IN_FULL
                expressions += [] if other is plate else self._pooled(other, view, most)
        expressions, free = list(dict.fromkeys(expressions)), []
        if target is not None and len(relative) > 2:
            # This set does not depend on where the prior lies, so it holds where the prior's parents were
            # hardly simulated.
            parents = self.graph.priors[target[0]].parents
            absorbed = {*map(_subject, relative[2:]), *(("value", *c) for c in self.given if c[0] in parents)}
            rest = [e for e in self._plain(plate, "brief") if _subject(e) not in absorbed]
            free.append([*relative[1:], *rest][:_MOST_BASIC])
        return Offer(
            expressions,
            *(
                [[expressions.index(e) for e in feature_set] for feature_set in sets]
                for sets in (basic, free)
            ),
        )

    def _residuals(
        self, plate: Plate | None, view: str, target: Expression | None = None
    ) -> list[Expression]:
        """Return each summary less its linear prediction from the parameters and covariates."""
        parameters = self._parameters(None) + (self._parameters(plate) if plate else [])
        terms = [self.natural(e) for e in parameters] + ([target] if target else [])
        covariates = self._covariates(plate, view)
        logs = [compressed for e in covariates if (compressed := self.compressed(e))]
        terms += covariates + logs + [("product", a, b) for a in terms for b in covariates][:_MOST_POOLED]
        if not terms:
            return []
        members = plate.size if plate else 1
        x = evaluate(self.evaluator, terms, members).reshape(-1, len(terms))
        residuals = []
        for summary in map(self.natural, self._summaries(plate, view)[:_MOST_RESIDUALS]):
            y = evaluate(self.evaluator, [summary], members).reshape(-1, 1)
            if not np.isfinite(robust_scaling(y)[1]).all():
                continue
            if chosen := select(x, y[:, 0], np.ones(len(y)), 10, least_gain=0.02)[0]:
                constant, slopes, _ = robust_line(x[:, chosen], y[:, 0])
                residuals.append(linear_sum(-constant, [1, *-slopes], [summary, *(terms[i] for i in chosen)]))
        return residuals

    def _relative_to_prior(self, target: Column, plate: Plate | None) -> list[Expression]:
        """Return the conditional prior's median and width, and the summaries' residuals in such widths."""
        prior = self.graph.priors[target[0]]
        if prior.joint or not (prior.parents or prior.covariates):
            return []
        value = ("value", *target)
        natural = self.natural(value)
        low, middle, high = (
            _replaced(natural, value, ("prior_quantile", *target, score)) for score in (-1.0, 0.0, 1.0)
        )
        width = ("sum", 0.0, (0.5, high), (-0.5, low))
        if prior.integer:
            return [middle, width]
        surprises = [(_replaced(r, natural, middle), r) for r in self._residuals(plate, "brief", natural)]
        return [middle, ("log", width), *(("ratio", moved, width) for moved, r in surprises if moved != r)]

    def _pooled(self, plate: Plate, view: str, most: int) -> list[Expression]:
        """Return means over the plate of simple functions of a member, and of their products."""
        summaries, parameters = self._summaries(plate, view), self._parameters(plate)
        values = self._distinct(summaries + parameters, plate)
        covariates = self._distinct(self._covariates(plate, view), plate)
        residuals, bases = self._residuals(plate, view), list(values)
        for value in values:
            if compressed := self.compressed(value):
                bases += [compressed, ("inverse", value)] if compressed[0] == "log" else [compressed]
            elif value in parameters and np.abs(self._sampled(value)).mean() < 10:
                bases.append(("exp", value))
        singles = residuals + bases + [("product", r, r) for r in residuals]
        products = [("product", base, base) for base in bases]
        products += [("product", single, covariate) for covariate in covariates for single in singles]
        products += [("product", a, b) for a, b in itertools.combinations(residuals + bases, 2)]
        return [self._tamed(("mean", term)) for term in (singles + products)[:most]]

    def _tamed(self, expression: Expression) -> Expression:
        values = self._sampled(expression)
        natural = self.natural(expression)
        if natural != expression:
            return natural
        (centre,), (spread,) = robust_scaling(values[:, None])
        heavy = np.abs(values - centre).max() > 30 * spread
        return ("asinh", expression, float(centre), float(3 * spread)) if heavy else expression
