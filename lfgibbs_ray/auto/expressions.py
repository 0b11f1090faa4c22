"""Generated features must be stored and evaluated again, so they are written as small expressions.

An expression is a tuple of an operation and its arguments. It evaluates to (rows or 1, members or 1). A run
of a vector's elements has one more axis, which a statistic of the run removes.
"""

import json
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, member_cells, row_count, take_rows
from lfgibbs_ray.conditionals.convolution import convolved
from lfgibbs_ray.conditionals.neural_kernel import squashed
from lfgibbs_ray.learning.network import outputs_at
from lfgibbs_ray.model.distributions import Elementwise
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.schema import Schema

Expression: TypeAlias = tuple[Any, ...]
Column: TypeAlias = tuple[str, int]  # A column is a variable's name and a flat index into one member's value.
_TINY, _HUGE = 1e-150, 1e150
_WIDEST_INPUT = 4 * np.arcsinh(1e3 / 4)  # This is 1,000 spreads, after squashing.
_CELLS_AT_ONCE = 40_000  # A chunk's intermediate results then stay in the processor's cache.


def linear_sum(constant: float, weights: Iterable[float], terms: Sequence[Expression]) -> Expression:
    return ("sum", float(constant), *zip(map(float, weights), terms, strict=True))


def network_literal(arrays: Arrays) -> str:
    """Return the network as text, which JSON keeps whole and whose hash Python computes only once."""
    return json.dumps({name: [array.dtype.name, array.tolist()] for name, array in arrays.items()})


@lru_cache(maxsize=64)
def _network_arrays(literal: str) -> Arrays:
    return {name: np.array(values, dtype) for name, (dtype, values) in json.loads(literal).items()}


def member_shape(graph: Graph, schema: Schema, name: str) -> tuple[int, ...]:
    shape = graph.covariates[name].shape if name in graph.covariates else schema[name].shape
    return shape[name in graph.plate_of :]


def columns_of(graph: Graph, schema: Schema, name: str) -> list[Column]:
    return [(name, index) for index in range(int(np.prod(member_shape(graph, schema, name))))]


def column_label(graph: Graph, schema: Schema, column: Column) -> str:
    shape = member_shape(graph, schema, column[0])
    return f"{column[0]}[{', '.join(map(str, np.unravel_index(column[1], shape)))}]" if shape else column[0]


def column_index(graph: Graph, column: Column) -> tuple[Any, ...]:
    """Return the index that selects a column, as (rows, members or 1), from its parameter's array."""
    prior = graph.priors[column[0]]
    element = (
        np.unravel_index(column[1], prior.shape[bool(prior.plate) :])
        if prior.shape[bool(prior.plate) :]
        else ()
    )
    return (slice(None), slice(None) if prior.plate else None, *map(int, element))


