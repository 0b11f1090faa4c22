"""`lf.Plate`, which declares what repeats in a model, and the checks on names and covariates."""

import copy
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence, Sized
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, first_in_group
from lfgibbs_ray.errors import Error, one_of, quoted, whole_number
from lfgibbs_ray.model.foreign import widened, without_index
from lfgibbs_ray.model.label_types import label_type
from lfgibbs_ray.model.labels import FREE, Axis, Labelled, aligned, axes_of, has_labels, with_rows

_RESERVED = ("chain", "draw", "dataset", "rng", "zarr.json")  # Results, simulators and stores use these.
LARGEST_PLATE = 1_000_000  # At this size, 10,000 simulations of a single parameter already take 80 GB.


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
    read = read._replace(values=widened(read.values))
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
    priors of the members that lack those. Members whose labels are times follow each other in order of time,
    and an absent time gets a member too. Where the labels leave that in doubt, the run warns: `order="time"`
    or `order="given"` then says which is meant. Each member of an outer plate has a series of its own.
    `series` names that plate where there are several, and is False for a single series through them all.
    """

    name: str
    size: int
    labels: tuple[Any, ...]
    members: tuple[str, ...]
    covariates: Arrays = field(repr=False)
    axis: Axis = field(repr=False)  # Labelled values are matched with this.
    label_type: str | None = field(repr=False)
    covariate_axes: dict[str, tuple[Axis, ...]] = field(repr=False)
    within: Arrays = field(repr=False)
    previous: dict[str, str] = field(repr=False)
    first: dict[str, Any] = field(repr=False)
    order: str | None = field(repr=False)
    series: str | bool | None = field(repr=False)
    categories: tuple[Any, ...] = field(repr=False)  # This is empty unless the labels are ordered.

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
        order: str | None = None,
        series: str | bool | None = None,
    ) -> None:
        check_name("plate", name)
        size = without_index(size)
        if order is not None:
            one_of(f"order of the plate {name!r}", order, ("time", "given"))
        axis = _axis(name, size)
        labels = _labels(name, size if axis.labels is None else axis.labels)
        given = named_covariates({} if covariates is None else covariates)
        if not all(isinstance(option, Mapping | None) for option in (within, previous, first)):
            raise Error(f"within, previous and first of the plate {name!r} must each be a dict.")
        if series is not None and series is not False and series not in (within or {}):
            raise Error(f"series of the plate {name!r} must be False, or a name from its `within`.")
        for value in filter(has_labels, [*given.values(), *(within or {}).values()]):
            index = min(axes_of(value), key=lambda each: each.name != name, default=FREE)
            if len(index.labels or ()) == len(labels):
                axis = with_rows(axis, index)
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
            order=order,
            series=series,
            categories=_categories(size),
            label_type=None if axis.labels is None else label_type(axis.labels),
            covariate_axes={
                key: axes_of(given[key])[:1] + value.axes[1:] if has_labels(given[key]) else value.axes
                for key, value in read.items()
            },
        )

    @property
    def given_labels(self) -> tuple[Any, ...]:
        """The labels in their original type. In `labels` they have become integers or text."""
        return self.axis.labels or self.labels

    @property
    def series_numbers(self) -> Array:
        """The number of each member's series. Series are counted in the order in which they first appear."""
        if not isinstance(self.series, str):
            return np.zeros(self.size, int)
        return np.unique(first_in_group(self.within[self.series]), return_inverse=True)[1]

    def places_of(self, other: "Plate") -> Array:
        """Return the positions in this plate of the members of `other`, from which it was made."""
        places = {str(label): at for at, label in enumerate(self.labels)}
        return np.array([places[str(label)] for label in other.labels])

    def with_series(self, series: str | bool) -> "Plate":
        plate = copy.copy(self)
        vars(plate).update(series=series)
        return plate

    def reordered(self, order: Array) -> "Plate":
        return self.with_members([self.given_labels[at] for at in order], order)

    def with_members(self, labels: Sequence[Any], sources: Array, added: Arrays | None = None) -> "Plate":
        """Return a plate with these labels. Member i gets the covariates and outer labels of `sources[i]`.

        `sources` index this plate's members, followed by any new ones whose values are in `added`.
        """

        def taken(arrays: Arrays) -> Arrays:
            return {
                name: (np.concatenate([value, added[name]]) if added else value)[sources]
                for name, value in arrays.items()
            }

        same, rows = len(labels) == self.size, self.axis.rows
        plate = copy.copy(self)
        vars(plate).update(
            labels=_labels(self.name, labels),
            size=len(labels),
            axis=Axis(self.name, tuple(labels), tuple(rows[at] for at in sources) if rows and same else None),
            label_type=label_type(labels),
            covariates=taken(self.covariates),
            within=taken(self.within),
        )
        return plate


