"""Finding the member of a plate that each row, or each member of an inner plate, belongs to."""

from collections.abc import Callable, Mapping
from functools import partial
from graphlib import CycleError, TopologicalSorter

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays
from lfgibbs_ray.errors import Error, listed, quoted
from lfgibbs_ray.model.columns import plain_column
from lfgibbs_ray.model.labels import label_key
from lfgibbs_ray.model.plate import Plate

_MOST_LEVELS = 100  # The lookups grow with the square of the depth, and a deeper chain is really a series.


def find_members(plate: Plate, labels: Array) -> Array:
    """Return each label's position in the plate, or −1 if it is not a member."""
    # The plate's labels are converted as a column is, so that dates and categories compare equal.
    listed_labels = [str(label) if isinstance(label, tuple) else label for label in plate.given_labels]
    known = {label_key(label): at for at, label in enumerate(plain_column(listed_labels)[0])}
    distinct, inverse = np.unique(labels, return_inverse=True)
    return np.array([known.get(label_key(label), -1) for label in distinct])[inverse]


def members_of(plate: Plate, labels: Array, role: str, place: Callable[[int], str]) -> Array:
    if ((members := find_members(plate, labels)) < 0).any():
        row = int(np.argmax(members < 0))
        raise Error(
            f"{role} has the label {str(labels[row])!r} in {place(row)}, but the members of the plate "
            f"{plate.name!r} are {quoted(plate.labels, 6)}. Correct the label, or add it to the plate."
        )
    return members


def add_outer(direct: Arrays, outer: Mapping[str, Arrays], role: str, place: Callable[[int], str]) -> Arrays:
    """Extend the `direct` memberships to the plates outside those. Two paths to one plate must agree."""
    complete = dict(direct)
    for name, index in direct.items():
        for further, through in outer[name].items():
            if (odd := complete.setdefault(further, through[index]) != through[index]).any():
                raise Error(
                    f"{role} puts {place(int(odd.argmax()))} in another {further!r} than its {name!r} lies "
                    "within. Correct one of them. Members of an inner plate need labels of their own."
                )
    return complete


def _outermost_first(plates: Mapping[str, Plate]) -> list[Plate]:
    for plate in plates.values():
        if unknown := [name for name in plate.within if name not in plates]:
            raise Error(
                f"`within` of the plate {plate.name!r} names {unknown[0]!r}, but the plates are "
                f"{quoted(plates)}."
            )
    try:
        order = list(TopologicalSorter({name: list(p.within) for name, p in plates.items()}).static_order())
    except CycleError as error:
        cycle = listed(error.args[1]).replace(", ", " -> ")
        raise Error(f"The plates {cycle} lie within each other. Break the cycle.") from None
    depths: dict[str, int] = {}
    for name in order:
        depths[name] = 1 + max((depths[outer] for outer in plates[name].within), default=0)
        if depths[name] > _MOST_LEVELS:
            raise Error(
                f"The plate {name!r} is nested more than {_MOST_LEVELS} deep, which is the limit. If each "
                "level follows the one before, make them the members of one plate, with `previous`."
            )
    return [plates[name] for name in order]


def _member_name(plate: Plate, at: int) -> str:
    return f"the member {plate.labels[at]!r}"


def outer_plates(plates: Mapping[str, Plate]) -> dict[str, Arrays]:
    """Return `outer`, where `outer[inner][name][i]` is the member of `name` that holds inner member i."""
    outer: dict[str, Arrays] = {}
    for plate in _outermost_first(plates):
        role, place = f"`within` of the plate {plate.name!r}", partial(_member_name, plate)
        direct = {
            name: members_of(plates[name], labels, role, place) for name, labels in plate.within.items()
        }
        outer[plate.name] = add_outer(direct, outer, role, place)
    return outer
