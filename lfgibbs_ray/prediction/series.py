"""Simulating a process for a table: afresh, or onwards from the hidden states that a run has inferred.

A series that goes on is led in by its last fitted rows before the new ones. Their states and outputs are
known, so all that follows looks back on them as it would on any row.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng, group_indices, row_count, take_rows
from lfgibbs_ray.errors import Error
from lfgibbs_ray.model.columns import Frame, plain_column
from lfgibbs_ray.model.dynamics import Dynamics
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.labels import label_key
from lfgibbs_ray.model.process_table import ProcessTable
from lfgibbs_ray.model.row_order import row_steps
from lfgibbs_ray.model.series_batch import SeriesBatch
from lfgibbs_ray.model.timetable import Timetable
from lfgibbs_ray.prediction.forwards import Forwards
from lfgibbs_ray.prediction.held_scope import with_fitted_outputs
from lfgibbs_ray.simulation.series import Known, Played, given_outputs, play
from lfgibbs_ray.simulation.series_shards import dynamics_of


def state_name(dynamics: Dynamics, name: str) -> str:
    """Name a state among the predictions, where an output may have taken its name."""
    return f"{name}_state" if name in dynamics.table.outputs else name


def _on_table(dynamics: Dynamics, batch: SeriesBatch, played: Played) -> Arrays:
    made = {name: plain_column(y)[0] if y.dtype == object else y for name, y in played.outputs.items()}
    made |= {state_name(dynamics, name): x for name, x in played.kept.items()}
    if played.failed.any():
        for name, x in made.items():
            made[name] = np.where(
                played.failed.reshape(-1, *[1] * (x.ndim - 1)), "" if x.dtype.kind == "U" else np.nan, x
            )
    return {name: batch.on_table(x) for name, x in made.items()}


@dataclass(frozen=True)
class Afresh:
    """A simulator of the model's own table, in which every series begins at `start`."""

    graph: Graph
    known: Known
    strict: bool

    @property
    def wanted(self) -> Array:
        return np.arange(self.rows_computed)

    @property
    def rows_computed(self) -> int:
        return dynamics_of(self.graph).table.size

    def __call__(self, parameters: Arrays, draws: Array, rng: Rng) -> Arrays:
        dynamics, inputs = (
            dynamics_of(self.graph),
            self.graph.scope.row_values(self.graph.parents, parameters),
        )
        batch = SeriesBatch.of_all(dynamics.table.timetable, inputs, len(draws), dynamics.steady)
        return _on_table(
            dynamics, batch, play(dynamics, batch, self.known, rng, strict=self.strict, kept=dynamics.shapes)
        )


def afresh(graph: Graph, observed: Arrays, *, strict: bool, one_step: bool = False) -> Afresh:
    """With `one_step`, rows look back on the observed outputs, which tells all about a replayed state."""
    dynamics = dynamics_of(graph)
    dynamics.table.require_outputs(take_rows(observed, 0))
    known = Known(take_rows(observed, 0)) if one_step else given_outputs(dynamics, observed)
    return Afresh(graph.unreplayed, known, strict)


@dataclass(frozen=True)
class Onwards:
    """A simulator of new rows. In its timetable the `lead` rows of the fitted table come first."""

    graph: Graph
    new_rows: Forwards  # This computes the new rows' parents.
    timetable: Timetable
    lead: Array
    known: Arrays
    states: Arrays | Afresh  # These are the lead's, as (draws, rows, ...), or else what replays them.
    strict: bool

    @property
    def wanted(self) -> Array:
        return np.arange(len(self.lead), len(self.timetable.order))

    @property
    def rows_computed(self) -> int:
        return self.new_rows.rows_computed + dynamics_of(self.graph).table.size

    def _inputs(self, values: Arrays, fitted: Arrays) -> Arrays:
        inputs = {}
        for name in self.graph.parents:
            parts = (
                self.graph.scope.at_rows(name, fitted)[:, self.lead],
                self.new_rows.scope.at_rows(name, values)[:, self.new_rows.wanted],
            )
            draws = max(map(len, parts))
            inputs[name] = np.concatenate([np.broadcast_to(x, (draws, *x.shape[1:])) for x in parts], axis=1)
        return inputs

    def __call__(self, parameters: Arrays, draws: Array, rng: Rng) -> Arrays:
        dynamics, values = dynamics_of(self.graph), with_fitted_outputs(parameters, {})
        fitted = self.new_rows.scope.fitted_values(values, [])
        batch = SeriesBatch.of_all(self.timetable, self._inputs(values, fitted), row_count(parameters))
        known = Known(self.known)
        if len(self.lead):
            if isinstance(self.states, Afresh):
                replayed = self.states(fitted, draws, rng)
                states = {
                    name: replayed[state_name(dynamics, name)][:, self.lead] for name in dynamics.shapes
                }
            else:
                states = take_rows(self.states, draws)
            cells = (
                np.repeat(np.arange(len(draws)), len(self.timetable.order)),
                np.minimum(batch.rows, len(self.lead) - 1),
            )
            known = Known(self.known, batch.rows < len(self.lead), take_rows(states, cells))
        made = _on_table(
            dynamics, batch, play(dynamics, batch, known, rng, strict=self.strict, kept=dynamics.shapes)
        )
        return {name: x[:, len(self.lead) :] for name, x in made.items()}


