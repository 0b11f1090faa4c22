"""Where new rows stand among the fitted ones, in a model whose rows depend on earlier rows.

A new row at a fitted time takes that row's place. A later one follows its series, after a row for each step
that it skips. With no column of times, new rows follow the fitted ones, unless they begin by repeating them.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from lfgibbs_ray.arrays import Array, Arrays
from lfgibbs_ray.errors import Error, quoted
from lfgibbs_ray.model.columns import Frame
from lfgibbs_ray.model.labels import label_key
from lfgibbs_ray.model.row_order import Clock, row_steps
from lfgibbs_ray.model.row_series import RowSeries
from lfgibbs_ray.model.row_table import differing
from lfgibbs_ray.prediction.steps_ahead import steps_ahead

ABSENT = -1


@dataclass(frozen=True)
class Placement:
    """For each row of the joined table, its row in the `fitted` table and in the `new` one, or `ABSENT`."""

    fitted: Array
    new: Array
    series: Array
    steps: Array

    def taking(self, rows: Array) -> "Placement":
        return Placement(self.fitted[rows], self.new[rows], self.series[rows], self.steps[rows])

    def joined(self, fitted: Array, new: Array, *, new_where: Array | bool = True) -> Array:
        """A column of the joined table. A row that both tables have is the new one's where `new_where`."""
        is_new = (self.fitted == ABSENT) | ((self.new != ABSENT) & new_where)
        return np.concatenate([fitted, new])[np.where(is_new, len(fitted) + self.new, self.fitted)]

    def from_on(self, marked: Array) -> Array:
        """The marked rows, and all that follow one in its series."""
        first = np.full(self.series.max() + 1, np.inf)
        np.minimum.at(first, self.series[marked], self.steps[marked])
        return self.steps >= first[self.series]


def appended(fitted: int, new: int, copies: int = 1) -> Placement:
    """The new rows after the fitted ones, for a model to which their order means nothing."""
    old = np.tile(np.arange(fitted), copies)
    rows = np.arange(len(old) + new)
    return Placement(np.r_[old, np.full(new, ABSENT)], np.maximum(rows - len(old), ABSENT), rows, 0 * rows)


def in_any_data_set(outputs: Array, observed: Array) -> Array:
    """Which of a table's outputs repeat those that the run saw in the same rows, as (data sets, rows)."""
    found = np.zeros(len(outputs), bool)
    for seen in observed:
        if (both := ~np.isnan(outputs + seen)).any():
            found[both] |= ~differing(outputs[both], seen[both])
    return found


def _series_numbers(series: RowSeries, frame: Frame) -> Array:
    if series.column is None:
        return np.zeros(frame.size, int)
    if series.column not in frame:
        raise Error(f"The new table lacks the column {series.column!r}.")
    labels, firsts = np.unique(series.table.frame[series.column][0], return_index=True)
    numbers = dict(zip(map(label_key, labels), series.numbers[firsts], strict=True))
    distinct, which = np.unique(frame[series.column][0], return_inverse=True)
    return np.array([numbers.setdefault(label_key(label), len(numbers)) for label in distinct])[which]


def _new_times(series: RowSeries, clock: Clock, frame: Frame, numbers: Array) -> Array | None:
    """None if the column cannot be relied on to place the rows."""
    timeline = clock.timeline
    if clock.name not in frame or not clock.is_followed or (series.accumulating and not timeline.in_order):
        return None
    which, labels = pd.factorize(frame.as_given(clock.name))
    times = timeline.ruler.numbers(list(labels))[which]
    ends = np.full(max(numbers.max(), series.numbers.max()) + 1, -np.inf)
    np.maximum.at(ends, series.numbers, timeline.times)
    if not (clock.is_a_time or (times > ends[numbers]).all()):
        return None
    if np.isnan(times).any():
        if timeline.ruler.certain or clock.declared:
            raise Error(
                f"The new table's {clock.name!r} is not a time like the fitted ones in "
                f"{frame.place(int(np.isnan(times).argmax()))}."
            )
        return None
    return times


