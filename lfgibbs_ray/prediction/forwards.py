"""Simulating the rows of a table at given parameters.

A row that takes earlier outputs must wait until they have been simulated. So each row gets a *turn*, and all
rows with the same turn are simulated in one call, for all draws at once.
"""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng, group_indices, join_rows, row_count, take_rows
from lfgibbs_ray.errors import Error, quoted
from lfgibbs_ray.model.across_rows import changes_on
from lfgibbs_ray.model.columns import plain_column
from lfgibbs_ray.model.derived import GLOBAL, ROWS
from lfgibbs_ray.model.functions import UserFunction
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.row_table import RowTable
from lfgibbs_ray.model.scope import Evaluation
from lfgibbs_ray.prediction.held_scope import Agreement, HeldScope, hold_statistics, with_fitted_outputs
from lfgibbs_ray.simulation.rows import row_outputs

_NEVER = -1  # This is the turn of a row that cannot be simulated.


class RowSimulator(Protocol):
    """This simulates the `wanted` rows of a table at some draws, which it knows by their numbers."""

    @property
    def wanted(self) -> Array: ...

    @property
    def rows_computed(self) -> int: ...

    def __call__(self, parameters: Arrays, draws: Array, rng: Rng) -> Arrays: ...


@dataclass(frozen=True)
class Forwards:
    """A simulator of the `wanted` rows. Outputs are held as (data sets, rows), with NaN where missing.

    A row looks back on `known` outputs, and otherwise on simulated ones. A row that lacks a predecessor
    cannot be simulated, and keeps its `given` outputs. `observed` holds the outputs of the fitted table.
    """

    scope: HeldScope
    simulator: UserFunction
    wanted: Array
    known: Arrays
    given: Arrays
    observed: Arrays
    need_all_rows: frozenset[str] = frozenset()  # These derived values cannot be computed a turn at a time.

    @property
    def table(self) -> RowTable:
        assert self.scope.table is not None
        return self.scope.table

    @property
    def rows_computed(self) -> int:
        """The number of rows computed for each draw, including fitted rows that only supply statistics."""
        needs_fitted_rows = bool(self.scope.constant or any(self.scope.statistics.values()))
        return self.table.size + self.scope.fitted.sizes[ROWS] * needs_fitted_rows

    def example(self, parameters: Arrays) -> Arrays:
        """Add the first data set's outputs to these draws, so that derived values can be tried on them."""
        first = np.zeros(row_count(parameters), int)
        return with_fitted_outputs(parameters | take_rows(self.given, first), take_rows(self.observed, first))

    def tried_on(self, parameters: Arrays) -> "Forwards":
        """Return a copy that knows which derived values cannot be computed for a few rows at a time."""
        scope, values, size = self.scope, self.example(parameters), self.table.size
        subsets = (np.array([size - 1]), np.array([size // 2]), np.arange(size)[::-2])
        across = [
            name
            for name in scope.needed(self.simulator.names)
            if name in scope.derived
            and scope.looks_back(name)
            and (
                scope.level_of[name] != ROWS
                or any(changes_on(scope, scope.derived[name], values, rows) for rows in subsets)
            )
        ]
        return replace(self, need_all_rows=frozenset(across))

    def turns(self, dataset: int) -> Array:
        """Return each row's turn, which is the length of the chain of simulated rows that it waits for."""
        table, turns = self.table, np.zeros(self.table.size, int)
        for rows in group_indices(table.steps) if table.used_lags else ():
            possible = np.ones(len(rows), bool)
            for name, lag in table.used_lags.items():
                possible &= (before := table.before[name][rows]) >= 0
                if lag.source in table.outputs:
                    simulated = np.isnan(self.known[lag.source][dataset, before]) & (turns[before] != _NEVER)
                    possible &= simulated | ~np.isnan(self.given[lag.source][dataset, before])
                    turns[rows] = np.maximum(turns[rows], np.where(simulated, turns[before] + 1, 0))
            turns[rows[~possible]] = _NEVER
        return turns

    def _batches(self, dataset: int) -> list[Array]:
        """Group the wanted rows, and those that lead up to them, by their turns."""
        table, turns, needed = self.table, self.turns(dataset), np.zeros(self.table.size, bool)
        needed[self.wanted] = True
        batches = []
        for rows in reversed(group_indices(turns)):
            if turns[rows[0]] != _NEVER and len(rows := rows[needed[rows]]):
                batches.append(rows)
                for name, lag in table.used_lags.items():
                    if lag.source in table.outputs:
                        before = table.before[name][rows]
                        needed[before[np.isnan(self.known[lag.source][dataset, before])]] = True
        return batches[::-1]

    def __call__(self, parameters: Arrays, draws: Array, rng: Rng) -> Arrays:
        """Simulate each output as (draws, wanted rows). The numbered `draws` take the data sets in turn."""
        datasets = draws % row_count(self.observed)
        gaps = np.hstack([np.isnan(y) for outputs in (self.known, self.given) for y in outputs.values()])
        patterns = np.unique(np.packbits(gaps, axis=1), axis=0, return_inverse=True)[1].ravel()
        parts, groups = [], group_indices(patterns[datasets])
        for group in groups:
            walk = _Walk(self, take_rows(parameters, group), datasets[group])
            for rows in self._batches(datasets[group[0]]):
                walk.simulate(rng, rows)
            parts.append(walk.outputs())
        return take_rows(join_rows(parts), np.argsort(np.concatenate(groups)))

    def copies(self, parameters: Arrays, rng: Rng) -> Arrays:
        """Simulate each wanted row from the first data set's past. A row may be wanted many times."""
        walk = _Walk(self, parameters, np.zeros(row_count(parameters), int))
        walk.simulate(rng, self.wanted)
        return walk.simulated[0][1]


def _put(whole: Array, rows: Array, value: Array) -> Array:
    whole = whole.astype(np.result_type(whole, value), copy=False)
    whole[:, rows] = value
    return whole


class _Walk:
    """The state of some draws as they pass through the rows. Their data sets lack the same outputs."""

    def __init__(self, forwards: Forwards, parameters: Arrays, datasets: Array) -> None:
        self.forwards, self.scope, self.table = forwards, forwards.scope, forwards.table
        self.datasets, self.count = datasets, len(datasets)
        sources = self.table.lagged_outputs
        observed = {name: forwards.observed[name][datasets] for name in sources}
        values = with_fitted_outputs(parameters, observed)
        needed = self.scope.needed(forwards.simulator.names)
        without_past = [name for name in needed if not self.scope.looks_back(name)]
        self.values = self.scope.with_derived(values, without_past)
        self.fixed = self.scope.row_values(without_past, self.values)
        self.past = {name: self.table.typed_output(name, forwards.given[name][datasets]) for name in sources}
        self.functions: dict[str, Evaluation] = {}
        self.simulated: list[tuple[Array, Arrays]] = []

    def _at(self, name: str, rows: Array) -> Array:
        """Return the value `name` at these rows, as (draws or 1, rows or 1, ...)."""
        scope = self.scope
        if name in self.fixed:
            return self.fixed[name][:, rows] if self.fixed[name].shape[1] > 1 else self.fixed[name]
        if name in self.table.lags:
            return self.past[scope.source_of(name)][:, self.table.before[name][rows]]
        if name in self.forwards.need_all_rows:
            value = scope.row_values([name], self.values | self.past)[name]
            return value[:, rows] if value.shape[1] > 1 else value
        derived = scope.derived[name]
        if name not in self.functions:
            self.functions[name] = scope.function_of(derived, self.values)
        arguments = {key: self._at(key, rows) for key in derived.function.names}
        for key in (key for key in arguments if not scope.batched(key)):
            arguments[key] = arguments[key][0, 0] if scope.level_of[key] == GLOBAL else arguments[key][0]
        return self.functions[name](arguments, len(rows))

    def simulate(self, rng: Rng, rows: Array) -> None:
        parents, simulator = {}, self.forwards.simulator
        for name in simulator.names:
            value = self._at(name, rows)
            everywhere = np.broadcast_to(value, (self.count, len(rows), *value.shape[2:]))
            parents[name] = np.array(everywhere).reshape(-1, *value.shape[2:])
        result = row_outputs(simulator, self.table.outputs, rng, parents)
        if odd := [name for name, value in result.items() if np.shape(value) != (self.count * len(rows),)]:
            raise Error(
                f"The simulator must return one value of {quoted(odd)} for each row that it is given."
            )
        made = {name: plain_column(value)[0].reshape(self.count, -1) for name, value in result.items()}
        self.simulated.append((rows, made))
        for name in self.past:
            unknown = np.isnan(self.forwards.known[name][self.datasets[0], rows])
            self.past[name] = _put(self.past[name], rows[unknown], made[name][:, unknown])

    def outputs(self) -> Arrays:
        """Return the wanted rows' outputs. A row that could not be simulated keeps its given ones."""
        wanted, outputs = self.forwards.wanted, {}
        rows = np.concatenate([np.zeros(0, int), *(rows for rows, _ in self.simulated)])
        left = np.setdiff1d(wanted, rows)
        places = np.empty(self.table.size, int)
        places[np.r_[rows, left]] = np.arange(len(rows) + len(left))
        for name in self.table.outputs:
            parts = [made[name] for _, made in self.simulated]
            if len(left):
                given = self.forwards.given[name][:, left][self.datasets]
                parts.append(typed := self.table.typed_output(name, given))
                if np.isnan(given).any():
                    parts[-1] = np.where(np.isnan(given), "" if typed.dtype.kind == "U" else np.nan, typed)
            outputs[name] = np.concatenate(parts, axis=1)[:, places[wanted]]
        return outputs


def fitted_rows(
    graph: Graph, observed: Arrays, parameters: Arrays, *, one_step: bool = False, wanted: Array | None = None
) -> Forwards:
    """Prepare to simulate the model's own table. With `one_step`, rows look back on the observed outputs.

    `parameters` are a few draws, on which the derived values are tried.
    """
    table = graph.table
    assert table is not None and graph.simulator is not None
    scope, rows = HeldScope(graph, graph.scope, {}, table), np.arange(table.size)
    known = observed if one_step else {name: np.full(y.shape, np.nan) for name, y in observed.items()}
    forwards = Forwards(scope, graph.simulator, rows if wanted is None else wanted, known, observed, observed)
    looking_back = [name for name in graph.derived_parents if scope.looks_back(name)]
    hold_statistics(scope, looking_back, forwards.example(parameters), [Agreement(scope, rows, None, rows)])
    return forwards.tried_on(parameters)
