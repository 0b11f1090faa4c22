"""This module places a new table's rows among a process's fitted ones.

Each series is *led in* by its last fitted rows before the table's first time for it. From there on, only the
new rows count.
"""

from dataclasses import replace

import numpy as np

from lfgibbs_ray.arrays import Array, group_indices
from lfgibbs_ray.errors import Error
from lfgibbs_ray.model.columns import Frame
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.labels import label_key
from lfgibbs_ray.model.row_order import row_steps
from lfgibbs_ray.model.row_table import differing
from lfgibbs_ray.simulation.series_shards import dynamics_of

_ROUNDING = 1e-6  # A time that has been through a file may differ from the fitted one by this share of a gap.


class JoinedSeries:
    """The `timetable` has the `lead` rows of the fitted table first, and then the new table's."""

    def __init__(self, graph: Graph, frame: Frame) -> None:
        self.graph, self.dynamics, self.frame = graph.unreplayed, dynamics_of(graph), frame
        self.table, self.remarks = self.dynamics.table, list[str]()
        self.series, self.fitted_rows = self._series()
        self.times, before = self._times(), self.table.timetable
        needed = max((lag.steps for lag in self.dynamics.lags.values()), default=1)
        self.leads, replaced = [], []
        for fitted, new in zip(self.fitted_rows, group_indices(self.series), strict=True):
            new, slack = new[np.argsort(self.times[new])], _ROUNDING * before.gaps[fitted].max(initial=0)
            earlier = before.times[fitted] < self.times[new[0]] - slack
            self.leads.append(fitted[earlier][-needed:])
            self._remark_on_skipped(later := fitted[~earlier], new, slack)
            covering = np.searchsorted(before.times[later], self.times[new] - slack)
            replaced.append([new[covering < len(later)], later[covering[covering < len(later)]]])
        if graph.has_hidden_states:
            self._remark_on_ignored(*np.hstack(replaced))
        self.lead = np.concatenate(self.leads)
        series = np.r_[np.repeat(np.arange(len(self.leads)), list(map(len, self.leads))), self.series]
        times = np.r_[before.times[self.lead], self.times]
        timetable = self.table.timetable_of(series, times, self._origins()[series], self._place)
        self.timetable = replace(
            timetable, steps=timetable.steps * (np.arange(len(series)) >= len(self.lead))
        )
        self.dynamics.require_past(self.timetable, self._place)

    def _place(self, row: int) -> str:
        if row < len(self.lead):
            return self.table.place(int(self.lead[row]))
        return f"{self.frame.place(row - len(self.lead))} of the new table"

    def _series(self) -> tuple[Array, list[Array]]:
        """Number the new rows' series from 0. Also return each one's fitted rows, in order of time."""
        timetable = self.table.timetable
        if not (name := self.table.series_column):
            return np.zeros(self.frame.size, int), [timetable.order]
        if name not in self.frame:
            raise Error(f"The new table lacks the column {name!r}, which says whose each row is.")
        known = map(label_key, np.unique(self.table.column(name)))
        fitted = dict(zip(known, np.split(timetable.order, timetable.starts[1:]), strict=True))
        labels, series = np.unique(self.frame.complete(name), return_inverse=True)
        return series, [fitted.get(label_key(label), np.zeros(0, int)) for label in labels]

    def _times(self) -> Array:
        table, frame = self.table, self.frame
        if table.time_name is not None:
            if table.time_name not in frame:
                raise Error(f"The new table lacks the column of times, {table.time_name!r}.")
            return table.times_in(frame)
        lengths = np.array(list(map(len, self.fitted_rows)))
        if (lengths == np.bincount(self.series)).all():
            self.remarks.append(
                "The process has no `time`, so the new rows come after the fitted ones, though there are as "
                "many. For a scenario, give lf.Process a column of times."
            )
        return (row_steps(self.series, np.arange(frame.size)) + lengths[self.series]).astype(float)

    def _origins(self) -> Array:
        """Return the time from which each series is played."""
        table, before, origins = self.table, self.table.timetable, []
        is_stated = not isinstance(table.origin, str) or table.origin in self.frame
        stated = (
            table.origins_in(self.frame, self.series)
            if is_stated or not all(map(len, self.fitted_rows))
            else None
        )
        for fitted, lead, new in zip(self.fitted_rows, self.leads, group_indices(self.series), strict=True):
            origin = before.begins[fitted[0]] if len(fitted) else self.times[new].min()
            if stated is not None and len(lead) and stated[new[0]] != origin:
                self.remarks.append(
                    "The new table's origin is ignored where a series goes on from a fitted row. To change "
                    "it, give the series from its first row."
                )
            origins.append(
                before.times[lead[0]] if len(lead) else origin if stated is None else stated[new[0]]
            )
        return np.array(origins)

    def _remark_on_ignored(self, new: Array, fitted: Array) -> None:
        """Warn if the `new` rows replace the `fitted` ones but change no column, so are no scenario."""
        functions = self.dynamics.start, self.dynamics.step, self.dynamics.observe
        names = {name for each in functions for name in self.dynamics.columns_of(each, self.graph.scope)}
        if not len(new) or any(
            differing(self.frame.complete(name, local=True)[new], self.table.columns[name][fitted]).any()
            for name in names - {self.table.time_name}
        ):
            return
        self.remarks.append(
            f"The new table goes back to {self.table.place(int(fitted[0]))}, so its predictions ignore the "
            "series' data from there on, as a scenario does. But it changes no column. For a forecast, give "
            "only later rows. For the past given all the data, use `run.states`."
        )

    def _remark_on_skipped(self, fitted: Array, new: Array, slack: float) -> None:
        """A fitted row that the new ones pass over has no effect, though it may have held a dose."""
        times = self.table.timetable.times[fitted]
        covering = np.searchsorted(self.times[new], times - slack)
        fitted, times, covering = (x[covering < len(new)] for x in (fitted, times, covering))
        if not (skipped := self.times[new[covering]] > times + slack).any() or self.remarks:
            return
        for name in self.dynamics.columns_of(self.dynamics.step, self.graph.scope):
            was = self.table.columns[name][fitted[skipped]]
            now = self.frame.complete(name, local=True)[new[covering[skipped]]]
            if name != self.table.time_name and (lost := differing(now, was)).any():
                place = self.table.place(int(fitted[skipped][lost.argmax()]))
                self.remarks.append(
                    f"The new table passes over {place}, so its "
                    f"{name!r} has no effect. To keep that, give the table that row too."
                )
