"""Reading a user's table into NumPy columns, and coding their values as numbers for stores and networks."""

import copy
import hashlib
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lfgibbs_ray.arrays import Array
from lfgibbs_ray.errors import Error, quoted
from lfgibbs_ray.model.foreign import as_pandas, plain_numbers, widened, without_index
from lfgibbs_ray.model.labels import FREE, Axis, Labelled, aligned, axes_of, has_labels

_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")
INDEX = "the index"  # An unnamed index of dates is treated as a column with this name.
_DAY = np.timedelta64(1, "D")


def as_series(column: Any) -> pd.Series:
    """Convert a column to a Series with a default index, keeping its time zone or its categories."""
    column = column.tolist() if isinstance(column, np.ma.MaskedArray) else as_pandas(column)
    if isinstance(column, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        series = pd.Series(column).reset_index(drop=True)
        arrow_backed = isinstance(series.dtype, pd.ArrowDtype)
        return as_pandas(series.array.__arrow_array__()) if arrow_backed else series
    return pd.Series(np.asarray(column) if hasattr(column, "__array__") else list(column))


def ordered_categories(column: Any) -> tuple[Any, ...]:
    """Return a column's categories in their order. The result is empty unless they are ordered."""
    dtype = as_series(column).dtype if np.ndim(column) == 1 else None
    return tuple(dtype.categories) if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered else ()


def _local_clock(times: pd.Series) -> pd.Series:
    if times.dtype.kind == "M":
        return times.dt.tz_localize(None)
    # Each entry has its own zone, as when a file mixes summer and winter offsets.
    return pd.to_datetime(times.map(lambda time: pd.Timestamp(time).tz_localize(None), na_action="ignore"))


def _matrix(column: Any) -> tuple[Array, Array]:
    values = plain_numbers(aligned("A column with several values to a row", column, dtype=None).values)
    if values.dtype.kind not in "biuf":
        raise Error("A column with several values to a row must hold numbers, and as many in every row.")
    return widened(values), np.asarray(~np.isfinite(values.reshape(len(values), -1)).all(axis=1))


def plain_column(column: Any, *, local: bool = False) -> tuple[Array, Array]:
    """Read a column as numbers, booleans, dates, durations or text, and say which of its rows are missing.

    Times with a zone become UTC, which tells them apart, or with `local` the time on their own clock.
    """
    if np.ndim(column := as_pandas(column)) > 1:  # A design matrix has several values in a row.
        return _matrix(column)
    series = as_series(column)
    if isinstance(series.dtype, pd.CategoricalDtype):
        series = series.astype(object)
    missing = series.isna().to_numpy()
    kind = pd.api.types.infer_dtype(present := series[~missing])
    if kind == "mixed" and isinstance(present.iloc[0], list | np.ndarray):
        return _matrix(series.to_numpy())
    # Whole numbers beyond 64 bits can only be ids, which rounding would merge.
    if kind in _NUMBERS and not (kind == "integer" and len(present) and present.max() >= 2**63):
        plain = {"integer": np.int64, "boolean": bool}.get(kind) if not missing.any() else None
        values = (
            series.to_numpy(plain) if plain else series.astype(object).where(~missing, np.nan).to_numpy(float)
        )
    elif kind in ("datetime64", "datetime", "date"):
        times = _local_clock(series) if local else pd.to_datetime(series, utc=True).dt.tz_localize(None)
        values = times.to_numpy("datetime64[us]")
    elif kind in ("timedelta64", "timedelta"):
        values = pd.to_timedelta(series).to_numpy("timedelta64[us]")
    else:
        values = np.array([str(value) for value in series], str)
        missing = missing | (np.char.strip(values) == "")
    return values, missing


def label_numbers(labels: Sequence[str]) -> Array:
    """Hash each label to a number, so that it gets the same number in every table."""
    digests = (hashlib.sha256(label.encode(errors="replace")).digest()[:4] for label in labels)
    return np.array([int.from_bytes(digest, "big") for digest in digests], float)


def as_numbers(values: Array) -> Array:
    """Code a column as floats. Text is hashed, and dates and durations are counted in days."""
    if values.dtype.kind == "U":
        labels, at = np.unique(values, return_inverse=True)
        return label_numbers(labels.tolist())[at].reshape(values.shape)
    if values.dtype.kind in "Mm":
        return (values - np.datetime64(0, "us") if values.dtype.kind == "M" else values) / _DAY
    return values.astype(float, copy=False)


def from_numbers(numbers: Array, kind: str, labels: Sequence[str]) -> Array:
    """Invert `as_numbers` for a column whose dtype has this `kind`. An unknown label becomes empty text."""
    if kind == "U":
        known = dict(zip(label_numbers(labels), labels, strict=True))
        return np.array([known.get(number, "") for number in numbers.ravel()], str).reshape(numbers.shape)
    if kind in "Mm":
        spans = np.rint(numbers * 86_400e6).astype("timedelta64[us]")
        return np.datetime64(0, "us") + spans if kind == "M" else spans
    return numbers.astype({"b": bool, "i": np.int64, "u": np.int64}.get(kind, float))


class Frame(Mapping[str, Any]):
    """One view of a pandas or Polars frame, an Arrow table, or a dict of columns.

    Columns that have an index are matched by it. `role` is what error messages call the table.
    """

    def __init__(self, role: str, table: Any, rows: Axis = FREE) -> None:
        table = as_pandas(table)
        table = table.to_pandas() if hasattr(type(table), "to_pandas") else table
        if not hasattr(table, "keys") or isinstance(table, pd.Series):
            raise Error(f"{role} must be a data frame or a dict of columns, not {type(table).__name__}.")
        self.role, names = role, list(table.keys())
        self._columns = {name: without_index(table[name]) for name in names if isinstance(name, str)}
        self._in_order = False  # This is True once the columns are known to be in the order of the rows.
        self._repeated = {name for name in names if names.count(name) > 1}
        if isinstance(table, pd.DataFrame):
            levels = [name for name in table.index.names if isinstance(name, str) and name not in names]
            self._columns |= {
                name: pd.Series(table.index.get_level_values(name), table.index) for name in levels
            }
            if table.index.name is None and isinstance(table.index, pd.DatetimeIndex | pd.PeriodIndex):
                self._columns[INDEX] = pd.Series(table.index, table.index)
        if scalars := [name for name, column in self._columns.items() if not np.ndim(column)]:
            raise Error(f"{role} must have a value for each row in {quoted(scalars)}.")
        lengths = {name: len(column) for name, column in self._columns.items()}
        self.size = len(table) if isinstance(table, pd.DataFrame) else max(lengths.values(), default=0)
        if len(set(lengths.values())) > 1 or not self.size:
            raise Error(
                f"{role} needs at least one row, and columns of one length. The lengths are {lengths}."
            )
        labelled = [axes_of(column)[0] for column in self._columns.values() if has_labels(column)]
        self.rows = rows if rows.labels is not None else labelled[0] if labelled else FREE

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    def __contains__(self, name: object) -> bool:
        return name in self._columns

    def __getitem__(self, name: str) -> tuple[Array, Array]:
        """Return the column's values, and a mask of those that are missing."""
        return plain_column(self.as_given(name))

    def with_columns(self, columns: Mapping[str, Any]) -> "Frame":
        """Return a copy with these columns, in the form of `as_given`. They may end in extra rows."""
        frame = copy.copy(self)
        frame._columns, frame._repeated, frame._in_order = dict(columns), set(), True
        frame.size = max(map(len, columns.values()), default=self.size)
        return frame

    def has_one(self, name: str) -> bool:
        return name in self._columns and name not in self._repeated

    def as_given(self, name: str) -> Any:
        """Return the column in the order of the rows. It is a Series unless a row has several values."""
        if name in self._repeated:
            raise Error(f"{self.role} has more than one column named {name!r}. Rename all but one.")
        column, order = self._columns[name], np.arange(self.size)
        if self._in_order:
            return column
        if has_labels(column) and (index := axes_of(column)[0]).labels != self.rows.labels:
            order = aligned(f"The column {name!r}", Labelled(order, (index,)), [self.rows], dtype=None).values
        if np.ndim(column) == 1 or isinstance(column, pd.DataFrame):
            column = as_series(column) if np.ndim(column) == 1 else column
            return column.iloc[order].reset_index(drop=True)
        return _matrix(column)[0][order]

    def place(self, row: int) -> str:
        return row_name(self.rows.labels, row)

    def complete(self, name: str, *, local: bool = False) -> Array:
        """Return a read-only column, and refuse it if any value is missing or infinite."""
        values, missing = plain_column(self.as_given(name), local=local)
        if values.dtype.kind == "f":
            missing = missing | np.isinf(values.reshape(len(values), -1)).any(axis=1)
        if missing.any():
            more = f" and in {missing.sum() - 1:,} more" if missing.sum() > 1 else ""
            raise Error(
                f"The column {name!r} is missing or infinite in {self.place(int(missing.argmax()))}{more}. "
                "Only outputs may be missing: fill it in, or drop the row."
            )
        values = values.copy()
        values.flags.writeable = False
        return values


def row_name(index: Sequence[Any] | None, row: int) -> str:
    """Name a row for a message by its position from 0, and also by its label if that is different."""
    index = index if index is not None and row < len(index) else None
    if index is not None and re.fullmatch(r"(line|row) \d+", str(index[row])):  # A file reader named it.
        return str(index[row])
    return f"row {row}" if index is None or str(index[row]) == str(row) else f"row {row} (index {index[row]})"
