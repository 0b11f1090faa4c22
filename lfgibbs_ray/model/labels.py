"""Reading values that may carry labels or a mask.

Dropping a Series' index could silently pair one member's data with another's parameters. So every array that
a user hands over goes through `aligned`, which either matches its labels or refuses them.
"""

import datetime
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from lfgibbs_ray.arrays import Array
from lfgibbs_ray.errors import Error, quoted
from lfgibbs_ray.model.foreign import as_array, plain_numbers

Labels: TypeAlias = tuple[Any, ...]
_BY_POSITION = "To go by position, pass its .to_numpy()."


@dataclass(frozen=True)
class Axis:
    """The name and labels that one axis of a value has, or that it should have."""

    name: Any = None
    labels: Labels | None = None
    rows: Labels | None = None  # This index, of the table that the entries came from, matches too.
    numbered: bool = False  # Entry i is called i, so the labels 0, 1, 2 out of order would be ambiguous.
    automatic: bool = False  # The labels are pandas' default index.

    @property
    def reference(self) -> Labels | None:
        return self.rows if self.labels is None else self.labels

    @property
    def counts(self) -> bool:
        """True if the labels are 0, 1, 2, … in order."""
        return self.labels is not None and self.labels == tuple(range(len(self.labels)))

    @property
    def shuffled(self) -> bool:
        return (
            self.labels is not None and not self.counts and set(self.labels) == set(range(len(self.labels)))
        )

    @property
    def row_numbers(self) -> bool:
        """True if the labels look like a default index, or like what filtering leaves of one."""
        labels = self.labels or ()
        whole = self.name is None and all(isinstance(label, Integral) for label in labels)
        return whole and labels == tuple(sorted(labels))


FREE, NUMBERED = Axis(), Axis(numbered=True)
BATCH = Axis("chain", numbered=True)  # This is the axis of simulations or of chains.


class Labelled(NamedTuple):
    values: Array
    axes: tuple[Axis, ...]


def has_labels(value: Any) -> bool:
    """Recognise a Series, a DataFrame or a DataArray, without importing their libraries."""
    return hasattr(type(value), "iloc") or hasattr(type(value), "get_axis_num")


def is_plain(value: Any) -> bool:
    """Return True if NumPy can read the value without losing labels or a mask."""
    if isinstance(value, Labelled | np.ma.MaskedArray) or has_labels(value):
        return False
    return not isinstance(value, list | tuple) or all(map(is_plain, value))


def axes_of(value: Any) -> tuple[Axis, ...]:
    if isinstance(value, Labelled):
        return value.axes
    if not has_labels(value):
        return (FREE,) * np.ndim(value)
    if hasattr(type(value), "iloc"):
        return tuple(Axis(index.name, tuple(index), automatic=_is_default(index)) for index in value.axes)
    return tuple(Axis(dim, tuple(value.indexes[dim]) if dim in value.indexes else None) for dim in value.dims)


def _is_default(index: Any) -> bool:
    return index.name is None and (getattr(index, "start", None), getattr(index, "step", None)) == (0, 1)


def aligned(
    role: str, value: Any, wanted: Sequence[Axis] = (), known: Sequence[Axis] = (), *, dtype: Any = float
) -> Labelled:
    """Return `value` as a new array whose leading axes are those `wanted`, with NaN where it is masked.

    An axis for which no labels are wanted follows any `known` axis that has the same labels. An axis without
    labels goes by position. The caller checks the shape. With `dtype=None`, integers stay integers.
    """
    if is_plain(value):
        array = _numbers(role, value, dtype)
        return Labelled(array, (FREE,) * array.ndim)
    if isinstance(value, list | tuple) and not isinstance(value, Labelled):
        return _stacked(role, [aligned(role, item, wanted[1:], known, dtype=dtype) for item in value])
    array = _numbers(role, value.values if isinstance(value, Labelled) else value, dtype)
    given_axes = axes_of(value)
    wanted = (*wanted, *(FREE,) * array.ndim)[: array.ndim]
    places = _match_axes(given_axes, wanted)
    array, axes = array.transpose(places), []
    for position, (given, target) in enumerate(zip((given_axes[i] for i in places), wanted, strict=True)):
        if target.reference is None and target != BATCH:
            target = _known_axis_like(role, given, known) or target
        if (order := _order(role, given, target)) is not None:
            array = array.take(order, axis=position)
        axes.append(given if target.reference is None else target)
    return Labelled(np.asarray(array, order="C"), tuple(axes))


