"""Finding the series and the time of each new row.

A repeated number may mean a fitted row, or a counter that has begun again. The other columns help to decide.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from lfgibbs_ray.arrays import Array, Arrays, first_in_group
from lfgibbs_ray.errors import Error
from lfgibbs_ray.model.columns import Frame
from lfgibbs_ray.model.labels import label_key
from lfgibbs_ray.model.row_order import Clock, row_steps
from lfgibbs_ray.model.row_series import RowSeries
from lfgibbs_ray.model.row_table import differing

ABSENT = -1  # This stands for a row that a table does not have.


def in_any_data_set(outputs: Array, observed: Array) -> Array:
    """Mark the `outputs` that equal those of the same row in any of the `observed` data sets."""
    repeated = np.zeros(len(outputs), bool)
    for seen in observed:
        if (both := ~np.isnan(outputs + seen)).any():
            repeated[both] |= ~differing(outputs[both], seen[both])
    return repeated


def series_numbers(series: RowSeries, frame: Frame) -> Array:
    """Number each new row's series as the fitted table does. A new series gets the next free number."""
    if series.column is None:
        return np.zeros(frame.size, int)
    if series.column not in frame:
        raise Error(f"The new table lacks the column {series.column!r}.")
    labels, firsts = np.unique(series.table.frame[series.column][0], return_index=True)
    numbers = dict(zip(map(label_key, labels), series.numbers[firsts], strict=True))
    distinct, which = np.unique(frame[series.column][0], return_inverse=True)
    return np.array([numbers.setdefault(label_key(label), len(numbers)) for label in distinct])[which]


def clock_for(series: RowSeries, frame: Frame) -> Clock | None:
    """Return the fitted table's column of times, if the new table has it too and the rows follow it."""
    clock = series.clock
    if not (clock and clock.name in frame and clock.is_followed):
        return None
    if series.accumulating and not clock.timeline.in_order:
        return None
    return replace(clock, timeline=clock.timeline.read_for(list(frame.as_given(clock.name).unique())))


def _counts_again(
    series: RowSeries, clock: Clock, frame: Frame, fitted_rows: Array, outputs: Arrays, observed: Arrays
) -> bool:
    """Return True if rows that repeat fitted times are new all the same, like the months of another year.

    `fitted_rows` holds the fitted row that has each new row's time, or `ABSENT`.
    """
    table, both = series.table, np.flatnonzero(fitted_rows != ABSENT)
    if not len(both):
        return False
    rows, firsts = fitted_rows[both], first_in_group(series.numbers)
    for name in frame:
        if name in table.column_names and name != clock.name and name not in table.taken:
            fitted = table.frame[name][0]
            constant_in_series = not differing(fitted, fitted[firsts]).any()
            if constant_in_series and differing(frame[name][0][both], fitted[rows]).any():
                return True
    scored = table.has_past(observed)[0, rows] & bool(table.used_lags)
    for name, given in outputs.items():
        stated = scored & ~np.isnan(given[both] + observed[name][0, rows])
        if stated.any() and not in_any_data_set(given[both], observed[name][:, rows])[stated].any():
            return True
    return False


def new_times(
    series: RowSeries,
    clock: Clock,
    frame: Frame,
    numbers: Array,
    outputs: Arrays,
    observed: Arrays,
    remarks: list[str],
) -> Array | None:
    """Return the new rows' times, or None if the column cannot be relied on to place them."""
    timeline, (which, labels) = clock.timeline, pd.factorize(frame.as_given(clock.name))
    times, sure = timeline.ruler.numbers(list(labels))[which], clock.declared or timeline.ruler.certain
    if np.isnan(times).any() and sure:
        place = frame.place(int(np.isnan(times).argmax()))
        raise Error(f"The new table's {clock.name!r} is not a time like the fitted ones in {place}.")
    span = pd.Series(timeline.times).groupby(series.numbers).agg(["min", "max"]).reindex(numbers)
    if sure or not ((times <= span["max"].to_numpy()) | np.isnan(times)).any():
        return times
    # A column of plain numbers that the user did not declare may be a counter that has begun again.
    fitted_rows = pd.MultiIndex.from_arrays([series.numbers, timeline.times]).get_indexer(
        pd.MultiIndex.from_arrays([numbers, times])
    )
    wraps = bool(series.table.used_lags) and (times < span["min"].to_numpy()).any()
    whole = len(set(fitted_rows) - {ABSENT}) == np.isin(series.numbers, numbers).sum()
    remedy = f"If it does tell their time, give lf.Rows time={clock.name!r}."
    if wraps or np.isnan(times).any() or _counts_again(series, clock, frame, fitted_rows, outputs, observed):
        if not whole:
            remarks.append(
                f"The new rows go on from the fitted ones, whatever their {clock.name!r} says. {remedy}"
            )
        return None
    if not clock.is_a_time:
        return None
    unseen = all(np.isnan(given).all() for given in outputs.values())
    if series.table.used_lags and unseen and not whole and (times == span["min"].to_numpy()).any():
        remarks.append(
            f"The new table's {clock.name!r} begins where the fitted one's does, so its rows are taken to be "
            "fitted ones. For a forecast, let it count on from the end."
        )
    return times


def repeats_fitted_rows(
    series: RowSeries, frame: Frame, numbers: Array, outputs: Arrays, observed: Arrays
) -> Array:
    """Mark the series whose new rows begin by repeating the fitted ones, as far as the columns can tell."""
    table, count = series.table, max(numbers.max(), series.numbers.max()) + 1
    steps, fitted_steps = row_steps(numbers, np.arange(frame.size)), row_steps(series.numbers, table.steps)
    lengths = np.bincount(series.numbers, minlength=count)
    inside = np.flatnonzero(steps < lengths[numbers])
    firsts = np.cumsum(lengths) - lengths
    in_order = np.lexsort((fitted_steps, series.numbers))
    rows, starts = in_order[firsts[numbers[inside]] + steps[inside]], in_order[firsts[numbers[inside]]]
    alike, varying = np.ones(len(inside), bool), np.zeros(len(inside), bool)
    for name in (name for name in frame if name in table.frame and name not in table.outputs and len(inside)):
        fitted = table.frame[name][0]
        alike &= ~differing(frame[name][0][inside], fitted[rows])
        varying |= differing(fitted[rows], fitted[starts])
    seen = np.zeros(len(inside), bool)
    for name, given in outputs.items():
        same = in_any_data_set(given[inside], observed[name][:, rows])
        seen, alike = seen | same, alike & (same | np.isnan(given[inside]))

    def count_by_series(marked: Array) -> Array:
        return np.bincount(numbers[inside][marked], minlength=count)

    repeats = (count_by_series(alike) == lengths) & (count_by_series(varying | seen) > 0)
    # A table of the fitted one's size is a scenario for the same rows, if it begins as they did.
    if frame.size == table.size and (numbers == series.numbers).all() and (seen.any() or not table.used_lags):
        repeats |= (count_by_series(seen & (steps[inside] == 0)) > 0) | (not table.used_lags)
    return repeats
