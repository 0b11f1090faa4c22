"""Simulating a process for a table: afresh, or onwards from the hidden states that a run has inferred.

A series that goes on is led in by its last fitted rows before the new ones. Their states and outputs are
known, so all that follows looks back on them as it would on any row.
"""

from dataclasses import dataclass

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng, row_count, take_rows
from lfgibbs_ray.errors import Error
from lfgibbs_ray.model.columns import plain_column
from lfgibbs_ray.model.dynamics import Dynamics
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.series_batch import SeriesBatch
from lfgibbs_ray.model.timetable import Timetable
from lfgibbs_ray.prediction.forwards import Forwards
from lfgibbs_ray.prediction.held_scope import with_fitted_outputs
from lfgibbs_ray.prediction.joined_series import JoinedSeries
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
        dynamics = dynamics_of(self.graph)
        inputs = self.graph.scope.row_values(self.graph.parents, parameters)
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


def onwards(
    graph: Graph,
    new_rows: Forwards,
    joined: JoinedSeries,
    observed: Arrays,
    states: Arrays | None,
    *,
    strict: bool,
    one_step: bool,
) -> Onwards:
    """Prepare to simulate the new rows. `states` are the fitted rows', unless they can be replayed."""
    table, frame, lead = dynamics_of(graph).table, joined.frame, joined.lead
    is_given, known = joined.timetable.positions[len(lead) :] < table.first_scored, {}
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
    return Onwards(graph.unreplayed, new_rows, joined.timetable, lead, known, at_lead, strict)
