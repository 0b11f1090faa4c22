"""Plates, and the rules for names."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lfgibbs_ray.arrays import Arrays
from lfgibbs_ray.errors import Error, quoted, whole_number

_RESERVED = ("chain", "draw", "dataset", "rng", "zarr.json")
_LARGEST_PLATE = 1_000_000


def check_name(kind: str, name: Any) -> None:
    """Refuse a name that cannot be a Zarr array or an xarray dimension as it stands."""
    if not isinstance(name, str) or not name.strip():
        raise Error(f"A {kind}'s name must be text that is not empty, not {name!r}.")
    if name in _RESERVED:
        raise Error(f"The name {name!r} is reserved. Give the {kind} another.")
    unsafe = any(c in "/\\" or not c.isprintable() for c in name) or name.startswith((".", "__"))
    if unsafe or len(name.encode()) > 200:
        raise Error(
            f"The {kind} name {name!r} cannot be a key in the store. Use at most 200 bytes, with no "
            "slash or control character, and no leading '.' or '__'."
        )


def read_covariates(covariates: Mapping[str, Any]) -> Arrays:
    if not isinstance(covariates, Mapping):
        raise Error("covariates must be a dict from names to arrays.")
    arrays = {}
    for name, value in covariates.items():
        array = np.array(value)
        if array.dtype.kind not in "biuf" or not np.isfinite(array).all():
            raise Error(f"The covariate {name!r} must hold finite numbers. Encode text as numbers first.")
        array.flags.writeable = False
        arrays[name] = array
    return arrays


@dataclass(frozen=True, init=False, eq=False)
class Plate:
    """Exchangeable members, such as the groups of a hierarchical model.

    `size` is a count or a list of labels. `members` names the parameters and summaries that have
    one value per member, and each of `covariates` has one entry per member. Given the parameters
    outside the plate, members must be independent of each other.
    """

    name: str
    size: int
    labels: tuple[Any, ...]
    members: tuple[str, ...]
    covariates: Arrays = field(repr=False)

    def __init__(
        self,
        name: str,
        size: int | Iterable[Any],
        members: Sequence[str],
        covariates: Mapping[str, Any] | None = None,
    ) -> None:
        check_name("plate", name)
        labels = _labels(name, size)
        arrays = read_covariates({} if covariates is None else covariates)
        for key, array in arrays.items():
            if array.shape[:1] != (len(labels),):
                raise Error(
                    f"The covariate {key!r} has shape {array.shape}, but the plate {name!r} has "
                    f"{len(labels)} members. Give one entry per member."
                )
        names = (members,) if isinstance(members, str) else tuple(members)
        vars(self).update(name=name, size=len(labels), labels=labels, members=names, covariates=arrays)


def _labels(name: str, size: Any) -> tuple[Any, ...]:
    if isinstance(size, str) or not isinstance(size, Iterable):
        if whole_number(f"The size of the plate {name!r}", size) > _LARGEST_PLATE:
            raise Error(
                f"The plate {name!r} would need {8e-5 * int(size):,.0f} GB for 10,000 simulations. "
                f"The limit is {_LARGEST_PLATE:,} members."
            )
        return tuple(range(int(size)))
    given = list(size)
    integers = all(isinstance(label, int | np.integer) for label in given)
    labels = tuple(int(label) if integers else str(label) for label in given)
    if not labels:
        raise Error(f"The plate {name!r} has no labels. It needs at least one member.")
    if len(set(labels)) < len(labels):
        repeated = sorted(label for label, count in Counter(labels).items() if count > 1)
        raise Error(f"The plate {name!r} repeats the labels {quoted(repeated)}. Give each member once.")
    return labels
