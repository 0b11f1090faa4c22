"""This module calls the three functions of an `lf.Process`, and checks what they return.

Every array has one element for each copy of the process. Simulating, replaying, filtering and forecasting all
go through `Dynamics`, so they cannot disagree about what a step is.
"""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng, flat_rows, row_count, take_rows
from lfgibbs_ray.errors import Error, quoted
from lfgibbs_ray.model.derived import GLOBAL
from lfgibbs_ray.model.functions import UserFunction
from lfgibbs_ray.model.process import Process
from lfgibbs_ray.model.process_functions import DT, SIZE, Observation, ProcessFunction, read_function
from lfgibbs_ray.model.process_table import ProcessTable
from lfgibbs_ray.model.scope import Scope
from lfgibbs_ray.model.timetable import Timetable

_MOST_TRIED_ALONE = 2000  # So many copies are stepped one by one, to find which of them makes `step` raise.


class Dynamics:
    """`trial` holds some draws of the parameters, and `sizes` two numbers of them that no axis has."""

    def __init__(self, process: Process, scope: Scope, trial: Arrays, sizes: tuple[int, int]) -> None:
        table = scope.table
        assert isinstance(table, ProcessTable)
        if table.used_lags:
            raise Error(
                f"A derived value takes {quoted(table.used_lags)}, but with lf.Process only `step` and "
                "`observe` can look back. Move that arithmetic into them."
            )
        self.table, self.time, self.reset = table, table.time_name, process.reset
        known, everything = [*scope.level_of, DT, SIZE], [*scope.parameters, *scope.derived]
        without_past = [name for name in known if name not in table.lags]
        self.start = self._served(read_function(process.start, "start", without_past, everything), scope, ())
        self.shapes = self._state_shapes(scope, trial, sizes)
        self.step, self.observe = (
            self._served(
                read_function(
                    getattr(process, name), name, [*self.shapes, *known], [*self.shapes, *everything]
                ),
                scope,
                self.shapes,
            )
            for name in ("step", "observe")
        )
        if not self.shapes.keys() & set(self.observe.names):
            raise Error(f"`observe` takes none of the states {quoted(self.shapes)}. Check its arguments.")
        self.lags, table.used_lags = table.used_lags, {}
        self.require_past(table.timetable, table.place)
        back = (self.lags[name].steps for name in self.observe.names if name in self.lags)
        table.first_scored = max(back, default=0)
        table.looked_back_on = self.looked_back_on(table.timetable.positions < table.first_scored)
        taken = [*self.outside(self.start), *self.outside(self.step), *self.outside(self.observe)]
        sources = (self.lags[name].source if name in self.lags else name for name in taken)
        self.inputs = tuple(dict.fromkeys(name for name in sources if name not in table.outputs))
        self.steady = frozenset(name for name in self.inputs if self._is_steady(scope, name))

    def outside(self, function: ProcessFunction) -> list[str]:
        """Name the parameters, derived values, columns and earlier values that a function takes."""
        provided = (DT, SIZE, self.time, *(() if function is self.start else self.shapes))
        return [name for name in function.names if name not in provided]

    def columns_of(self, function: ProcessFunction, scope: Scope) -> list[str]:
        """Name the table's columns that a function depends on, directly or not."""
        sources = map(scope.source_of, scope.needed(self.outside(function)))
        return [
            name for name in dict.fromkeys(sources) if name in self.table.taken and name in self.table.columns
        ]

    @property
    def takes_time(self) -> bool:
        return self.time in (*self.start.names, *self.step.names, *self.observe.names)

    def observation(self, renamed: Mapping[str, str] | None = None) -> UserFunction:
        """Return `observe` as a row's function. It takes some arguments under the names in `renamed`."""
        names = {(renamed or {}).get(name, name): name for name in self.observe.names if name != SIZE}
        return UserFunction(Observation(self.observe, names), tuple(names), "The function `observe`")

    def _served(self, read: ProcessFunction, scope: Scope, states: Collection[str]) -> ProcessFunction:
        for name in (name for name in (DT, SIZE) if name in read.names and name in scope.level_of):
            raise Error(
                f"{read.function.role} takes {name!r}, which lf.Process provides, but a column or a name in "
                "the model is also called so. Rename that."
            )
        others = tuple(name for name in read.names if name not in (*states, self.time))
        served = self.table.serving(replace(read.function, names=others))
        return replace(read, function=replace(served, names=read.names))

    def _is_steady(self, scope: Scope, name: str) -> bool:
        level, is_steady = scope.level_of[name], self.table.timetable.is_steady
        return level == GLOBAL or (level in self.table.members and is_steady(self.table.members[level]))

    def _state_shapes(
        self, scope: Scope, trial: Arrays, sizes: tuple[int, int]
    ) -> dict[str, tuple[int, ...]]:
        """Try `start` on two batches. An axis whose length follows theirs is the batch axis."""
        timetable, names = self.table.timetable, self.outside(self.start)
        scope.require_within_rows(names, self.start.function.role)
        rows, returned = np.full(sizes[1], timetable.order[0]), []
        with np.errstate(all="ignore"):
            inputs = {name: scope.at_rows(name, trial)[:, rows[0]] for name in names}
            inputs = {name: np.broadcast_to(x, (sizes[1], *x.shape[1:])) for name, x in inputs.items()}
            available = inputs | self._clock(timetable, rows, timetable.begins, timetable.step_lengths)
            for size in sizes:
                made = self.start(np.random.default_rng(0), take_rows(available, slice(size)), size)
                returned.append({name: self._numbers(self.start, name, made[name]) for name in made.keys()})  # noqa: SIM118
        few, many = returned
        hidden = [*(name for name in scope.level_of if name not in self.table.column_names), *scope.sizes]
        if odd := [
            name
            for name in many
            if not isinstance(name, str) or name in (*hidden, self.time, DT, SIZE, "rng")
        ]:
            raise Error(f"The state {quoted(odd)} also names something else in the model. Rename one.")
        if not many:
            raise Error("`start` must return a dict with at least one state.")
        if unknown := [name for name in self.reset if name not in many]:
            raise Error(f"reset names {quoted(unknown)}, but the states are {quoted(many)}.")
        has_batch_axis = {name: x.shape != few[name].shape or x.shape[:1] == (1,) for name, x in many.items()}
        return {name: value.shape[has_batch_axis[name] :] for name, value in many.items()}

    def require_past(self, timetable: Timetable, place: Callable[[int], str]) -> None:
        for name in (name for name in self.step.names if name in self.lags):
            if (early := (timetable.positions < self.lags[name].steps) & (timetable.steps > 0)).any():
                raise Error(
                    f"`step` takes {name!r}, which does not exist yet on the way to "
                    f"{place(int(early.argmax()))}. Leave out `origin`, so that the first step follows the "
                    "first row, and keep anything older than one row in a state."
                )

    def looked_back_on(self, among: Array) -> Arrays:
        """Mark, for each output, those of these rows from which a later row takes it."""
        timetable, marked = self.table.timetable, dict[str, Array]()
        later_rows = timetable.lengths[timetable.series] - timetable.positions - 1
        for lag in (lag for lag in self.lags.values() if lag.source in self.table.outputs):
            marked[lag.source] = marked.get(lag.source, False) | (among & (later_rows >= lag.steps))
        return marked

    def _clock(self, timetable: Timetable, rows: Array, times: Array, lengths: Array) -> Arrays:
        return {DT: lengths[rows]} | ({self.time: timetable.typed(times[rows])} if self.time else {})

    @staticmethod
    def _numbers(function: ProcessFunction, name: str, value: Any) -> Array:
        try:
            numbers = np.asarray(value)
        except ValueError:
            raise Error(f"{function.function.role} gives the state {name!r} a shape that varies.") from None
        if numbers.dtype.kind not in "biuf":
            raise Error(
                f"{function.function.role} must give the state {name!r} as numbers, not {value!r:.60}."
            )
        return numbers

    def returned_states(
        self, function: ProcessFunction, rng: Rng | None, available: Arrays, count: int
    ) -> Arrays:
        returned, states = function(rng, available, count), {}
        for name in returned.keys():  # noqa: SIM118
            if (shape := self.shapes.get(name)) is None:
                raise Error(
                    f"{function.function.role} returned {name!r}, but the states are {quoted(self.shapes)}. "
                    "`start` must name them all."
                )
            if type(value := returned[name]) is not np.ndarray or value.dtype.kind not in "biuf":
                value = self._numbers(function, name, value)
            states[name] = value
            if value.shape != (count, *shape):
                if value.shape not in ((), shape, (1, *shape)):
                    raise Error(
                        f"The state {name!r} changes shape. {function.function.role} returned {value.shape} "
                        f"for {count} copies, but `start` made it {(count, *shape)}."
                    )
                states[name] = np.broadcast_to(value, (count, *shape))
        return states

    def _where(
        self, timetable: Timetable, rows: Array, available: Arrays, copy: int, names: Collection[str]
    ) -> str:
        with np.printoptions(threshold=12, precision=6):
            values = ", ".join(f"{name}={available[name][copy]}" for name in names if name != SIZE)
        fitted = timetable is self.table.timetable
        place = (
            self.table.place(rows[copy])
            if fitted
            else f"the time {timetable.typed(timetable.times[rows])[copy]}"
        )
        return f"on the way to {place}, given {values}"

    def _failures(
        self,
        function: ProcessFunction,
        changed: Arrays,
        timetable: Timetable,
        rows: Array,
        available: Arrays,
        strict: bool,
    ) -> Array | None:
        """Mark the copies that have a NaN state, if any do. If `strict`, refuse them."""
        failed = None
        for name, value in changed.items():
            if value.dtype.kind == "f" and math.isnan(np.vdot(value, value)):  # This is the quickest test.
                lost = np.asarray(flat_rows(np.isnan(value)).any(axis=1))
                if strict:
                    where = self._where(timetable, rows, available, int(lost.argmax()), function.names)
                    raise Error(
                        f"{function.function.role} made the state {name!r} NaN {where}. Mend it, narrow "
                        "the priors, or pass on_error='skip' to lf.sample, which then rules such paths out."
                    )
                failed = lost if failed is None else failed | lost
        return failed

    def begin(
        self, rng: Rng | None, inputs: Arrays, timetable: Timetable, rows: Array, strict: bool
    ) -> tuple[Arrays, Array]:
        """Return the states at the origins that precede these first `rows`, and which copies have failed."""
        available = inputs | self._clock(timetable, rows, timetable.begins, timetable.step_lengths)
        states = self.returned_states(self.start, rng, available, len(rows))
        if lacking := [name for name in self.shapes if name not in states]:
            raise Error(f"`start` returns {quoted(lacking)} only sometimes.")
        if (failed := self._failures(self.start, states, timetable, rows, available, strict)) is None:
            return states, np.zeros(len(rows), bool)
        return {name: np.nan_to_num(value) for name, value in states.items()}, failed

    def _one_step(self, rng: Rng | None, available: Arrays, timetable: Timetable, rows: Array) -> Arrays:
        try:
            return self.returned_states(self.step, rng, available, len(rows))
        except Error as error:
            for copy in range(min(len(rows), _MOST_TRIED_ALONE) * (error.__cause__ is not None)):
                try:
                    self.step(rng, take_rows(available, [copy]), 1)
                except Error as alone:
                    where = self._where(timetable, rows, available, copy, self.step.names)
                    raise Error(f"A step failed {where}.\n{alone}") from alone
            raise

    def advance(
        self,
        rng: Rng | None,
        states: Arrays,
        failed: Array,
        inputs: Arrays,
        timetable: Timetable,
        rows: Array,
        steps: tuple[int, int],
        strict: bool,
    ) -> tuple[Arrays, Array]:
        """Take each copy through the gap that ends at its row, and add to those that have `failed`.

        The copies take from the first to the second number of `steps`. One that fails keeps its last good
        state, so that the others can go on.
        """
        for done in range(steps[1]):
            available, moving, at = inputs | states, None, rows
            if DT in self.step.names:
                available[DT] = timetable.step_lengths[rows]
            if self.time and self.time in self.step.names:
                available[self.time] = timetable.typed(
                    timetable.begins[rows] + done * timetable.step_lengths[rows]
                )
            if done >= steps[0]:
                moving = np.flatnonzero(timetable.steps[rows] > done)
                available, at = take_rows(available, moving), rows[moving]
            changed = self._one_step(rng, available, timetable, at)
            if (lost := self._failures(self.step, changed, timetable, at, available, strict)) is not None:
                moving = np.arange(len(rows)) if moving is None else moving
                failed = replaced(failed, moving[lost], lost[lost])
                moving, changed = moving[~lost], take_rows(changed, ~lost)
            if moving is not None:
                changed = {name: replaced(states[name], moving, value) for name, value in changed.items()}
            states = states | changed
        return states, failed

    def observed_with(self, states: Arrays, inputs: Arrays, timetable: Timetable, rows: Array) -> Arrays:
        """Return what `observe` takes at these rows. Its `dt` is the whole gap, and its time is the row's."""
        available = inputs | states | self._clock(timetable, rows, timetable.times, timetable.gaps)
        return {name: available[name] for name in self.observe.names if name != SIZE}

    def after_row(self, states: Arrays, count: int) -> Arrays:
        """Return the states with which the first `count` copies leave a row."""
        states = take_rows(states, slice(count)) if count < row_count(states) else states
        return states | {name: np.zeros_like(states[name]) for name in self.reset} if self.reset else states


def replaced(whole: Array, places: Array, values: Array) -> Array:
    """Return a copy with new values in some places. Whole numbers become real ones if need be."""
    whole = whole.astype(np.result_type(whole, values))
    whole[places] = values
    return whole
