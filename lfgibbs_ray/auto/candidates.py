"""Candidate features for a parameter, generated from what it is conditioned on."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays
from lfgibbs_ray.auto.expressions import Column, Evaluator, Expression, columns_of, evaluate
from lfgibbs_ray.auto.selection import distinct, select
from lfgibbs_ray.conditionals.base_line import fit_base_line
from lfgibbs_ray.conditionals.scaling import robust_scaling
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.plate import Plate
from lfgibbs_ray.model.schema import Schema

_MOST_POOLED = 400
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


def _first_name(expression: Expression) -> str:
    """The variable that a rescaled value, or a residual, is of."""
    if expression[0] == "value":
        return expression[1]
    return _first_name(expression[2][1] if expression[0] == "sum" else expression[1])


class Candidates:
    """Judges each variable's range and skew on `sample`, a few simulations."""

    def __init__(self, graph: Graph, schema: Schema, sample: Arrays, given: Sequence[Column]) -> None:
        self.graph, self.evaluator = graph, Evaluator(graph, sample)
        self.parameters = list(given)
        self.summaries = [column for name in schema.summaries for column in columns_of(graph, schema, name)]
        self.covariates = [
            column
            for plate in graph.plates.values()
            for name in plate.covariates
            for column in columns_of(graph, schema, name)
        ]

    def _within(self, columns: Sequence[Column], plate: Plate | None) -> list[Expression]:
        return [("value", *column) for column in columns if self.graph.plate_of.get(column[0]) is plate]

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
        """A logarithm, or the like of one where there are zeros."""
        values = self._sampled(expression)
        if values.min() < 0 or values.max() <= 0:
            return None
        # A count that was never zero in the sample may yet be. Covariates are all there.
        known = expression[0] == "value" and expression[1] in self.graph.covariates
        if values.min() > 0 and (known or (values != np.rint(values)).any()):
            return ("log", expression)
        return ("asinh", expression, 0.0, float(np.quantile(values[values > 0], 0.05)))

    def natural(self, expression: Expression) -> Expression:
        """The value itself, unless its logarithm is clearly less skewed."""
        compressed = self.compressed(expression)
        if compressed and _skewness(self._sampled(expression)) > _skewness(self._sampled(compressed)) + 0.1:
            return compressed
        return expression

    def plain(self, plate: Plate | None) -> list[Expression]:
        """Each value at the target's own level, on its natural scale."""
        levels = [None, plate] if plate else [None]
        values = [
            e
            for level in levels
            for e in self._within([*self.parameters, *self.summaries, *self.covariates], level)
        ]
        return self._distinct([self.natural(value) for value in values], plate)

    def everything(
        self, target: Column | None, plate: Plate | None
    ) -> tuple[list[Expression], list[list[int]]]:
        """All candidates, and sets of them to try whole: the basic ones, and those relative to the prior."""
        plain = self.plain(plate)
        relative = [] if target is None else self._relative_to_prior(target, plate)
        raw = [e if e[0] == "value" else e[1] for e in plain]
        others = raw + [compressed for e in raw if (compressed := self.compressed(e))]
        for other in self.graph.plates.values():
            if other is not plate:
                others += self._pooled(other)
        # A small difference between two wide-ranging values is hard for a network to find.
        residuals = [] if target is None or plate else self._residuals(None)
        expressions = list(dict.fromkeys(relative + plain + residuals + others))
        sets = [self._distinct(relative + plain + residuals, plate)[:_MOST_BASIC]]
        if target is not None and len(relative) > 2:
            # Free of where the prior lies, and so still valid where its parents were hardly simulated.
            absorbed = {
                *self.graph.priors[target[0]].parents,
                *(_first_name(ratio) for ratio in relative[2:]),
            }
            sets.append([*relative[1:], *(e for e in plain if _first_name(e) not in absorbed)][:_MOST_BASIC])
        return expressions, [[expressions.index(e) for e in own] for own in sets]

    def _residuals(self, plate: Plate | None, target: Expression | None = None) -> list[Expression]:
        """Each summary less its linear prediction from the parameters: differences that need no units."""
        parameters = self._within(self.parameters, None) + (
            self._within(self.parameters, plate) if plate else []
        )
        terms = [self.natural(e) for e in parameters] + ([target] if target else [])
        covariates = self._within(self.covariates, plate) if plate else []
        terms += covariates + [("product", a, b) for a in terms for b in covariates][:_MOST_POOLED]
        if not terms:
            return []
        members = plate.size if plate else 1
        x = evaluate(self.evaluator, terms, members).reshape(-1, len(terms))
        residuals = []
        for summary in map(self.natural, self._within(self.summaries, plate)[:_MOST_RESIDUALS]):
            y = evaluate(self.evaluator, [summary], members).reshape(-1, 1)
            if not np.isfinite(robust_scaling(y)[1]).all():
                continue
            if chosen := select(x, y[:, 0], np.ones(len(y)), 10, least_gain=0.02)[0]:
                line = fit_base_line(x[:, chosen], y, np.ones(len(y)))
                slopes = line["line"][1:, 0] / line["spread"][0]
                constant = float(line["centre"][0] @ slopes - line["line"][0, 0])
                residuals.append(
                    (
                        "sum",
                        constant,
                        (1.0, summary),
                        *((-float(b), terms[i]) for b, i in zip(slopes, chosen, strict=True)),
                    )
                )
        return residuals

    def _relative_to_prior(self, target: Column, plate: Plate | None) -> list[Expression]:
        """The conditional prior's place and width, and each summary's surprise in units of that width."""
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
        surprises = [(_replaced(r, natural, middle), r) for r in self._residuals(plate, natural)]
        return [middle, ("log", width), *(("ratio", moved, width) for moved, r in surprises if moved != r)]

    def _pooled(self, plate: Plate) -> list[Expression]:
        """Means over the plate of simple functions of a member, and of their products."""
        summaries, parameters = self._within(self.summaries, plate), self._within(self.parameters, plate)
        values = self._distinct(summaries + parameters, plate)
        covariates = self._distinct(self._within(self.covariates, plate), plate)
        residuals, bases = self._residuals(plate), list(values)
        for value in values:
            if compressed := self.compressed(value):
                bases += [compressed, ("inverse", value)] if compressed[0] == "log" else [compressed]
            elif value in parameters and np.abs(self._sampled(value)).mean() < 10:
                bases.append(("exp", value))
        singles = residuals + bases + [("product", r, r) for r in residuals]
        products = [("product", base, base) for base in bases]
        products += [("product", single, covariate) for covariate in covariates for single in singles]
        products += [("product", a, b) for a, b in itertools.combinations(residuals + bases, 2)]
        return [self._tamed(("mean", term)) for term in (singles + products)[:_MOST_POOLED]]

    def _tamed(self, expression: Expression) -> Expression:
        values = self._sampled(expression)
        natural = self.natural(expression)
        if natural != expression:
            return natural
        (centre,), (spread,) = robust_scaling(values[:, None])
        heavy = np.abs(values - centre).max() > 30 * spread
        return ("asinh", expression, float(centre), float(3 * spread)) if heavy else expression
