"""The table of an `lf.Process`: that of `lf.Rows`, with the times at which each series is seen."""

import copy
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, cast

import numpy as np
import pandas as pd

from lfgibbs_ray.arrays import Array, Arrays, first_in_group
from lfgibbs_ray.errors import Error
from lfgibbs_ray.model.columns import Frame, as_numbers, plain_column
from lfgibbs_ray.model.labels import label_key
from lfgibbs_ray.model.lags import Lag
from lfgibbs_ray.model.plate import Plate
from lfgibbs_ray.model.plate_order import OrderNotes
from lfgibbs_ray.model.process import Process
from lfgibbs_ray.model.row_table import RowTable
from lfgibbs_ray.model.timetable import Timetable
from lfgibbs_ray.notes import Finding


def _as_times(column: pd.Series, role: str) -> pd.Series:
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    if plain_column(column)[0].dtype.kind != "U":
        return column
    try:
        return pd.to_numeric(column.astype(object))
    except (ValueError, TypeError):
        pass
    try:
        return pd.to_datetime(column.astype(str), format="ISO8601")
    except (ValueError, TypeError):
        raise Error(
            f"{role} must hold numbers or dates, but it has text such as {str(column.iloc[0])!r}. Convert "
            "it, as with pandas.to_datetime."
        ) from None


def _time_column(frame: Frame, name: str) -> pd.Series:
    if frame.complete(name).ndim > 1:
        raise Error(f"The column {name!r} must have one time in each row.")
    return _as_times(frame.as_given(name), f"The column {name!r}")


