"""Notes are typed in memory but strict JSON in the store. This module converts between the two."""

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
    """Return the value as it will read back from strict JSON.

    Tuples and arrays become lists, and a float that is not finite becomes None.
    """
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
    """Read notes as a `kind`. Keys that `kind` lacks are dropped, and a float that was not finite is NaN."""
    return _converter.structure(notes, kind)
