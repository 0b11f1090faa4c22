"""The order in time of a table's rows.

`previous` means one step earlier. So where a column holds the time, rows follow it, and a row after a hole
has no predecessor. The user may name that column. Otherwise it is looked for, and followed only where there
is no doubt about it.
"""

import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lfgibbs_ray.arrays import Array
from lfgibbs_ray.errors import Error
from lfgibbs_ray.model.columns import Frame, ordered_categories, plain_column
from lfgibbs_ray.model.times import Timeline, names_a_time, read_timeline, whole_steps


@dataclass(frozen=True)
class Clock:
    """A column that holds each row's time."""

    name: str
    timeline: Timeline
    declared: bool = False

    @property
    def is_a_time(self) -> bool:
        """True if the column is known to hold times, and not just numbers that happen to count the rows."""
        return self.declared or self.timeline.ruler.certain or names_a_time(self.name)

    @property
    def is_followed(self) -> bool:
        """True if rows are ordered by it. Uneven times in no order may be response times, or birthdays."""
        timeline = self.timeline
        sure = bool(timeline.step) and not timeline.may_be_meant(self.name)
        return self.declared or timeline.in_order or sure


def _timeline(frame: Frame, name: str, series: Array) -> Timeline | None:
    column = frame.as_given(name)
    if column.ndim > 1 or column.isna().any() or plain_column(column.iloc[:1])[0].ndim > 1:
        return None
    which, labels = pd.factorize(column)
    if pd.Series(series * len(labels) + which).duplicated().any():
        return None
    return read_timeline(name, list(labels), series, ordered_categories(column), which)


def _looks_like_a_time(frame: Frame, name: str) -> bool:
    column = frame.as_given(name)
    if column.ndim > 1:
        return False
    first = column.iloc[:1]
    dated = plain_column(first)[0].dtype.kind in "Mm" or re.match(r"\d{4}\D(\d\d|Q?\d)\b", str(first[0]))
    return names_a_time(name) or bool(dated and column.dtype.kind != "f")


def _holds_integers(frame: Frame, name: str) -> bool:
    column = frame.as_given(name)
    return column.ndim == 1 and column.dtype.kind in "iu"


def find_clock(
    frame: Frame,
    declared: str | bool | None,
    series: Array,
    columns: Collection[str],
    unused: Collection[str],
) -> Clock | None:
    """Find the column of times among `columns`, or failing that an `unused` one that counts the rows."""
    if isinstance(declared, str):
        frame.complete(declared)
        if (timeline := _timeline(frame, declared, series)) is None:
            raise Error(
                f"The column {declared!r} must give each row of a series a time of its own, as a number or a "
                "date. If the table holds several series, name their column with `series`."
            )
        return Clock(declared, timeline, declared=True)
    if declared is False:
        return None
    for names in (
        [name for name in columns if _looks_like_a_time(frame, name)],
        [name for name in unused if _holds_integers(frame, name)],
    ):
        clocks = [Clock(name, line) for name in names if (line := _timeline(frame, name, series))]
        if clocks := [clock for clock in clocks if clock.is_a_time or clock.timeline.step]:
            return max(clocks, key=_plausibility)
    return None


def _plausibility(clock: Clock) -> tuple[bool, bool, bool, float]:
    timeline = clock.timeline
    return bool(timeline.step), timeline.ruler.certain, timeline.in_order, -timeline.absent


def restarting_time(frame: Frame, series: Array, columns: Collection[str]) -> tuple[str, int] | None:
    """Find a column and a row where time goes back, as it does if several series were taken for one."""
    restart, order = None, np.argsort(series, kind="stable")
    for name in (name for name in columns if _looks_like_a_time(frame, name)):
        values, missing = frame[name]
        if values.dtype.kind in "iufMm" and not missing.any():
            times = values[order]
            back = (times[1:] < times[:-1]) & (np.diff(series[order]) == 0)
            if back.any():
                restart = restart or (name, int(order[back.argmax() + 1]))
            elif times[0] != times[-1]:
                return None  # Years keep the order where months wrap round.
    return restart


def row_steps(series: Array, times: Array, step: float = 0) -> Array:
    """Number each row within its series by its time. With a `step`, absent times get numbers too."""
    order = np.lexsort((times, series))
    starts = np.r_[True, np.diff(series[order]) != 0]
    increments = np.r_[0, whole_steps(np.diff(times[order]), step)] if step else np.ones(len(order), np.int64)
    totals = np.where(starts, 0, np.maximum(increments, 1)).cumsum()
    steps = np.empty(len(order), np.int64)
    steps[order] = totals - np.maximum.accumulate(np.where(starts, totals, 0))
    return steps
