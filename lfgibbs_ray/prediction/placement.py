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
from lfgibbs_ray.model.row_order import row_steps
from lfgibbs_ray.model.row_series import RowSeries
from lfgibbs_ray.prediction.new_times import ABSENT, clock_for, new_times, repeats_fitted_rows, series_numbers
from lfgibbs_ray.prediction.skipped_rows import tie_width, with_every_step


@dataclass(frozen=True)
class Placement:
    """The rows of the joined table. `fitted` and `new` give each one's row in those tables, or `ABSENT`."""

    fitted: Array
    new: Array
    series: Array
    steps: Array

    def taking(self, rows: Array) -> "Placement":
        return Placement(self.fitted[rows], self.new[rows], self.series[rows], self.steps[rows])

    def joined(self, fitted: Array, new: Array, *, new_where: Array | bool = True) -> Array:
        """Join a column of both tables. A row that both have takes the new value where `new_where` holds."""
        is_new = (self.fitted == ABSENT) | ((self.new != ABSENT) & new_where)
        return np.concatenate([fitted, new])[np.where(is_new, len(fitted) + self.new, self.fitted)]

    def from_on(self, marked: Array) -> Array:
        """Extend a mask to every row that follows a marked one in its series."""
        first = np.full(self.series.max() + 1, np.inf)
        np.minimum.at(first, self.series[marked], self.steps[marked])
        return self.steps >= first[self.series]

    def before_last(self, marked: Array) -> Array:
        """Mark the rows that come before the last marked row of their series."""
        last = np.full(self.series.max() + 1, -1)
        np.maximum.at(last, self.series[marked], self.steps[marked])
        return self.steps < last[self.series]


def appended(fitted: int, new: int, copies: int = 1) -> Placement:
    """Place the new rows after some `copies` of the fitted ones, for a model that ignores their order."""
    old = np.tile(np.arange(fitted), copies)
    rows = np.arange(len(old) + new)
    return Placement(np.r_[old, np.full(new, ABSENT)], np.maximum(rows - len(old), ABSENT), rows, 0 * rows)


def place_rows(
    series: RowSeries, frame: Frame, outputs: Arrays, observed: Arrays, remarks: list[str]
) -> tuple[Frame, Placement]:
    """Return the new table, with any skipped rows added at its end, and the placement of all rows."""
    table, clock, numbers = series.table, clock_for(series, frame), series_numbers(series, frame)
    times = new_times(series, clock, frame, numbers, outputs, observed, remarks) if clock else None
    if clock and times is not None:
        if (twice := pd.DataFrame({"series": numbers, "time": times}).duplicated()).any():
            raise Error(
                f"The new table has the {clock.name!r} of {frame.place(int(twice.argmax()))} twice in one "
                "series, whose rows follow each other. Predict each scenario in a call of its own."
            )
        frame, numbers, times = with_every_step(series, clock, frame, numbers, times, remarks)
        fitted_times, tie, step = clock.timeline.times, tie_width(clock), table.step
    else:
        repeats, fitted_times = repeats_fitted_rows(series, frame, numbers, outputs, observed), table.steps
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
    """Order the rows so that the fitted ones keep their order, and a series stays together if it was."""
    starts = np.flatnonzero(np.r_[True, np.diff(fitted_series) != 0])
    if len(starts) > len(np.unique(fitted_series)):
        return np.lexsort((times, np.where(placement.fitted == ABSENT, len(fitted_series), placement.fitted)))
    ranks = len(fitted_series) + np.arange(placement.series.max() + 1)
    ranks[fitted_series[starts]] = starts
    return np.lexsort((times, ranks[placement.series]))