def telling(axes: Sequence[Axis]) -> list[Axis]:
    """Return the axes whose labels say more than a default index, so that later values should follow them."""
    return [axis for axis in axes if axis.labels is not None and not (axis.counts and axis.name is None)]


def require_same_labels(role: str, first: Sequence[Axis], later: Sequence[Axis]) -> None:
    """Refuse repeats of one value whose labels differ, since no plate says which order is right."""
    for a, b in zip(first, later, strict=False):
        if a.labels != b.labels and not (a.row_numbers and b.row_numbers) and a.labels and b.labels:
            raise Error(
                f"{role} has labels that vary: {quoted(a.labels)}, then {quoted(b.labels)}. Give them "
                f"one order with .reindex(labels). {_BY_POSITION}"
            )


def _numbers(role: str, value: Any, dtype: Any) -> Array:
    try:
        if np.iscomplexobj(value := as_array(value)):
            raise TypeError("give the real and imaginary parts apart")
        if np.ma.is_masked(value):
            return np.ma.filled(value.astype(float), np.nan)
        if hasattr(type(value), "iloc") and np.any(value.isna().to_numpy()):
            return value.astype("Float64").to_numpy(float, na_value=np.nan)
        array = plain_numbers(np.array(value))
        return array if dtype is None else array.astype(dtype, copy=False)
    except (TypeError, ValueError) as error:
        raise Error(f"{role} must be an array of real numbers ({error}).") from error


def _stacked(role: str, items: list[Labelled]) -> Labelled:
    first = next((item for item in items if any(axis.labels for axis in item.axes)), items[0])
    parts = []
    for item in items:
        places = _match_axes(item.axes, first.axes) if len(item.axes) == len(first.axes) else None
        require_same_labels(role, first.axes, [item.axes[i] for i in places or ()])
        parts.append(item.values.transpose(places))
    return Labelled(_numbers(role, parts, None), (FREE, *first.axes))


def label_key(label: Any) -> str:
    """Return text that identifies a label. It is the same for 1 and 1.0, and for all forms of a date."""
    if isinstance(label, tuple):
        return str(tuple(map(label_key, label)))
    if isinstance(label, datetime.date | np.datetime64 | datetime.timedelta | np.timedelta64):
        import pandas

        if isinstance(label, datetime.timedelta | np.timedelta64):
            return str(pandas.Timedelta(label))
        moment = pandas.Timestamp(label)
        return str(moment.tz_convert("UTC") if moment.tz else moment).removesuffix(" 00:00:00")
    if isinstance(label, Real) and not isinstance(label, Integral):
        return str(float(label)).removesuffix(".0")
    return str(label)


def _positions(given: Labels | None, wanted: Labels | None) -> list[int] | None:
    """Return the position in `given` of each wanted label, or None unless both hold the same labels."""
    if given is None or wanted is None or len(given) != len(wanted):
        return None
    keys: tuple[Callable[[Any], str], ...] = (str, label_key)
    for key in keys:
        have, want = list(map(key, given)), list(map(key, wanted))
        if have == want:
            return list(range(len(have)))
        position = {label: i for i, label in enumerate(have)}
        if len(position) == len(have) and position.keys() == set(want):
            return [position[label] for label in want]
    return None


