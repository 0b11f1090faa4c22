"""A forecast may name only its last time. The rows that lead up to it must be simulated all the same."""

import numpy as np
import pandas as pd

from lfgibbs_ray.arrays import Array, first_in_group
from lfgibbs_ray.errors import Error, quoted
from lfgibbs_ray.model.columns import Frame
from lfgibbs_ray.model.labels import label_key
from lfgibbs_ray.model.row_order import Clock
from lfgibbs_ray.model.row_series import RowSeries
from lfgibbs_ray.model.row_table import differing
from lfgibbs_ray.model.times import Timeline
from lfgibbs_ray.prediction.steps_ahead import steps_ahead


def _with_skipped_rows(
    series: RowSeries, clock: Clock, frame: Frame, numbers: Array, times: Array, remarks: list[str]
) -> tuple[Frame, Array, Array]:
    """Return the new table, its series and its times, each extended by a row for every skipped step."""
    table, timeline = series.table, clock.timeline
    every_number, every_time = np.r_[series.numbers, numbers], np.r_[timeline.times, times]
    order = np.lexsort((every_time, every_number))
    ends = np.full(every_number.max() + 1, -np.inf)
    np.maximum.at(ends, series.numbers, timeline.times + tie_width(clock))
    later = (np.diff(every_number[order]) == 0) & (every_time > ends[every_number])[order[1:]]
    before, after = order[:-1][later], order[1:][later]
    labels = [*table.frame.as_given(clock.name), *frame.as_given(clock.name)]
    gaps, end_labels = every_time[after] - every_time[before], [labels[at] for at in after]
    steps, step_remarks = steps_ahead(timeline, gaps, end_labels, clock.name, counted=True, as_given=False)
    remarks += step_remarks
    if not len(skips := np.flatnonzero(steps > 1)):
        return frame, numbers, times
    added = [timeline.labels_between(labels[before[at]], labels[after[at]], steps[at]) for at in skips]
    starts = first_in_group(every_number)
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


def with_every_step(
    series: RowSeries, clock: Clock, frame: Frame, numbers: Array, times: Array, remarks: list[str]
) -> tuple[Frame, Array, Array]:
    """Add the skipped rows, unless the model itself allows for the time between rows."""
    table, fitted = series.table, clock.timeline
    timeline = Timeline(fitted.ruler, np.r_[series.numbers, numbers], np.r_[fitted.times, times])
    columns = {
        name: np.concatenate([column, frame.complete(name, local=True)])
        for name, column in table.columns.items()
        if name in frame and name in table.taken
    }
    if series.counts_steps_of(timeline, columns):
        return _with_skipped_rows(series, clock, frame, numbers, times, remarks)
    if not series.needs_every_row or not fitted.step or any(map(timeline.is_tracked_by, columns.values())):
        return frame, numbers, times
    # The function takes the time, but may still advance one step for each row. Extra rows do no harm.
    try:
        return _with_skipped_rows(series, clock, frame, numbers, times, remarks)
    except Error as error:
        remarks.append(
            f"The derived value {quoted(series.accumulating)} is right only if it allows for this. {error}"
        )
        return frame, numbers, times


def tie_width(clock: Clock) -> float:
    """Times that are closer than this are one time, rounded in two ways."""
    return 1e-6 * float(clock.timeline.gaps.min(initial=1.0))
