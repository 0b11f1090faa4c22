"""Array types and small helpers that every layer uses.

Simulations, chains and data sets all travel as `Arrays`: a dict of arrays that share their first axis.
"""

import math
import zlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Arrays: TypeAlias = dict[str, Array]
Json: TypeAlias = dict[str, Any]
Rng: TypeAlias = np.random.Generator


def row_count(values: Mapping[str, Array]) -> int:
    return len(next(iter(values.values())))


def take_rows(values: Mapping[str, Array], rows: Any) -> Arrays:
    return {name: value[rows] for name, value in values.items()}


def join_rows(parts: Sequence[Mapping[str, Array]]) -> Arrays:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def flat_rows(value: Array, lead: int = 1) -> Array:
    """Merge all axes after the first `lead` into one. Unlike a reshape to -1, this works with no rows."""
    return value.reshape(*value.shape[:lead], math.prod(value.shape[lead:]))


def member_cells(value: Array, in_plate: bool) -> Array:
    """Reshape a value to (rows, members, elements). Outside a plate it has a single member."""
    return flat_rows(value, 2) if in_plate else flat_rows(value)[:, None]


def group_indices(keys: Array) -> list[Array]:
    """Return the positions at which each distinct key occurs, in rising order of the keys."""
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(keys) else []


def first_in_group(keys: Array) -> Array:
    """Return, for each entry, the position of the first entry that has the same key."""
    _, firsts, groups = np.unique(keys, return_index=True, return_inverse=True)
    return firsts[groups]


def prefixed(prefix: str, arrays: Mapping[str, Array]) -> Arrays:
    return {f"{prefix}/{name}": value for name, value in arrays.items()}


def under(prefix: str, arrays: Mapping[str, Array]) -> Arrays:
    """Return the arrays that `prefixed` gave this prefix, under their original names."""
    start = f"{prefix}/"
    return {name.removeprefix(start): value for name, value in arrays.items() if name.startswith(start)}


def checksum(arrays: Iterable[Array]) -> int:
    total = 0
    for array in arrays:
        total = zlib.crc32(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data, total)
    return total


def effective_rows(weights: Array) -> float:
    """Return Kish's effective sample size, (Σw)² / Σw²."""
    return float(weights.sum() ** 2 / (weights @ weights)) if weights.any() else 0.0
