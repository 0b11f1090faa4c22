"""Typed notes as strict JSON, and back."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, TypeVar

import cattrs
import numpy as np

T = TypeVar("T")
_converter = cattrs.Converter()
_converter.register_structure_hook(float, lambda value, _: math.nan if value is None else float(value))


def jsonable(value: Any) -> Any:
    """As it will read back from strict JSON: lists for tuples and arrays, None for what is not finite."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {field.name: jsonable(getattr(value, field.name)) for field in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        return {str(key): jsonable(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return jsonable(value.tolist())
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    if isinstance(value, float) and not np.isfinite(value):
        return None
    return value if isinstance(value, str | int | float | None) else str(value)


def typed(kind: type[T], notes: Any) -> T:
    """Keys that `kind` lacks are dropped, and a float that was not finite reads as NaN."""
    return _converter.structure(notes, kind)