def _repeats(series: RowSeries, frame: Frame, numbers: Array, outputs: Arrays, observed: Arrays) -> Array:
    """For each series, whether the new rows begin with the fitted ones, as far as the columns can tell."""
    table, count = series.table, max(numbers.max(), series.numbers.max()) + 1
    steps, fitted_steps = row_steps(numbers, np.arange(frame.size)), row_steps(series.numbers, table.steps)
    lengths = np.bincount(series.numbers, minlength=count)
    inside = np.flatnonzero(steps < lengths[numbers])
    firsts = np.cumsum(lengths) - lengths
    in_order = np.lexsort((fitted_steps, series.numbers))
    rows, starts = in_order[firsts[numbers[inside]] + steps[inside]], in_order[firsts[numbers[inside]]]
    alike, telling = np.ones(len(inside), bool), np.zeros(len(inside), bool)
    for name in (name for name in frame if name in table.frame and name not in table.outputs and len(inside)):
        fitted = table.frame[name][0]
        alike &= ~differing(frame[name][0][inside], fitted[rows])
        telling |= differing(fitted[rows], fitted[starts])
    seen = np.zeros(len(inside), bool)
    for name, given in outputs.items():
        same = in_any_data_set(given[inside], observed[name][:, rows])
        seen, alike = seen | same, alike & (same | np.isnan(given[inside]))

    def each(marked: Array) -> Array:
        return np.bincount(numbers[inside][marked], minlength=count)

    repeats = (each(alike) == lengths) & (each(telling | seen) > 0)
    # A table of the fitted one's size is a scenario for the same rows, if it begins as they did.
    if frame.size == table.size and (numbers == series.numbers).all() and (seen.any() or not table.used_lags):
        repeats |= (each(seen & (steps[inside] == 0)) > 0) | (not table.used_lags)
    return repeats


def _with_skipped_rows(
    series: RowSeries, clock: Clock, frame: Frame, numbers: Array, times: Array, remarks: list[str]
) -> tuple[Frame, Array, Array]:
    """The new table, its series and its times, followed by a row for each step that it skips."""
    table, timeline = series.table, clock.timeline
    every_number, every_time = np.r_[series.numbers, numbers], np.r_[timeline.times, times]
    order = np.lexsort((every_time, every_number))
    ends = np.full(every_number.max() + 1, -np.inf)
    np.maximum.at(ends, series.numbers, timeline.times + _tie(clock))
    later = (np.diff(every_number[order]) == 0) & (every_time > ends[every_number])[order[1:]]
    before, after = order[:-1][later], order[1:][later]
    labels = [*table.frame.as_given(clock.name), *frame.as_given(clock.name)]
    joined = {
        name: np.concatenate([column, frame.complete(name, local=name in table.taken)])
        for name, column in table.columns.items()
        if name in frame and name in table.taken
    }
    steps, found = steps_ahead(
        timeline,
        every_time[after] - every_time[before],
        [labels[at] for at in after],
        clock.name,
        counted=series.counts_steps_of(type(timeline)(timeline.ruler, every_number, every_time), joined),
        as_given=False,
    )
    remarks += found
    if not len(skips := np.flatnonzero(steps > 1)):
        return frame, numbers, times
    added = [timeline.labels_between(labels[before[at]], labels[after[at]], steps[at]) for at in skips]
    starts = np.unique(every_number, return_index=True)[1][np.unique(every_number, return_inverse=True)[1]]
    unknown = [
        name
        for name in table.columns
        if name != clock.name
        and name in frame
        and differing(both := np.concatenate([table.frame[name][0], frame[name][0]]), both[starts]).any()
    ]
    if unknown:
        raise Error(
            f"The new table skips {label_key(added[0][0])} in {clock.name!r}, on which later rows depend. "
            f"Give it a row for every step from the fitted table's end, with their {quoted(unknown)}."
        )
    sources = np.r_[np.arange(frame.size), np.repeat(after[skips] - table.size, steps[skips] - 1)]
    skipped = [label for some in added for label in some]
    columns = {name: frame.as_given(name) for name in frame if name not in table.outputs}
    columns = {
        name: column[sources]
        if isinstance(column, np.ndarray)
        else column.iloc[sources].reset_index(drop=True)
        for name, column in columns.items()
    }
    columns[clock.name] = pd.Series([*frame.as_given(clock.name), *skipped])
    return frame.with_columns(columns), numbers[sources], np.r_[times, timeline.ruler.numbers(skipped)]


