"""Generated features as small expressions, which can be stored as JSON and read by a person.

An expression is a tuple: an operation and its arguments. It evaluates to (rows or 1, members or 1).
"""

from typing import Any, TypeAlias

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, flat_rows, row_count, take_rows
from lfgibbs_ray.model.distributions import Elementwise
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.schema import Schema

Expression: TypeAlias = tuple[Any, ...]
Column: TypeAlias = tuple[str, int]  # a variable, and a flat index into one member's value
_TINY, _HUGE = 1e-150, 1e150
_CELLS_AT_ONCE = 40_000  # a chunk's intermediate results then stay in the processor's cache


def from_json(value: Any) -> Any:
    return tuple(map(from_json, value)) if isinstance(value, list | tuple) else value


def member_shape(graph: Graph, schema: Schema, name: str) -> tuple[int, ...]:
    shape = graph.covariates[name].shape if name in graph.covariates else schema[name].shape
    return shape[name in graph.plate_of :]


def columns_of(graph: Graph, schema: Schema, name: str) -> list[Column]:
    return [(name, index) for index in range(int(np.prod(member_shape(graph, schema, name))))]


def column_label(graph: Graph, schema: Schema, column: Column) -> str:
    shape = member_shape(graph, schema, column[0])
    return f"{column[0]}[{', '.join(map(str, np.unravel_index(column[1], shape)))}]" if shape else column[0]


def column_index(graph: Graph, column: Column) -> tuple[Any, ...]:
    """Selects a parameter's column, as (rows, members or 1), from its array."""
    prior = graph.priors[column[0]]
    element = (
        np.unravel_index(column[1], prior.shape[bool(prior.plate) :])
        if prior.shape[bool(prior.plate) :]
        else ()
    )
    return (slice(None), slice(None) if prior.plate else None, *map(int, element))


class Evaluator:
    """Evaluates each part of its expressions once."""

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

    def _value(self, name: str, index: int) -> Array:
        value = self.graph.covariates[name][None] if name in self.graph.covariates else self.values[name]
        cells = flat_rows(value, 2) if name in self.graph.plate_of else flat_rows(value)[:, None]
        return np.clip(cells[..., index].astype(float), -1e60, 1e60)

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
        if inner[0] == "product":  # hundreds of these are tried, so none is kept whole
            left, right = self(inner[1]), self(inner[2])
            if left.shape[1] == right.shape[1]:
                return np.vecdot(left, right)[:, None] / left.shape[1]
        return self(inner).mean(axis=1, keepdims=True)

    def _prior_quantile(self, name: str, index: int, score: float) -> Array:
        prior = self.prior((name, index))
        # Quantiles can be slow, and members often share one prior.
        shared = all(
            np.ndim(value) == 0 or value.strides[1] == 0 for value in (*prior.args, *prior.keywords.values())
        )
        prior = prior.select((slice(None), slice(1))) if shared else prior
        return prior.from_scores(np.full(prior.shape, score))


def evaluate(evaluator: Evaluator, expressions: list[Expression], members: int, index: Any = ...) -> Array:
    """(rows, members, features), or that part of it which `index` picks."""
    with np.errstate(all="ignore"):
        columns = [np.broadcast_to(evaluator(e), (evaluator.rows, members))[index] for e in expressions]
    if not columns:
        return np.zeros((*np.zeros((evaluator.rows, members))[index].shape, 1))
    return np.clip(np.nan_to_num(np.stack(columns, axis=-1)), -_HUGE, _HUGE)


def in_chunks(graph: Graph, values: Arrays) -> list[Arrays]:
    step = max(1, _CELLS_AT_ONCE // max((plate.size for plate in graph.plates.values()), default=1))
    return [take_rows(values, slice(start, start + step)) for start in range(0, row_count(values), step)]


def per_simulation(graph: Graph, values: Arrays, expressions: list[Expression]) -> Array:
    """(rows, features), for expressions that do not vary by member."""
    return np.concatenate(
        [evaluate(Evaluator(graph, chunk), expressions, 1)[:, 0] for chunk in in_chunks(graph, values)]
    )


def readable(graph: Graph, schema: Schema, expression: Expression) -> str:
    def text(inner: Expression) -> str:
        return readable(graph, schema, inner)

    match expression:
        case ("value", name, index):
            return column_label(graph, schema, (name, index))
        case ("product", left, right):
            return f"{text(left)}²" if left == right else f"{text(left)}·{text(right)}"
        case ("ratio", top, bottom):
            return f"{text(top)}/{text(bottom)}"
        case ("sum", _, *terms):
            parts = " ".join(f"{weight:+.2g} {text(term)}" for weight, term in terms)
            return f"({parts.replace('+1 ', '+ ').replace('-1 ', '- ').removeprefix('+').strip()})"
        case ("prior_quantile", _, _, score):
            return "prior median" if score == 0 else f"prior {'upper' if score > 0 else 'lower'} quantile"
    return f"{expression[0]}({text(expression[1])})"