def _series_in(table: ProcessTable, frame: Frame) -> tuple[Array, Array]:
    """Number the new rows' series from 0. Also return each one's number in the fitted table, or −1."""
    if not (name := table.series_column):
        return np.zeros(frame.size, int), np.zeros(1, int)
    if name not in frame:
        raise Error(f"The new table lacks the column {name!r}, which says whose each row is.")
    fitted = {label_key(label): at for at, label in enumerate(np.unique(table.column(name)))}
    labels, series = np.unique(frame.complete(name), return_inverse=True)
    return series, np.array([fitted.get(label_key(label), -1) for label in labels])


def _times_in(table: ProcessTable, frame: Frame, series: Array, fitted: Array) -> Array:
    if table.time_name is None:
        return (
            row_steps(series, np.arange(frame.size))
            + np.where(fitted < 0, 0, table.timetable.lengths[fitted])[series]
        ).astype(float)
    if table.time_name not in frame:
        raise Error(f"The new table lacks the column of times, {table.time_name!r}.")
    return table.times_in(frame)


def _lead_rows(dynamics: Dynamics, fitted: Array, firsts: Array) -> list[Array]:
    """Return, for each series, its last fitted rows before the time at which its new ones begin."""
    timetable, leads = dynamics.table.timetable, []
    needed = max((lag.steps for lag in dynamics.lags.values()), default=1)
    for number, first in zip(fitted, firsts, strict=True):
        rows = timetable.order[timetable.starts[number] :][: timetable.lengths[number] * (number >= 0)]
        # A time that has been through a file may differ from the fitted one in its last digits.
        earlier = timetable.times[rows] < first - 1e-6 * timetable.gaps[rows].max(initial=0)
        leads.append(rows[earlier][-needed:])
    return leads


def onwards(
    graph: Graph,
    new_rows: Forwards,
    given: Any,
    observed: Arrays,
    states: Arrays | None,
    *,
    strict: bool,
    one_step: bool,
) -> Onwards:
    """Prepare to simulate the `given` table. `states` are the fitted rows', unless they can be replayed."""
    dynamics, frame = dynamics_of(graph), Frame("The new table", given)
    table, (series, fitted) = dynamics.table, _series_in(dynamics.table, frame)
    times = _times_in(table, frame, series, fitted)
    firsts = np.array([times[rows].min() for rows in group_indices(series)])
    leads = _lead_rows(dynamics, fitted, firsts)
    lead, before = np.concatenate(leads), table.timetable
    origins = before.begins[before.order[before.starts[fitted]]]
    if (fitted < 0).any():
        stated = table.origins_in(frame, series)
        origins = np.where(
            fitted < 0, firsts if stated is None else stated[np.unique(series, return_index=True)[1]], origins
        )
    origins = np.array(
        [before.times[rows[0]] if len(rows) else origin for rows, origin in zip(leads, origins, strict=True)]
    )
    joined = np.r_[np.repeat(np.arange(len(leads)), list(map(len, leads))), series]

    def place(row: int) -> str:
        return (
            table.place(int(lead[row]))
            if row < len(lead)
            else f"{frame.place(row - len(lead))} of the new table"
        )

    timetable = table.timetable_of(joined, np.r_[before.times[lead], times], origins[joined], place)
    timetable = replace(timetable, steps=timetable.steps * (np.arange(len(joined)) >= len(lead)))
    dynamics.require_past(timetable, place)
    is_given, known = timetable.positions[len(lead) :] < table.first_scored, {}
    for name, y in table.outputs_in(frame, np.nan).items():
        if (lacking := is_given & np.isnan(y)).any():
            raise Error(
                f"{frame.place(int(lacking.argmax())).capitalize()} of the new table starts a series, so it "
                f"is taken as given, but its {name!r} is missing. Give the first rows' outputs in the table."
            )
        known[name] = np.r_[observed[name][0, lead], np.where(is_given | one_step, y, np.nan)]
    at_lead = (
        afresh(graph, observed, strict=False, one_step=True)
        if states is None
        else take_rows(states, np.s_[:, lead])
    )
    return Onwards(graph.unreplayed, new_rows, timetable, lead, known, at_lead, strict)
