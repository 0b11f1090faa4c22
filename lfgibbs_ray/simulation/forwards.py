"""Simulating every row of a table at given parameters, each after the rows that it looks back on."""

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng, row_count
from lfgibbs_ray.errors import Error, quoted
from lfgibbs_ray.model.columns import from_numbers, plain_column
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.simulation.rows import row_outputs


class _Forwards:
    """`past` holds each output that a later row takes: its given value, or else its simulated one."""

    def __init__(self, graph: Graph, values: Arrays, given: Arrays) -> None:
        assert graph.table is not None
        self.graph, self.table, self.scope, self.count = graph, graph.table, graph.scope, row_count(values)
        self.lags = {name: lag.source for name, lag in self.table.used_lags.items() if lag.source in given}
        needed = self.scope.needed(graph.parents)
        self.looking_back = {name for name in needed if self.lags.keys() & self.scope.needed([name])}
        self.fixed = self.scope.row_values([name for name in needed if name not in self.looking_back], values)
        self.past = {
            name: np.tile(self.typed(name, given[name]), (self.count, 1)) for name in self.lags.values()
        }

    def typed(self, name: str, numbers: Array) -> Array:
        kind = self.table.kinds.get(name, "f")
        whole = kind in "iuf" and (np.nan_to_num(numbers) % 1 == 0).all()
        return from_numbers(np.nan_to_num(numbers), "i" if whole else kind, self.table.labels.get(name, ()))

    def _at(self, name: str, rows: Array) -> Array:
        """As (n or 1, rows or 1, ...)."""
        if name in self.lags:
            return self.past[self.lags[name]][:, self.table.before[name][rows]]
        if name not in self.looking_back:
            return self.fixed[name][:, rows] if self.fixed[name].shape[1] > 1 else self.fixed[name]
        derived, scope = self.scope.derived[name], self.scope
        arguments = {key: self._at(key, rows) for key in derived.function.names}
        arguments = {
            k: v if scope.batched(k) else v[0] if scope.level_of[k] else v[0, 0] for k, v in arguments.items()
        }
        return derived(arguments, len(rows))

    def simulate(self, rng: Rng, rows: Array) -> Arrays:
        assert self.graph.simulator is not None
        parents = {}
        for name in self.graph.parents:
            value = self._at(name, rows)
            parents[name] = np.array(
                np.broadcast_to(value, (self.count, len(rows), *value.shape[2:]))
            ).reshape(-1, *value.shape[2:])
        result = row_outputs(self.graph.simulator, self.table.outputs, rng, parents)
        if odd := [name for name, value in result.items() if np.shape(value) != (self.count * len(rows),)]:
            raise Error(
                f"The simulator must return one value of {quoted(odd)} for each row that it is given."
            )
        return {name: plain_column(value)[0].reshape(self.count, -1) for name, value in result.items()}


def _put(arrays: Arrays, name: str, rows: Array, value: Array, shape: tuple[int, int]) -> None:
    whole = arrays[name] if name in arrays else np.zeros(shape, value.dtype)
    arrays[name] = whole.astype(np.result_type(whole, value), copy=False)
    arrays[name][:, rows] = value


def simulate_table(
    graph: Graph, values: Arrays, given: Arrays, rng: Rng, *, anew: bool, first: int = 0
) -> Arrays:
    """Each output as (n, rows), from the row `first` on. `given` holds the outputs as numbers, or NaN.

    A row that lacks a predecessor is taken as given. Other rows look back on given outputs where there
    are any, unless whole series are simulated `anew`.
    """
    walk, table = _Forwards(graph, values, given), graph.table
    assert table is not None
    shape, found = (walk.count, table.size), dict[str, Array]()
    starting = np.any(
        [np.zeros(table.size, bool), *(table.before[name] < 0 for name in table.used_lags)], axis=0
    )
    known = {name: ~np.isnan(given[name]) & (starting | (not anew)) for name in table.outputs}
    wanted = np.arange(table.size) >= first
    for name in table.outputs:
        if (lacking := starting & wanted & ~known[name]).any():
            raise Error(
                f"{table.place(int(lacking.argmax())).capitalize()} starts a series, so it is taken as "
                f"given, but its {name!r} is missing. Give the first rows' outputs in the table."
            )
        if starting.any():
            _put(found, name, np.flatnonzero(starting), walk.typed(name, given[name])[starting], shape)
    waiting = ~starting & (wanted | ~np.all([known[name] for name in walk.past] or [True], axis=0))
    while waiting.any():
        ready = np.all(
            [waiting, *(known[source][table.before[name]] for name, source in walk.lags.items())], axis=0
        )
        if not len(rows := np.flatnonzero(ready)):
            if (waiting & wanted).any():
                raise Error(
                    f"{table.place(int((waiting & wanted).argmax())).capitalize()} follows no row that has "
                    "outputs."
                )
            break
        for name, value in walk.simulate(rng, rows).items():
            _put(found, name, rows, value, shape)
            if name in walk.past:
                _put(walk.past, name, rows[~known[name][rows]], value[:, ~known[name][rows]], shape)
            known[name][rows] = True
        waiting[rows] = False
    return {name: found[name][:, first:] for name in table.outputs}
