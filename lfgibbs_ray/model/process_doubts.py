"""A process can be valid and yet not what its author meant. These findings come from its table alone."""

from collections.abc import Collection

import numpy as np

from lfgibbs_ray.model.dynamics import Dynamics
from lfgibbs_ray.model.process_table import ProcessTable
from lfgibbs_ray.model.row_order import find_clock, restarting_time
from lfgibbs_ray.model.scope import Scope
from lfgibbs_ray.notes import Finding


def _lies_in_blocks(members: np.ndarray) -> bool:
    return bool(0 < np.count_nonzero(np.diff(members)) == members.max() < len(members) / 2)


def untold_times(table: ProcessTable, unordered_plates: Collection[str]) -> list[Finding]:
    """Warn if the table seems to have times or series that the process was not told of."""
    if table.time_name:
        return []
    names = [name for name in table.column_names if name != table.series_column and table.frame.has_one(name)]
    clock = find_clock(table.frame, None, table.series, names, ())
    blocks = [name for name in unordered_plates if _lies_in_blocks(table.members[name])]
    if back := restarting_time(table.frame, table.series, names):
        sign = f"But {back[0]!r} looks like a time, and it goes back."
    elif clock and (clock.timeline.absent or not clock.timeline.in_order):
        sign = f"But {clock.name!r} looks like a time, and it does not count those steps."
    elif blocks and not table.series_column:
        sign = f"So the state runs on from one {blocks[0]!r} to the next."
    else:
        return []
    cause = f"The process has no `time`, so each row is one step after the one before it. {sign}"
    remedy = "Name the columns with time= and series=. If that is meant, give time= a column of counts."
    return [Finding("no-time-column", cause, remedy)]


def ignored_first_rows(dynamics: Dynamics, scope: Scope) -> list[Finding]:
    """No step leads to a row at the origin. So a dose there, in a column that only `step` takes, is lost."""
    table, findings = dynamics.table, []
    others = [*dynamics.columns_of(dynamics.start, scope), *dynamics.columns_of(dynamics.observe, scope)]
    others += [lag.source for lag in dynamics.lags.values()]
    is_blank = np.isnan([*table.outputs_in(table.frame, 1.0).values()]).all(axis=0)
    for name in (name for name in dynamics.columns_of(dynamics.step, scope) if name not in others):
        column = table.columns[name]
        if column.dtype.kind not in "biuf" or column.ndim > 1 or table.timetable.is_steady(column):
            continue
        is_event = (column != 0) & (is_blank | (np.mean(column == 0) >= 0.5))
        if len(rows := np.flatnonzero(is_event & (table.timetable.steps == 0))):
            place = table.place(int(rows[0]))
            cause = f"{name!r} has no effect in {place}, since no step leads to a row at the origin."
            remedy = (
                "If it is a dose, which acts from its row onwards, let `step` take it through `previous`. "
                "Otherwise set it to 0 there."
            )
            findings.append(Finding("ignored-first-row", cause, remedy, rows=[place]))
    return findings