def _categories(labels: Any) -> tuple[Any, ...]:
    dtype = getattr(labels, "dtype", None)
    return tuple(dtype.categories) if dtype is not None and getattr(dtype, "ordered", False) else ()


def _outer_labels(outer: str, value: Any, size: Any, axis: Axis, labels: tuple[Any, ...]) -> Array:
    """Read one entry of `within`, and return it in the order of the plate's members."""
    import pandas

    from lfgibbs_ray.model.columns import plain_column

    role = f"within[{outer!r}] of the plate {axis.name!r}"
    value = pandas.Series(value) if isinstance(value, Mapping) else value
    value = without_index(value)
    if np.ndim(value) != 1 or len(value) != len(labels):
        raise Error(
            f"{role} has shape {np.shape(value)}. Give one label for each of its {len(labels)} members."
        )
    places = Labelled(np.arange(len(labels)), axes_of(value))
    order = aligned(role, places, [_axis_for(value, size, axis)], dtype=None).values
    outer_labels, missing = (part[order] for part in plain_column(value))
    if missing.any():
        raise Error(f"{role} is missing for the member {labels[missing.argmax()]!r}. Give every member one.")
    return outer_labels


def _axis(name: str, size: Any) -> Axis:
    if isinstance(size, str) or not isinstance(size, Iterable):
        return Axis(name, numbered=True)
    if isinstance(size, Sized) and len(size) > LARGEST_PLATE:
        _labels(name, len(size))  # That refuses it before any label is read.
    if hasattr(type(size), "get_axis_num"):  # Iterating over a DataArray would give DataArrays.
        size = size.to_numpy()  # type: ignore[attr-defined]
    return Axis(name, tuple(size), axes_of(size)[0].labels if _is_series(size) else None)


def _is_series(value: Any) -> bool:
    return hasattr(type(value), "iloc") and value.ndim == 1


def _axis_for(covariate: Any, size: Any, axis: Axis) -> Axis:
    """Choose the axis to match. A column of the labels' own table is in their order, whatever its index."""
    beside = _is_series(size) and hasattr(type(covariate), "iloc") and covariate.index.equals(size.index)
    return Axis(axis.name, rows=axis.rows) if beside and covariate.index.name is None else axis


def _labels(name: str, size: Any) -> tuple[Any, ...]:
    if isinstance(size, str) or not isinstance(size, Iterable):
        if whole_number(f"The size of the plate {name!r}", size) > LARGEST_PLATE:
            raise Error(
                f"The plate {name!r} would need {8e-5 * int(size):,.0f} GB for 10,000 simulations. "
                f"The limit is {LARGEST_PLATE:,} members."
            )
        return tuple(range(int(size)))
    given = list(size)
    # A store cannot hold larger ones, such as hashed ids, as numbers.
    integers = all(isinstance(label, int | np.integer) and abs(int(label)) < 2**63 for label in given)
    labels = tuple(int(label) if integers else str(label) for label in given)
    if not labels:
        raise Error(f"The plate {name!r} has no labels. It needs at least one member.")
    if len(set(labels)) < len(labels):
        repeated = sorted(label for label, count in Counter(labels).items() if count > 1)
        raise Error(f"The plate {name!r} repeats the labels {quoted(repeated)}. Give each member once.")
    return labels
