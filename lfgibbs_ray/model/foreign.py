"""Converting Polars and Arrow containers, and pandas' nullable types, to what the other modules read.

NumPy's own conversion loses meaning: it drops time zones and the order of categories, and it fills the
missing entries of an Arrow dictionary with another label. So such containers go through pandas first.
"""

from typing import Any

import numpy as np


def _library(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


def is_foreign(value: Any) -> bool:
    value = value[0] if type(value) is list and value else value  # Iterating over Arrow gives its scalars.
    return _library(value) in ("polars", "pyarrow")


def as_pandas(value: Any) -> Any:
    """Turn a Polars or Arrow container into its pandas counterpart. Anything else is returned as it is."""
    if not is_foreign(value):
        return value
    if isinstance(value, list):
        return [as_pandas(entry) for entry in value]
    if hasattr(value, "as_py"):
        return value.as_py()
    value = value.collect() if hasattr(value, "collect") else value
    return value.to_pandas() if hasattr(value, "to_pandas") else value


def without_index(column: Any) -> Any:
    """A Polars or Arrow column has no labels, so it must not gain any by passing through pandas."""
    if not is_foreign(column):
        return column
    column = as_pandas(column)
    return column.to_numpy() if hasattr(column, "columns") else getattr(column, "array", column)


def as_array(value: Any) -> Any:
    """Turn a Polars or Arrow container of numbers into a NumPy array, since it has no labels to match."""
    if not is_foreign(value):
        return value
    value = as_pandas(value)
    return plain_numbers(value.to_numpy()) if hasattr(value, "to_numpy") else value


def widened(array: Any) -> Any:
    """Widen small and unsigned integers, so that a difference or a square does not wrap round."""
    if array.dtype.kind not in "iu" or array.dtype == np.int64:
        return array
    return array.astype(np.int64 if array.max(initial=0) < 2**63 else float)


def plain_numbers(array: Any) -> Any:
    """Give an array of Python objects a numeric type if it holds only numbers, with NaN for missing ones.

    Frames whose columns differ in type, and nullable ones, convert to such arrays. Entries that are
    themselves arrays become a further axis.
    """
    if array.dtype != object or not array.size:
        return array
    import pandas

    flat = array.ravel()
    if vectors := [entry for entry in flat if isinstance(entry, list | np.ndarray)]:
        shapes = {np.shape(vector) for vector in vectors}
        if len(shapes) > 1:
            return array
        absent = np.full(shapes.pop(), np.nan)
        stacked = np.array([entry if isinstance(entry, list | np.ndarray) else absent for entry in flat])
        return plain_numbers(stacked).reshape(*array.shape, *absent.shape)
    missing = pandas.isna(flat)
    kinds = {type(entry) for entry in flat[~missing]}
    if not all(hasattr(kind, "__float__") and not issubclass(kind, str | complex) for kind in kinds):
        return array
    whole = not missing.any() and all(issubclass(kind, int | np.integer | np.bool_) for kind in kinds)
    if whole and max(abs(int(entry)) for entry in flat) < 2**63:
        return array.astype(bool if kinds <= {bool, np.bool_} else np.int64)
    return np.where(missing, np.nan, flat).astype(float).reshape(array.shape)
