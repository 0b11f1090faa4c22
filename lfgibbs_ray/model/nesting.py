"""Which member of a plate each row, or each member of another plate, belongs to."""

from collections.abc import Callable, Mapping

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays
from lfgibbs_ray.errors import Error, quoted
from lfgibbs_ray.model.columns import plain_column
from lfgibbs_ray.model.labels import label_key
from lfgibbs_ray.model.plate import Plate


def members_of(plate: Plate, labels: Array, role: str, place: Callable[[int], str]) -> Array:
    own = plate.axis.labels or plate.labels
    # Through the same conversion as a column, so that dates and categories meet.
    known = {label_key(label): at for at, label in enumerate(plain_column(list(own))[0])}
    distinct, inverse = np.unique(labels, return_inverse=True)
    found = np.array([known.get(label_key(label), -1) for label in distinct])[inverse]
    if (found < 0).any():
        row = int(np.argmax(found < 0))
        raise Error(
            f"{role} has the label {str(labels[row])!r} in {place(row)}, but the members of the plate "
            f"{plate.name!r} are {quoted(plate.labels, 6)}. Correct the label, or add it to the plate."
        )
    return found


def add_outer(found: Arrays, outer: Mapping[str, Arrays], role: str, place: Callable[[int], str]) -> Arrays:
    """`found` with the plates that those plates lie within. Two ways to one plate must agree."""
    complete = dict(found)
    for name, index in found.items():
        for further, through in outer[name].items():
            if (odd := complete.setdefault(further, through[index]) != through[index]).any():
                raise Error(
                    f"{role} puts {place(int(odd.argmax()))} in another {further!r} than its {name!r} lies "
                    "within. Correct one of them. Members of an inner plate need labels of their own."
                )
    return complete


def outer_plates(plates: Mapping[str, Plate]) -> dict[str, Arrays]:
    """For each plate, and each that it lies within at any depth, its members' members there."""
    outer: dict[str, Arrays] = {}

    def resolve(plate: Plate, path: tuple[str, ...]) -> None:
        role = f"`within` of the plate {plate.name!r}"

        def place(at: int) -> str:
            return f"the member {plate.labels[at]!r}"

        for name in plate.within:
            if name in path:
                raise Error(
                    f"The plates {' -> '.join([*path, name])} lie within each other. Break the cycle."
                )
            if name not in plates:
                raise Error(f"{role} names {name!r}, but the plates are {quoted(plates)}.")
            resolve(plates[name], (*path, name))
        direct = {
            name: members_of(plates[name], labels, role, place) for name, labels in plate.within.items()
        }
        outer[plate.name] = add_outer(direct, outer, role, place)

    for plate in plates.values():
        resolve(plate, (plate.name,))
    return outer
