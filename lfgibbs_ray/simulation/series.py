"""This module plays copies of a process forwards, through all the rows of their series."""

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng, take_rows
from lfgibbs_ray.errors import Error
from lfgibbs_ray.model.dynamics import Dynamics, replaced
from lfgibbs_ray.model.series_batch import SeriesBatch, in_cell_order
from lfgibbs_ray.simulation.rows import output_numbers, row_outputs


@dataclass(frozen=True)
class Past:
    """These are the values that `previous` names, with one element for each copy. The latest come first."""

    dynamics: Dynamics
    rows: tuple[Arrays, ...] = ()

    def take(self, copies: Array | slice) -> "Past":
        return Past(self.dynamics, tuple(take_rows(values, copies) for values in self.rows))

    def lagged(self, inputs: Arrays, count: int) -> Arrays:
        """Return the `inputs` with the earlier values. One that does not exist gets a stand-in."""
        table, lagged = self.dynamics.table, dict(inputs)
        for name, (source, steps) in self.dynamics.lags.items():
            if steps <= len(self.rows):
                lagged[name] = self.rows[steps - 1][source]
            elif source in table.outputs:
                lagged[name] = table.typed_output(source, np.full(count, np.nan))
            else:
                lagged[name] = inputs[source]
        return lagged

    def after(self, values: Arrays) -> "Past":
        """Add a row's inputs and outputs."""
        lags = self.dynamics.lags.values()
        latest = {lag.source: values[lag.source] for lag in lags}
        return Past(self.dynamics, (latest, *self.rows)[: max((lag.steps for lag in lags), default=0)])


def simulated_outputs(dynamics: Dynamics, rng: Rng, arguments: Arrays, count: int) -> Arrays:
    made = row_outputs(dynamics.observation(), dynamics.table.outputs, rng, arguments)
    outputs = {name: np.asarray(value) for name, value in made.items()}
    for name, value in outputs.items():
        if value.shape != (count,):
            raise Error(
                f"`observe` must return one value of {name!r} for each of the {count} copies that it is "
                f"given, but the shape is {value.shape}."
            )
    return outputs


def with_known(dynamics: Dynamics, name: str, simulated: Array, known: Array) -> Array:
    """Put the `known` values of an output, which are numbers or NaN, in place of the simulated ones."""
    if not len(places := np.flatnonzero(~np.isnan(known))):
        return simulated
    return replaced(simulated, places, dynamics.table.typed_output(name, known[places]))


@dataclass(frozen=True)
class Played:
    """Each array has an entry for each cell. Outputs have the type that `observe` gave them."""

    outputs: Arrays
    kept: Arrays  # These are the states, and the other arguments of `observe`, that were asked for.
    failed: Array  # A state was NaN here, or earlier in the series.

    def numbers(self, dynamics: Dynamics) -> Arrays:
        """Return the outputs as a store holds them. One that failed or is not finite becomes NaN."""
        numbers = {}
        for name, value in self.outputs.items():
            y = np.asarray(output_numbers(name, value, dynamics.table.labels), float)
            numbers[name] = np.where(np.isfinite(y) & ~self.failed, y, np.nan)
        return numbers


@dataclass(frozen=True)
class Known:
    """This is what a simulation takes from elsewhere."""

    outputs: Arrays  # These are by row. Later rows look back on them, except where they are NaN.
    state_cells: Array | None = None  # This marks the cells whose `states` are known.
    states: Arrays = field(default_factory=dict)  # These are by cell.


def given_outputs(dynamics: Dynamics, observed: Arrays) -> Known:
    """Keep only the outputs of the rows that lack a past, and so cannot be simulated."""
    is_given = dynamics.table.steps < dynamics.table.first_scored
    return Known({name: np.where(is_given, y[0], np.nan) for name, y in observed.items()})


def play(
    dynamics: Dynamics,
    batch: SeriesBatch,
    known: Known,
    rng: Rng,
    *,
    strict: bool,
    kept: Collection[str] = (),
) -> Played:
    """Simulate every cell. If `strict`, a NaN state is an error."""
    timetable, past, states, failed = batch.timetable, Past(dynamics), dict[str, Array](), np.zeros(0, bool)
    looked_back_on = {lag.source for lag in dynamics.lags.values()} & set(dynamics.table.outputs)
    cells, failures, outputs, keeping = [], [], [], []
    for turn in batch.turns():
        count, rows = len(turn.rows), turn.rows
        inputs = (past := past.take(slice(count))).lagged(turn.inputs, count)
        with np.errstate(all="ignore"):
            if turn.position:
                states, failed = dynamics.after_row(states, count), failed[:count]
            else:
                states, failed = dynamics.begin(rng, inputs, timetable, rows, strict)
            states, failed = dynamics.advance(
                rng, states, failed, inputs, timetable, rows, turn.steps, strict
            )
            if known.state_cells is not None and len(at := np.flatnonzero(known.state_cells[turn.cells])):
                states = {
                    name: replaced(x, at, known.states[name][turn.cells[at]]) for name, x in states.items()
                }
            arguments = dynamics.observed_with(states, inputs, timetable, rows)
            made = simulated_outputs(dynamics, rng, arguments, count)
        is_given = turn.position < dynamics.table.first_scored
        seen = {
            name: with_known(dynamics, name, made[name], known.outputs[name][rows])
            for name in (made if is_given else looked_back_on)
        }
        past = past.after(turn.inputs | seen)
        cells.append(turn.cells)
        failures.append(failed)
        outputs.append(seen if is_given else made)
        keeping.append({name: (arguments | states)[name] for name in kept})

    def joined(turns: list[Arrays]) -> Arrays:
        return {name: in_cell_order([values[name] for values in turns], cells) for name in turns[0]}

    return Played(joined(outputs), joined(keeping), in_cell_order(failures, cells))
