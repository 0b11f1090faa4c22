"""Restoring the type of a plate's labels. A store keeps them as integers or text, beside a type's name."""

import datetime
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np

OBJECT_TYPES = ("day", "zoned date")  # No NumPy type can select by these, so they stay Python objects.


def label_type(labels: Sequence[Any]) -> str | None:
    """Name the type that the labels must be restored to. Return None if they need no restoring."""

    def every(kind: Any) -> bool:
        return all(isinstance(label, kind) for label in labels)

    if every(datetime.timedelta | np.timedelta64):
        return "duration"
    if all(type(label) is datetime.date for label in labels):
        return "day"
    if every(datetime.date | np.datetime64):
        zoned = {getattr(label, "tzinfo", None) is not None for label in labels}
        return None if len(zoned) > 1 else "zoned date" if zoned.pop() else "date"
    if every(np.bool_):
        return "boolean"
    if every(np.float32):
        return "float32"
    return "float" if every(float | np.floating | Integral) and not every(Integral) else None


def restored(texts: Sequence[Any], kind: str | None) -> Any:
    import pandas

    if kind == "date":
        return pandas.to_datetime(list(texts), format="ISO8601")
    if kind in OBJECT_TYPES:
        read = datetime.date.fromisoformat if kind == "day" else pandas.Timestamp
        return pandas.Index(list(map(read, texts)), dtype=object)
    if kind == "duration":
        return pandas.to_timedelta(list(texts))
    if kind == "boolean":
        return np.array(texts) == "True"
    if kind in ("float", "float32"):
        return np.array(texts, kind)
    return np.array(texts, object if isinstance(texts[0], str) else None)
