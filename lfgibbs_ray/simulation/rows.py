"""A row density is learned from single simulated rows.

This module chooses their parents and simulates them.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng, flat_rows, join_rows, row_count, take_rows
from lfgibbs_ray.errors import Error, quoted
from lfgibbs_ray.model.columns import as_numbers, label_numbers, plain_column
from lfgibbs_ray.model.functions import UserFunction
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.labels import label_key
from lfgibbs_ray.model.one_at_a_time import OneAtATime
from lfgibbs_ray.model.row_distributions import drawn
from lfgibbs_ray.model.schema import Shapes

# Derived values are computed for the whole table, so a draw of the parameters serves several rows.
_CELLS_PER_ROW, _ROWS_PER_DRAW, _FEWEST_DRAWS, _CELLS_AT_ONCE = 32, 16, 100, 2_000_000


@dataclass(frozen=True)
class _AsNumbers:
    """This wraps the user's function to return only the declared outputs, with labels as numbers."""

    function: UserFunction
    outputs: tuple[str, ...]
    labels: Mapping[str, list[str]]

    def __call__(self, rng: Rng, /, **parents: Array) -> dict[str, Any]:
        result = row_outputs(self.function, self.outputs, rng, parents)
        return {name: output_numbers(name, value, self.labels) for name, value in result.items()}


def output_numbers(name: str, value: Any, labelled: Collection[str]) -> Any:
    """Code a simulated output as numbers. Only the `labelled` ones hold text in the table."""
    if np.ndim(value) != 1 or (name not in labelled and np.asarray(value).dtype.kind not in "OUT"):
        return value
    values, missing = plain_column(value)
    if values.dtype.kind != "U" and name not in labelled:
        return values
    if name not in labelled:
        raise Error(
            f"The simulator gives {name!r} as text, such as {str(values[0])!r}, but the table holds numbers."
        )
    distinct, at = np.unique(values, return_inverse=True)
    return np.where(missing, np.nan, label_numbers(list(map(label_key, distinct)))[at])


def row_outputs(
    function: UserFunction, outputs: tuple[str, ...], rng: Rng, parents: Arrays
) -> dict[str, Any]:
    """Simulate these outputs. One that is returned as a distribution is drawn from it."""
    returned = returned_outputs(function, outputs, rng, parents)
    return {name: drawn(name, value, row_count(parents), rng) for name, value in returned.items()}


def returned_outputs(
    function: UserFunction, outputs: Collection[str], rng: Rng, parents: Arrays
) -> dict[str, Any]:
    if isinstance(function.function, OneAtATime):
        result = replace(function, function=function.function.over_rows)(
            {}, rng, function.with_order(parents), {}
        )
    else:
        result = function(parents, rng)
    if not hasattr(result, "keys") or any(name not in list(result.keys()) for name in outputs):
        found = quoted(result.keys()) if hasattr(result, "keys") else type(result).__name__
        raise Error(f"The simulator must return a dict with the outputs {quoted(outputs)}, not {found}.")
    return {name: result[name] for name in outputs}


class OneRow(Graph):
    """This is the model of one row, whose parameters are the row's parents.

    It holds only what simulation needs, and so none of the `exact` outputs.
    """

    def __init__(self, graph: Graph, exact: Collection[str] = ()) -> None:
        assert graph.simulator and graph.table
        outputs = graph.table.outputs_besides(exact)
        self.simulator = replace(
            graph.simulator, function=_AsNumbers(graph.simulator, outputs, graph.table.labels)
        )
        self.simulated, self.covariates, self.plate_of, self.known_axes = graph.simulator.names, {}, {}, []
        self.shapes = Shapes(dict.fromkeys(outputs, ()))

    def simulator_arguments(self, parameters: Arrays) -> Arrays:
        return {name: parameters[name] for name in self.simulated}


def draw_parents(
    graph: Graph, observed: Arrays, draw: Callable[[int], tuple[Arrays, Array]], rng: Rng, rows: int
) -> Arrays:
    """Return the parents of up to `rows` rows, picked at random from the table. Only finite ones are kept.

    `draw(count)` gives parameters, and the data set that each is for.
    """
    table, names = graph.table, graph.parents
    assert table is not None
    cells = table.size + sum(int(np.prod(prior.shape)) for prior in graph.priors.values())
    each = max(
        min(_ROWS_PER_DRAW if graph.scope.derived else 1, rows // _FEWEST_DRAWS), cells // _CELLS_PER_ROW, 1
    )
    each = min(each, max(rows // 8, 1))
    draws, usable, parts = -(-rows // each), table.has_past(observed), []
    # Each data set's usable rows come first.
    order, counts = np.argsort(~usable, axis=1, kind="stable"), usable.sum(axis=1)
    for start in range(0, draws, step := max(_CELLS_AT_ONCE // cells, 8)):
        values, datasets = draw(count := min(step, draws - start))
        lagged = {name: observed[name][datasets] for name in table.lagged_outputs}
        which = np.repeat(np.arange(count), each)
        at = order[datasets[which], rng.integers(counts[datasets[which]])]
        found = graph.scope.row_values(names, values | lagged)
        parts.append({n: v[which * (len(v) > 1), at * (v.shape[1] > 1)] for n, v in found.items()})
    parents = take_rows(join_rows(parts), slice(rows))
    finite = [
        np.isfinite(flat_rows(value)).all(axis=1) for value in parents.values() if value.dtype.kind == "f"
    ]
    return take_rows(parents, np.all([np.ones(row_count(parents), bool), *finite], axis=0))


def from_prior(graph: Graph, datasets: int, rng: Rng, count: int) -> tuple[Arrays, Array]:
    with np.errstate(all="ignore"):
        return graph.draw(rng, count), rng.integers(datasets, size=count)


def numeric_rows(parents: Arrays, outputs: Arrays) -> Arrays:
    """Return the rows as they are stored. An output that is not finite counts as missing, and becomes NaN."""
    numbers = {name: as_numbers(value) for name, value in parents.items()}
    return numbers | {name: np.where(np.isfinite(value), value, np.nan) for name, value in outputs.items()}
