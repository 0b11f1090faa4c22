"""A user's table as NumPy columns, and their values as the numbers that a store and a network take."""

import hashlib
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lfgibbs_ray.arrays import Array
from lfgibbs_ray.errors import Error, quoted
from lfgibbs_ray.model.labels import FREE, Axis, Labelled, aligned, axes_of, has_labels

_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")
_DAY = np.timedelta64(1, "D")


def plain_column(column: Any) -> tuple[Array, Array]:
    """As numbers, booleans, dates, durations or text, and which of its rows are missing."""
    if np.ndim(column) > 1:  # such as a design matrix
        values = aligned("A column with several values to a row", column, dtype=None).values
        return values, np.asarray(~np.isfinite(values.reshape(len(values), -1)).all(axis=1))
    if isinstance(column, np.ma.MaskedArray):
        column = column.tolist()
    series = (
        column.reset_index(drop=True)
        if isinstance(column, pd.Series)
        else pd.Series(np.asarray(column) if hasattr(column, "__array__") else list(column))
    )
    if isinstance(series.dtype, pd.CategoricalDtype):
        series = series.astype(object)
    missing = series.isna().to_numpy()
    kind = pd.api.types.infer_dtype(series[~missing])
    if kind in _NUMBERS:
        plain = {"integer": np.int64, "boolean": bool}.get(kind) if not missing.any() else None
        values = (
            series.to_numpy(plain) if plain else series.astype(object).where(~missing, np.nan).to_numpy(float)
        )
    elif kind in ("datetime64", "datetime", "date"):
        values = pd.to_datetime(series, utc=True).dt.tz_localize(None).to_numpy("datetime64[us]")
    elif kind in ("timedelta64", "timedelta"):
        values = pd.to_timedelta(series).to_numpy("timedelta64[us]")
    else:
        values = np.array([str(value) for value in series], str)
        missing = missing | (np.char.strip(values) == "")
    return values, missing


def label_numbers(labels: Sequence[str]) -> Array:
    """A number for each label that is the same in every table."""
    digests = (hashlib.sha256(label.encode(errors="replace")).digest()[:4] for label in labels)
    return np.array([int.from_bytes(digest, "big") for digest in digests], float)


def as_numbers(values: Array) -> Array:
    """Dates and durations count days."""
    if values.dtype.kind == "U":
        labels, at = np.unique(values, return_inverse=True)
        return label_numbers(labels.tolist())[at].reshape(values.shape)
    if values.dtype.kind in "Mm":
        return (values - np.datetime64(0, "us") if values.dtype.kind == "M" else values) / _DAY
    return values.astype(float, copy=False)


def from_numbers(numbers: Array, kind: str, labels: Sequence[str]) -> Array:
    """The inverse of `as_numbers`, for a column whose dtype has this `kind`. An unknown label is empty."""
    if kind == "U":
        known = dict(zip(label_numbers(labels), labels, strict=True))
        return np.array([known.get(number, "") for number in numbers.ravel()], str).reshape(numbers.shape)
    if kind in "Mm":
        spans = np.rint(numbers * 86_400e6).astype("timedelta64[us]")
        return np.datetime64(0, "us") + spans if kind == "M" else spans
    return numbers.astype({"b": bool, "i": np.int64, "u": np.int64}.get(kind, float))


class Frame(Mapping[str, Any]):
    """A pandas or Polars frame, an Arrow table, or a dict of columns, whose labelled ones are matched."""

    def __init__(self, role: str, table: Any, rows: Axis = FREE) -> None:
        table = table.collect() if hasattr(type(table), "collect") else table
        table = table.to_pandas() if hasattr(type(table), "to_pandas") else table
        if not hasattr(table, "keys") or isinstance(table, pd.Series):
            raise Error(f"{role} must be a data frame or a dict of columns, not {type(table).__name__}.")
        self.role, names = role, list(table.keys())
        self._columns = {name: table[name] for name in names if isinstance(name, str)}
        self._repeated = {name for name in names if names.count(name) > 1}
        if isinstance(table, pd.DataFrame):
            levels = [name for name in table.index.names if isinstance(name, str) and name not in names]
            self._columns |= {
                name: pd.Series(table.index.get_level_values(name), table.index) for name in levels
            }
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
        """The column's values, and which are missing."""
        if name in self._repeated:
            raise Error(f"{self.role} has more than one column named {name!r}. Rename all but one.")
        values, missing = plain_column(column := self._columns[name])
        if has_labels(column) and (own := axes_of(column)[0]).labels != self.rows.labels:
            places = Labelled(np.arange(len(values)), (own,))
            order = aligned(f"The column {name!r}", places, [self.rows], dtype=None).values
            return values[order], missing[order]
        return values, missing

    def place(self, row: int) -> str:
        return row_name(self.rows.labels, row)

    def complete(self, name: str) -> Array:
        values, missing = self[name]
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
    """By its position from 0, and by its label where the table's index says something else."""
    if index is not None and re.fullmatch(r"(line|row) \d+", str(index[row])):  # as a file reader names them
        return str(index[row])
    return f"row {row}" if index is None or str(index[row]) == str(row) else f"row {row} (index {index[row]})"
