"""A process that draws nothing hides nothing: its states are a function of the parameters and the data.

So they become derived values, which are computed by replaying each series. What is left is a model of rows,
whose function is `observe`, and which needs no memory.
"""

import copy
import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, flat_rows
from lfgibbs_ray.model.derived import GLOBAL, ROWS, Derived
from lfgibbs_ray.model.dynamics import Dynamics
from lfgibbs_ray.model.functions import UserFunction
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.process_functions import DT
from lfgibbs_ray.model.series_batch import SeriesBatch, in_cell_order

_ALL_STATES = "the states"  # No argument can have this name.


def replay(dynamics: Dynamics, batch: SeriesBatch, names: list[str]) -> tuple[Arrays, Array]:
    """Return the named states in each cell, and the cells at or after a NaN state."""
    timetable = batch.timetable
    states = dict[str, Array]()
    failed = np.zeros(0, bool)
    cells = []
    failures = []
    kept: dict[str, list[Array]] = {name: [] for name in names}
    for turn in batch.turns():
        if turn.position:
            states, failed = dynamics.after_row(states, len(turn.rows)), failed[: len(turn.rows)]
        else:
            states, failed = dynamics.begin(None, turn.inputs, timetable, turn.rows, strict=False)
        states, failed = dynamics.advance(
            None, states, failed, turn.inputs, timetable, turn.rows, turn.steps, False
        )
        failures.append(failed)
        cells.append(turn.cells)
        for name, parts in kept.items():
            parts.append(states[name])
    return {name: in_cell_order(parts, cells) for name, parts in kept.items()}, in_cell_order(failures, cells)


@dataclass(frozen=True)
class _Replay:
    """This gives the states that `observe` takes, side by side, from a derived value's arguments."""

    dynamics: Dynamics
    observed: list[str]
    lacking_axes: dict[str, int]  # An argument lacks so many of the axes (draws, rows).

    def states(self, arguments: Arrays) -> tuple[SeriesBatch, Arrays, Array]:
        inputs = {name: value[(None,) * self.lacking_axes[name]] for name, value in arguments.items()}
        draws = max(map(len, inputs.values()), default=1)
        batch = SeriesBatch.of_all(self.dynamics.table.timetable, inputs, draws, self.dynamics.steady)
        return batch, *replay(self.dynamics, batch, self.observed)

    def __call__(self, **arguments: Array) -> Array:
        batch, states, failed = self.states(arguments)
        side_by_side = np.concatenate([flat_rows(value) for value in states.values()], axis=1, dtype=float)
        side_by_side[failed] = np.nan
        by_row = batch.on_table(side_by_side)
        return by_row if 0 in self.lacking_axes.values() else by_row[0]


def _one_state(span: slice, dtype: np.dtype, **arguments: Array) -> Array:
    value = arguments[_ALL_STATES][..., span]
    typed = value.astype(dtype)
    return typed if (typed == value).all() else value


def _constant(column: Array) -> Array:
    return column


def can_be_replayed(graph: Graph) -> bool:
    """A missing output that a later row takes is itself a hidden state."""
    dynamics = graph.dynamics
    if dynamics is None or dynamics.start.draws or dynamics.step.draws:
        return False
    table = dynamics.table
    outputs, needed = table.outputs_in(table.frame, 1.0), dynamics.looked_back_on(np.ones(table.size, bool))
    return not any(np.isnan(outputs[name][rows]).any() for name, rows in needed.items())


def replayed(graph: Graph) -> Graph:
    """Return the graph of rows that a deterministic process amounts to."""
    dynamics = graph.dynamics
    assert dynamics is not None
    rows, scope = copy.copy(graph), copy.copy(graph.scope)
    table = dynamics.table.looking_back(
        dynamics.lags, dynamics.looked_back_on(np.ones(dynamics.table.size, bool))
    )
    scope.table, scope.derived, scope.level_of = table, dict(scope.derived), dict(scope.level_of)
    rows.table, rows.scope, rows.unreplayed = table, scope, graph

    def add(name: str, function: UserFunction, shape: tuple[int, ...]) -> None:
        batched = any(map(scope.batched, function.names))
        scope.derived[name] = Derived(name, function, ROWS, scope.roots(function.names), batched, ROWS, shape)
        scope.level_of[name] = ROWS

    names = tuple(dict.fromkeys([*dynamics.outside(dynamics.start), *dynamics.outside(dynamics.step)]))
    lacking = {name: 0 if scope.batched(name) else 1 + (scope.level_of[name] == GLOBAL) for name in names}
    observed = [name for name in dynamics.shapes if name in dynamics.observe.names]
    function, role, trial = _Replay(dynamics, observed, lacking), "The process", graph.trial_values()
    ends = np.cumsum([0, *(math.prod(dynamics.shapes[name]) for name in observed)]).tolist()
    add(_ALL_STATES, UserFunction(function, names, role), (ends[-1],))
    with np.errstate(all="ignore"):
        tried = function.states(
            scope.arguments(scope.derived[_ALL_STATES], scope.with_derived(trial, names))
        )[1]
    renamed = {name: f"the state {name}" for name in observed}
    for at, name in enumerate(observed):
        one = partial(_one_state, slice(*ends[at : at + 2]), tried[name].dtype)
        add(renamed[name], UserFunction(one, (_ALL_STATES,), role), dynamics.shapes[name])
    if DT in dynamics.observe.names:
        add(DT, UserFunction(partial(_constant, table.timetable.gaps), (), role), ())
    rows.simulator = dynamics.observation(renamed)
    rows.read_parents(trial)
    return rows