def _tie(clock: Clock) -> float:
    """Times that are closer than this are one time, rounded in two ways."""
    return 1e-6 * float(clock.timeline.gaps.min(initial=1.0))


def place_rows(
    series: RowSeries, frame: Frame, outputs: Arrays, observed: Arrays, remarks: list[str]
) -> tuple[Frame, Placement]:
    """Also returns the new table, which may have gained rows at its end.

    `outputs` are those that it gives.
    """
    table, clock, numbers = series.table, series.clock, _series_numbers(series, frame)
    times = _new_times(series, clock, frame, numbers) if clock else None
    if clock and times is not None:
        if (twice := pd.DataFrame({"series": numbers, "time": times}).duplicated()).any():
            raise Error(
                f"The new table has the {clock.name!r} of {frame.place(int(twice.argmax()))} twice in one "
                "series, whose rows follow each other. Predict each scenario in a call of its own."
            )
        frame, numbers, times = _with_skipped_rows(series, clock, frame, numbers, times, remarks)
        fitted_times, tie, step = clock.timeline.times, _tie(clock), table.step
    else:
        repeats, fitted_times = _repeats(series, frame, numbers, outputs, observed), table.steps
        ends = np.zeros(len(repeats), int)
        np.maximum.at(ends, series.numbers, fitted_times + 1)
        times = row_steps(numbers, np.arange(frame.size)) + np.where(repeats, 0, ends)[numbers]
        tie, step = 0.5, float(bool(table.step))
        if series.accumulating:
            remarks.append(
                f"The derived value {quoted(series.accumulating)} depends on earlier rows, and no column of "
                "times says where the new ones stand. They were taken to "
                f"{'begin with' if repeats.any() else 'follow'} the fitted rows. Give both tables such a "
                "column, and name it with lf.Rows(..., time=)."
            )
    every_number, every_time = np.r_[series.numbers, numbers], np.r_[fitted_times, times].astype(float)
    order = np.lexsort((every_time, every_number))
    fresh = np.r_[True, (np.diff(every_number[order]) != 0) | (np.diff(every_time[order]) > tie)]
    rows = np.empty(len(order), int)
    rows[order] = fresh.cumsum() - 1
    fitted, new = np.full((2, fresh.sum()), ABSENT)
    fitted[rows[: table.size]], new[rows[table.size :]] = np.arange(table.size), np.arange(frame.size)
    numbers, times = every_number[order][fresh], every_time[order][fresh]
    placement = Placement(fitted, new, numbers, row_steps(numbers, times, step))
    return frame, placement.taking(_like_the_fitted_table(placement, series.numbers, times))


def _like_the_fitted_table(placement: Placement, fitted_series: Array, times: Array) -> Array:
    """An order of the rows that keeps the fitted ones', and keeps each series together if they were."""
    starts = np.flatnonzero(np.r_[True, np.diff(fitted_series) != 0])
    if len(starts) > len(np.unique(fitted_series)):
        return np.lexsort((times, np.where(placement.fitted == ABSENT, len(fitted_series), placement.fitted)))
    ranks = len(fitted_series) + np.arange(placement.series.max() + 1)
    ranks[fitted_series[starts]] = starts
    return np.lexsort((times, ranks[placement.series]))