class ProcessTable(RowTable):
    def __init__(
        self,
        process: Process,
        plates: Mapping[str, Plate],
        outer: Mapping[str, Arrays],
        parameters: Collection[str],
        others: Collection[str],
        findings: OrderNotes | None,
    ) -> None:
        self.labels_of_rows: Arrays = {}  # A message names a row by its series and its time.
        super().__init__(process, plates, outer, parameters, others, findings)
        self.origin = process.origin
        self.dt = cast(float | None, process.dt)
        self.time_column = process.time or False
        self.time_name, self.dated, self.on_local_clock, self.zone = process.time, False, False, None
        if process.time in self.outputs:
            raise Error(f"{process.time!r} is both the time and an output. The times must be known.")
        if process.time:
            column = _time_column(self.frame, process.time)
            local = plain_column(column, local=True)[0]
            self.dated, self.zone = local.dtype.kind == "M", getattr(column.iloc[0], "tzinfo", None)
            # Daily rows are a day apart, also when the clocks change.
            self.on_local_clock = self.dated and not np.ptp(local - local.astype("datetime64[D]"))
            times = self.times_in(self.frame)
            self.columns[process.time] = local
        else:
            times = self.steps.astype(float)
        self.timetable = self.timetable_of(
            self.series, times, self.origins_in(self.frame, self.series), self.place
        )
        self.follow(times)
        self.labels_of_rows = self.labels_in(self.frame)
        self.first_scored = 0  # Earlier rows of a series lack a value that `observe` takes, and are given.
        self.looked_back_on: Arrays = {}  # Each output must be there in these rows.
        self._original: ProcessTable | None = None  # A replay's table is a copy of this.

    def timetable_of(
        self, series: Array, times: Array, origins: Array | None, place: Callable[[int], str]
    ) -> Timetable:
        timetable = Timetable.of(series, times, origins, self.dt, self.dated, place)
        return timetable if self.on_local_clock else replace(timetable, zone=self.zone)

    def _in_its_zone(self, column: pd.Series) -> pd.Series:
        if self.zone is None or column.dtype.kind != "M":
            return column
        return column.dt.tz_localize(self.zone) if column.dt.tz is None else column.dt.tz_convert(self.zone)

    def _numbers(self, column: pd.Series, role: str) -> Array:
        times = plain_column(self._in_its_zone(column), local=self.on_local_clock)[0]
        if (times.dtype.kind == "M") != self.dated or times.dtype.kind == "b":
            raise Error(f"{role} must hold {'dates' if self.dated else 'numbers'}, as the times do.")
        if times.dtype.kind == "i" and (times.astype(float).astype(np.int64) != times).any():
            raise Error(f"{role} has more digits than floating point can hold. Subtract a constant from it.")
        return as_numbers(times)

    def times_in(self, frame: Frame) -> Array:
        """Return the times of this table or of a new one, as numbers."""
        assert self.time_name is not None
        return self._numbers(_time_column(frame, self.time_name), f"The column {self.time_name!r}")

    def labels_in(self, frame: Frame) -> Arrays:
        """Return a table's series and times, as a user would look for them."""
        labels = {self.series_column: frame.complete(self.series_column)} if self.series_column else {}
        if self.time_name:
            labels[self.time_name] = plain_column(
                self._in_its_zone(_time_column(frame, self.time_name)), local=True
            )[0]
        return labels

    def origins_in(self, frame: Frame, series: Array) -> Array | None:
        """Return the origin of each row's series, or None if each begins at its first row."""
        if self.origin is None:
            return None
        if not (isinstance(self.origin, str) and self.origin in (*frame, *self.column_names)):
            if (
                np.ndim(self.origin)
                or pd.isna(self.origin)
                or (isinstance(self.origin, Real) and np.isinf(float(self.origin)))
            ):
                raise Error(f"origin must be one time, or the name of a column, not {self.origin!r}.")
            role = "origin names no column, so it"
            return np.full(frame.size, self._numbers(_as_times(pd.Series([self.origin]), role), "origin")[0])
        if self.origin not in frame:
            raise Error(f"{frame.role} has a new series, so it needs the column {self.origin!r}.")
        origins = self._numbers(_time_column(frame, self.origin), f"The column {self.origin!r}")
        if (differs := origins != origins[first_in_group(series)]).any():
            raise Error(
                f"The origin {self.origin!r} must be the same throughout a series, but it changes in "
                f"{frame.place(int(differs.argmax()))}."
            )
        return origins

    def place(self, row: int) -> str:
        labels = [f"{name} {label_key(column[row])}" for name, column in self.labels_of_rows.items()]
        return super().place(row) + (f" ({', '.join(labels)})" if labels else "")

    def series_name(self, number: int) -> str:
        if not self.series_column:
            return "the series"
        first = self.timetable.order[self.timetable.starts[number]]
        return f"{self.series_column} {label_key(self.labels_of_rows[self.series_column][first])}"

    def with_memory(self, members: Array) -> list[Array]:
        """A row depends on the members of its series' earlier rows too. Return the ends of their range."""
        if len(members) != len(self.timetable.series):  # These rows are only being predicted.
            return [members]
        return [members, *(self.timetable.so_far(end, members) for end in (np.maximum, np.minimum))]

    def looking_back(self, lags: dict[str, Lag], looked_back_on: Arrays) -> "ProcessTable":
        """Return a copy whose derived values take these `lags`, as those of a replay do."""
        table = copy.copy(self)
        table._frame, table._original = self._frame, self
        table.used_lags, table.looked_back_on = lags, looked_back_on
        return table

    def add_labels(self, output: str, labels: Collection[str]) -> None:
        super().add_labels(output, labels)
        if self._original:
            self._original.add_labels(output, labels)

    def has_past(self, outputs: Mapping[str, Array]) -> Array:
        return np.broadcast_to(self.steps >= self.first_scored, outputs[self.outputs[0]].shape)

    def gaps(self, outputs: Mapping[str, Array]) -> list[Finding]:
        """A process bridges every gap."""
        return []

    def require_outputs(self, outputs: Mapping[str, Array]) -> None:
        """Refuse missing outputs that later rows take, and that nothing can stand in for."""
        for name, rows in self.looked_back_on.items():
            if (lacking := rows & np.isnan(outputs[name])).any():
                raise Error(
                    f"{name!r} is missing in {self.place(int(lacking.argmax()))}, but a later row takes it "
                    "through `previous`. If that row starts its series, fill it in or drop it. Otherwise "
                    "build the lf.Process on the table that has the gap."
                )

    def read_outputs(self, observed: Any, where: str) -> Arrays:
        outputs = super().read_outputs(observed, where)
        self.require_outputs(outputs)
        return outputs
