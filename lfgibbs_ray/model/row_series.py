"""Reading a table as one or more series, for `previous` and for derived values that accumulate."""

from dataclasses import dataclass

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays
from lfgibbs_ray.errors import quoted
from lfgibbs_ray.model.across_rows import changes_on, order_dependent, separate_series, takes_other_rows
from lfgibbs_ray.model.columns import INDEX
from lfgibbs_ray.model.plate_order import OrderNotes
from lfgibbs_ray.model.row_order import Clock, find_clock, restarting_time, row_steps
from lfgibbs_ray.model.row_table import RowTable
from lfgibbs_ray.model.scope import Scope
from lfgibbs_ray.model.times import Timeline
from lfgibbs_ray.notes import Finding


@dataclass(frozen=True)
class RowSeries:
    table: RowTable
    accumulating: list[str]  # These derived values depend on the order of the rows.
    column: str | None  # Each group of this column is one series.
    numbers: Array  # This is the number of each row's series.
    clock: Clock | None
    needs_every_row: bool  # The accumulating values change when every other row is left out.

    def counts_steps_of(self, timeline: Timeline, columns: Arrays) -> bool:
        """Return True if gaps in time count steps, and none of these columns already accounts for them."""
        # A function that sees all rows at once can take differences by itself.
        lagged = columns if self.accumulating else {lag.source for lag in self.table.used_lags.values()}
        return not any(
            timeline.is_tracked_by(column) or (name in lagged and timeline.is_followed_by(column))
            for name, column in columns.items()
        )


def _time_candidates(table: RowTable, but: str | None) -> list[str]:
    return [name for name in (*table.column_names, INDEX) if name != but and table.frame.has_one(name)]


def read_series(scope: Scope, accumulating: list[str], values: Arrays) -> RowSeries:
    """Find the table's series and its column of times. The `accumulating` values depend on row order."""
    table = scope.table
    assert table is not None
    column = table.series_column
    if column is None and accumulating and not table.used_lags:
        column = separate_series(scope, accumulating, values)
    numbers, candidates = table.groups(column), _time_candidates(table, column)
    unused = [name for name in candidates if name not in table.columns]
    clock = find_clock(table.frame, table.time_column, numbers, candidates, unused)
    thinned = np.flatnonzero(row_steps(numbers, np.arange(table.size)) % 2 == 0)
    needs_every_row = any(changes_on(scope, scope.derived[name], values, thinned) for name in accumulating)
    return RowSeries(table, accumulating, column, numbers, clock, needs_every_row)


def _order_warning(series: RowSeries, clock: Clock) -> Finding | None:
    if clock.timeline.in_order:
        return None
    if series.accumulating:
        return Finding(
            "unsorted-series",
            f"The derived value {quoted(series.accumulating)} depends on the order of the rows, but they are "
            f"not in order of {clock.name!r}.",
            "Sort the table, or give lf.Rows time=False if it is meant so.",
            series.accumulating,
        )
    if clock.is_followed:
        return None
    return Finding(
        "unsorted-series",
        f"The rows are not in order of {clock.name!r}, and `previous` follows the table's order.",
        f"Give lf.Rows time={clock.name!r} to follow that column, or time=False if the table's order is "
        "meant.",
    )


def follow_time(scope: Scope, derived: list[str], values: Arrays, notes: OrderNotes) -> None:
    """Make the table's `previous` values follow its column of times, and note what remains in doubt.

    `derived` are the derived values that the rows take, and `values` a few draws on which to try them.
    """
    accumulating = [
        name for name in order_dependent(scope, derived, values) if takes_other_rows(scope, name, values)
    ]
    if not (scope.table and (accumulating or scope.table.used_lags)):
        return
    series = read_series(scope, accumulating, values)
    table, clock = series.table, series.clock
    if clock is None:
        unused = [name for name in _time_candidates(table, series.column) if name not in table.taken]
        if table.time_column is None and (back := restarting_time(table.frame, series.numbers, unused)):
            row = table.place(back[1])
            cause = f"The rows are read as a series, but {back[0]!r} goes back in {row}."
            remedy = (
                "Sort the table, and if it holds several series, name their column with "
                "lf.Rows(..., series=). If its order is meant, give time=False."
            )
            notes.warnings.append(Finding("unsorted-series", cause, remedy, rows=[row]))
        return
    timeline, before = clock.timeline, table.steps
    if warning := _order_warning(series, clock):
        notes.warnings.append(warning)
        return
    taken = {name: column for name, column in table.columns.items() if name in table.taken}
    holes = bool(timeline.absent) and series.counts_steps_of(timeline, taken)
    sure = clock.declared or (clock.is_a_time and timeline.ruler.plain_holes)
    breaks = holes and sure and bool(timeline.step) and not series.accumulating
    if table.used_lags:
        table.follow(timeline.times, timeline.step if breaks else 0)
        table.clock_name = clock.name
        if (table.steps != before).any():
            notes.changes.append(f"`previous` follows the times in {clock.name!r}.")
    if holes and not breaks:
        widest = timeline.order[1:][np.diff(series.numbers[timeline.order]) == 0][timeline.gaps.argmax()]
        row = table.place(int(widest))
        cause = (
            f"The times in {clock.name!r} are unevenly spaced, as before {row}, yet each gap counts as one "
            "step."
        )
        remedy = (
            "Add the absent rows with their outputs missing, or let the model take a column with the time "
            "since the row before. If each gap is one step, give lf.Rows time=False."
        )
        notes.warnings.append(Finding("uneven-steps", cause, remedy, rows=[row]))