class Evaluator:
    """This evaluates expressions at `values`, and computes each shared part only once."""

    def __init__(self, graph: Graph, values: Arrays) -> None:
        self.graph, self.values, self.rows = graph, values, row_count(values)
        self._results: dict[Expression, Array] = {}
        self._priors: dict[Column, Elementwise] = {}

    def __call__(self, expression: Expression) -> Array:
        if (result := self._results.get(expression)) is None:
            result = self._results[expression] = getattr(self, f"_{expression[0]}")(*expression[1:])
        return result

    def prior(self, column: Column) -> Elementwise:
        if column not in self._priors:
            given = self.graph.priors[column[0]].given(self.values, self.rows)
            assert isinstance(given, Elementwise)
            self._priors[column] = given.select(column_index(self.graph, column))
        return self._priors[column]

    def _value(self, name: str, index: int | slice) -> Array:
        value = self.graph.covariates[name][None] if name in self.graph.covariates else self.values[name]
        cells = member_cells(value, name in self.graph.plate_of)
        return np.clip(cells[..., index].astype(float, copy=False), -1e60, 1e60)

    def _log(self, inner: Expression) -> Array:
        return np.log(np.maximum(self(inner), _TINY))

    def _asinh(self, inner: Expression, centre: float, unit: float) -> Array:
        return np.arcsinh((self(inner) - centre) / unit)

    def _inverse(self, inner: Expression) -> Array:
        return 1 / np.maximum(self(inner), 1e-60)

    def _exp(self, inner: Expression) -> Array:
        return np.exp(np.clip(self(inner), -50, 50))

    def _product(self, left: Expression, right: Expression) -> Array:
        return self(left) * self(right)

    def _ratio(self, top: Expression, bottom: Expression) -> Array:
        return self(top) / np.maximum(self(bottom), _TINY)

    def _sum(self, constant: float, *terms: tuple[float, Expression]) -> Array:
        return sum((weight * self(term) for weight, term in terms), np.full((1, 1), constant))

    def _mean(self, inner: Expression) -> Array:
        if inner[0] == "product":  # Hundreds of products are tried, so only their means are kept.
            left, right = self(inner[1]), self(inner[2])
            if left.shape[1] == right.shape[1]:
                return np.vecdot(left, right)[:, None] / left.shape[1]
        return self(inner).mean(axis=1, keepdims=True)

    def _elements(self, name: str, start: int, stop: int, step: int) -> Array:
        return self._value(name, slice(start, stop, step))

    def _centred(self, run: Expression) -> Array:
        # A constant gives exactly zero here, though its mean may round.
        offsets = self(run) - self(run)[..., :1]
        return offsets - offsets.mean(axis=-1, keepdims=True)

    def _sorted(self, run: Expression) -> Array:
        return np.sort(self(run))

    def _covariance(self, left: Expression, right: Expression) -> Array:
        return np.vecdot(self(("centred", left)), self(("centred", right))) / self(left).shape[-1]

    def _average(self, run: Expression) -> Array:
        return self(run).mean(axis=-1)

    def _deviation(self, run: Expression) -> Array:
        return np.sqrt(self(("covariance", run, run)))

    def _correlation(self, left: Expression, right: Expression) -> Array:
        """Return the correlation on Fisher's z scale."""
        sizes = np.maximum(self(("deviation", left)) * self(("deviation", right)), _TINY)
        return np.arctanh(self(("covariance", left, right)) / sizes * (1 - 1e-12))

    def _design(self, *xs: Expression) -> Array:
        """Return the centred covariates, shaped (rows or 1, members, covariates, elements)."""
        return np.stack(np.broadcast_arrays(*(self(("centred", x)) for x in xs)), axis=-2)

    def _slopes(self, y: Expression, *xs: Expression) -> Array:
        design = self(("design", *xs))
        gram = design @ design.swapaxes(-1, -2)
        # The ridge gives a constant covariate no slope, and lets identical covariates share one.
        solver = np.linalg.solve(gram + (1e-10 * gram + _TINY) * np.eye(len(xs)), design)
        return np.vecdot(solver, self(("centred", y))[..., None, :])

    def _slope(self, y: Expression, index: int, *xs: Expression) -> Array:
        return self(("slopes", y, *xs))[..., index]

    def _scatter(self, y: Expression, *xs: Expression) -> Array:
        """Return the sd of the residuals from the least squares fit."""
        fitted = (self(("slopes", y, *xs))[..., None] * self(("design", *xs))).sum(axis=-2)
        return (self(("centred", y)) - fitted).std(axis=-1)

    def _quantile(self, run: Expression, level: float) -> Array:
        ordered = self(("sorted", run))
        below, share = divmod(level * (ordered.shape[-1] - 1), 1)
        return ordered[..., int(below)] * (1 - share) + ordered[..., int(below) + (share > 0)] * share

    def _component(self, run: Expression, axis: tuple[float, ...], number: int) -> Array:
        return self(run) @ np.array(axis)

    def _remainder(self, run: Expression, centre: tuple[float, ...], axes: tuple[Any, ...]) -> Array:
        """Return the length of what is left after projecting out the principal `axes`."""
        basis, offsets = np.reshape(axes, (-1, len(centre))), self(run) - centre
        return np.linalg.norm(offsets - offsets @ basis.T @ basis, axis=-1)

    def _network(self, literal: str, *inputs: Expression) -> Array:
        network, x = _network_arrays(literal), np.stack(np.broadcast_arrays(*map(self, inputs)))
        z = (x.reshape(len(x), -1) - network["centre"][:, None]) * network["unit"][:, None]
        z[np.isnan(z)] = 0
        return outputs_at(network, squashed(z, _WIDEST_INPUT).T).reshape(*x.shape[1:], -1)

    def _convolution(self, literal: str, run: Expression, *context: Expression) -> Array:
        series, known = self(run), np.stack(list(map(self, context)), axis=-1)
        rows = (array.reshape(-1, array.shape[-1]) for array in (series, known))
        return convolved(_network_arrays(literal), *rows).reshape(*series.shape[:2], -1)

    def _output(self, network: Expression, index: int) -> Array:
        return self(network)[..., index].astype(float)

    def _named(self, label: str, subject: Expression, inner: Expression) -> Array:
        return self(inner)

    def _prior_quantile(self, name: str, index: int, score: float) -> Array:
        prior = self.prior((name, index))
        # Quantiles can be slow, and members often share one prior.
        shared = all(
            np.ndim(value) == 0 or value.strides[1] == 0 for value in (*prior.args, *prior.keywords.values())
        )
        prior = prior.select((slice(None), slice(1))) if shared else prior
        return prior.from_scores(np.full(prior.shape, score))


def evaluate(evaluator: Evaluator, expressions: list[Expression], members: int, index: Any = ...) -> Array:
    """Return the features, shaped (rows, members, features), or the part that `index` picks."""
    with np.errstate(all="ignore"):
        columns = [np.broadcast_to(evaluator(e), (evaluator.rows, members))[index] for e in expressions]
    if not columns:
        return np.zeros((*np.zeros((evaluator.rows, members))[index].shape, 1))
    x = np.stack(columns, axis=-1)
    if not (x.min(initial=0) > -_HUGE and x.max(initial=0) < _HUGE):  # A NaN fails this test too.
        x = np.clip(np.nan_to_num(x), -_HUGE, _HUGE)
    return x


def in_chunks(graph: Graph, values: Arrays) -> list[Arrays]:
    widest = max(value[:1].size for value in values.values())
    step = max(1, _CELLS_AT_ONCE // max(graph.largest_plate, widest // 8))
    return [take_rows(values, slice(start, start + step)) for start in range(0, row_count(values), step)]


def per_simulation(graph: Graph, values: Arrays, expressions: list[Expression]) -> Array:
    """Evaluate expressions that do not vary by member, as (rows, features)."""
    return np.concatenate(
        [evaluate(Evaluator(graph, chunk), expressions, 1)[:, 0] for chunk in in_chunks(graph, values)]
    )
