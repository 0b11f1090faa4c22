"""Plates, and the rules for names."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays
from lfgibbs_ray.errors import Error, quoted, whole_number
from lfgibbs_ray.model.label_types import label_type
from lfgibbs_ray.model.labels import Axis, Labelled, aligned, axes_of, has_labels, with_rows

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


def named_covariates(covariates: Any) -> dict[str, Any]:
    if not isinstance(covariates, Mapping):
        raise Error("covariates must be a dict from names to arrays.")
    return dict(covariates)


def read_covariate(
    name: str, value: Any, wanted: Sequence[Axis] = (), known: Sequence[Axis] = ()
) -> Labelled:
    read = aligned(f"The covariate {name!r}", value, wanted, known, dtype=None)
    if read.values.dtype.kind not in "biuf" or not np.isfinite(read.values).all():
        raise Error(
            f"The covariate {name!r} must hold finite numbers, with none missing or masked. Encode text as "
            "numbers first."
        )
    read.values.flags.writeable = False
    return read


@dataclass(frozen=True, init=False, eq=False)
class Plate:
    """Exchangeable members, such as the groups of a hierarchical model.

    `size` is a count or a list of labels. `members` names the parameters and summaries that have
    one value per member, and each of `covariates` has one entry per member. Given the parameters
    outside the plate, members must be independent of each other. Values that carry labels are matched
    by them.

    `within` gives, for each other plate that this one is nested in, every member's member of it.

    `previous` makes the members a series, in an `lf.Rows` model. It gives names, which priors can take, to
    the value that a parameter, a covariate or another such name had one member earlier. `first` has the
    priors of the members that lack those.
    """

    name: str
    size: int
    labels: tuple[Any, ...]
    members: tuple[str, ...]
    covariates: Arrays = field(repr=False)
    axis: Axis = field(repr=False)  # what labelled values are matched with
    label_type: str | None = field(repr=False)
    covariate_axes: dict[str, tuple[Axis, ...]] = field(repr=False)
    within: Arrays = field(repr=False)
    previous: dict[str, str] = field(repr=False)
    first: dict[str, Any] = field(repr=False)

    def __init__(
        self,
        name: str,
        size: int | Iterable[Any],
        members: Sequence[str],
        covariates: Mapping[str, Any] | None = None,
        *,
        within: Mapping[str, Any] | None = None,
        previous: Mapping[str, str] | None = None,
        first: Mapping[str, Any] | None = None,
    ) -> None:
        check_name("plate", name)
        axis = _axis(name, size)
        labels = _labels(name, size if axis.labels is None else axis.labels)
        given = named_covariates({} if covariates is None else covariates)
        if not all(isinstance(option, Mapping | None) for option in (within, previous, first)):
            raise Error(f"within, previous and first of the plate {name!r} must each be a dict.")
        for value in filter(has_labels, [*given.values(), *(within or {}).values()]):
            own = sorted(axes_of(value), key=lambda own: own.name != name)[:1]
            if own and len(own[0].labels or ()) == len(labels):
                axis = with_rows(axis, own[0])
        read = {
            key: read_covariate(key, value, [_axis_for(value, size, axis)]) for key, value in given.items()
        }
        arrays = {key: value.values for key, value in read.items()}
        for key, array in arrays.items():
            if array.shape[:1] != (len(labels),):
                raise Error(
                    f"The covariate {key!r} has shape {array.shape}, but the plate {name!r} has "
                    f"{len(labels)} members. Give one entry per member."
                )
        names = (members,) if isinstance(members, str) else tuple(members)
        vars(self).update(name=name, size=len(labels), labels=labels, members=names, covariates=arrays)
        vars(self).update(
            axis=axis,
            within={
                key: _outer_labels(key, value, size, axis, labels) for key, value in (within or {}).items()
            },
            previous=dict(previous or {}),
            first=dict(first or {}),
            label_type=None if axis.labels is None else label_type(axis.labels),
            covariate_axes={
                key: axes_of(given[key])[:1] + value.axes[1:] if has_labels(given[key]) else value.axes
                for key, value in read.items()
            },
        )


def _outer_labels(outer: str, value: Any, size: Any, axis: Axis, labels: tuple[Any, ...]) -> Array:
    import pandas

    from lfgibbs_ray.model.columns import plain_column

    role = f"within[{outer!r}] of the plate {axis.name!r}"
    value = pandas.Series(value) if isinstance(value, Mapping) else value
    if np.ndim(value) != 1 or len(value) != len(labels):
        raise Error(
            f"{role} has shape {np.shape(value)}. Give one label for each of its {len(labels)} members."
        )
    places = Labelled(np.arange(len(labels)), axes_of(value))
    order = aligned(role, places, [_axis_for(value, size, axis)], dtype=None).values
    found, missing = (part[order] for part in plain_column(value))
    if missing.any():
        raise Error(f"{role} is missing for the member {labels[missing.argmax()]!r}. Give every member one.")
    return found


def _axis(name: str, size: Any) -> Axis:
    if isinstance(size, str) or not isinstance(size, Iterable):
        return Axis(name, numbered=True)
    if hasattr(type(size), "get_axis_num"):  # a DataArray yields DataArrays
        size = size.to_numpy()  # type: ignore[attr-defined]
    return Axis(name, tuple(size), axes_of(size)[0].labels if _is_series(size) else None)


def _is_series(value: Any) -> bool:
    return hasattr(type(value), "iloc") and value.ndim == 1


def _axis_for(covariate: Any, size: Any, axis: Axis) -> Axis:
    """A column of the table that the labels came from is in their order, whatever its index holds."""
    beside = _is_series(size) and hasattr(type(covariate), "iloc") and covariate.index.equals(size.index)
    return Axis(axis.name, rows=axis.rows) if beside and covariate.index.name is None else axis


def _labels(name: str, size: Any) -> tuple[Any, ...]:
    if isinstance(size, str) or not isinstance(size, Iterable):
        if whole_number(f"The size of the plate {name!r}", size) > _LARGEST_PLATE:
            raise Error(
                f"The plate {name!r} would need {8e-5 * int(size):,.0f} GB for 10,000 simulations. "
                f"The limit is {_LARGEST_PLATE:,} members."
            )
        return tuple(range(int(size)))
    given = list(size)
    integers = all(
        isinstance(label.item() if isinstance(label, np.integer) else label, int) for label in given
    )
    labels = tuple(int(label) if integers else str(label) for label in given)
    if not labels:
        raise Error(f"The plate {name!r} has no labels. It needs at least one member.")
    if len(set(labels)) < len(labels):
        repeated = sorted(label for label, count in Counter(labels).items() if count > 1)
        raise Error(f"The plate {name!r} repeats the labels {quoted(repeated)}. Give each member once.")
    return labels