def _match_axes(axes: Sequence[Axis], wanted: Sequence[Axis]) -> list[int]:
    """Choose one of `axes` for each wanted axis: by name, then by labels, and the rest in their order."""

    def same_name(given: Axis, target: Axis) -> bool:
        return given.name is not None and given.name == target.name

    def same_labels(given: Axis, target: Axis) -> bool:
        return not given.automatic and _positions(given.labels, target.reference) is not None

    places: dict[int, int] = {}
    for same in (same_name, same_labels) if len(axes) > 1 else ():
        for at, target in enumerate(wanted):
            fitting = [i for i, given in enumerate(axes) if i not in places.values() and same(given, target)]
            if fitting and at not in places:
                places[at] = at if at in fitting else fitting[0]
    rest = (i for i in range(len(axes)) if i not in places.values())
    return [places[at] if at in places else next(rest) for at in range(len(axes))]


def _known_axis_like(role: str, given: Axis, known: Sequence[Axis]) -> Axis | None:
    """Return the known axis that has the same labels, if there is one."""
    if given.labels is None:
        return None
    like = [axis for axis in known if _positions(given.labels, axis.labels) is not None]
    if named := [axis for axis in like if axis.name == given.name]:
        return named[0]
    if all(isinstance(label, Real) for label in given.labels):  # Unrelated things are often numbered alike.
        by_chance = given.counts or given.shuffled
        like = [axis for axis in like if not by_chance and None in (axis.name, given.name)]
    if len({tuple(map(label_key, axis.labels or ())) for axis in like}) > 1:
        raise Error(
            f"{role} has the labels of each of {quoted(axis.name for axis in like)}, whose orders differ. "
            f"Give its axis the name of the one that is meant. {_BY_POSITION}"
        )
    return like[0] if like else None


def _order(role: str, given: Axis, target: Axis) -> list[int] | None:
    """Return the order that puts the given entries in the target's, or None to leave them as they are."""
    if given.labels is None:
        return None
    for labels in (target.labels, target.rows):
        if (order := _positions(given.labels, labels)) is not None:
            if order == sorted(order):
                return None
            if given.automatic or (given.name is None and given.labels == target.rows):
                raise Error(
                    f"{role} has the index {quoted(given.labels, 5)}, which may be row numbers, or the "
                    f"labels {quoted(labels or (), 5)} in another order. To go by label, pass its "
                    f".loc[labels].to_numpy(). {_BY_POSITION}"
                )
            return order
    if target.reference is None:
        if target.numbered:
            refuse_shuffled(role, given)
        return None
    if given.counts or (target.labels is None and _lagged(given, target.reference)):
        return None
    have, want = set(map(label_key, given.labels)), set(map(label_key, target.reference))
    fault = f"in {quoted(sorted(have ^ want))}" if have != want else "in that some repeat"
    owner = "it is matched with" if target.name is None else f"of {target.name!r}"
    raise Error(
        f"{role} has an index that differs from the labels {owner} {fault}. Give it the same labels. "
        f"{_BY_POSITION}"
    )


def refuse_shuffled(role: str, axis: Axis) -> None:
    if axis.shuffled:
        raise Error(
            f"{role} has the labels {quoted(axis.labels or (), 5)}, on an axis whose entries are numbered in "
            f"order. To go by label, sort it by them, as .sort_index() does. {_BY_POSITION}"
        )


def _lagged(given: Axis, rows: Labels) -> bool:
    """Two overlapping stretches of one series, such as y[1:] and y[2:], are meant to pair by position."""
    labels = given.labels or ()
    if not labels or not (given.row_numbers or isinstance(labels[0], datetime.date)):
        return False
    return any(
        b[0] in a and a[a.index(b[0]) :] == b[: len(a) - a.index(b[0])]
        for a, b in ((labels, rows), (rows, labels))
    )


def with_rows(target: Axis, given: Axis) -> Axis:
    """Return `target`, extended to match also the index of the table that `given` came from."""
    if target.rows is not None or given.labels is None or given.counts:
        return target
    unrelated = given.row_numbers and not set(given.labels) & set(target.labels or ())
    return replace(target, rows=given.labels) if target.labels is None or unrelated else target
