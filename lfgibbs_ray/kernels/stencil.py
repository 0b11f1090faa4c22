"""Slopes and curvatures by finite differences, so that the user's functions need no gradients.

A factor depends on one member of each plate, or on a few neighbours. So one displacement, a *slot*, moves
the same element of all members at once, and the cost does not grow with their number. All results are in
units of the steps, which are about one conditional sd. So the slope is (f(1) − f(−1)) / 2, and minus the
curvature is 2 f(0) − f(1) − f(−1).
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from lfgibbs_ray.arrays import Array, Arrays
from lfgibbs_ray.density.terms import Target, Term
from lfgibbs_ray.model.coordinates import Level
from lfgibbs_ray.model.derived import GLOBAL

CELLS_AT_ONCE = 300_000
_NONE = np.zeros(0, int)


def stencil_points(slots: int, pairs: Array, crossed: Array = _NONE) -> Array:
    """Return (points, slots): the centre, then each slot and pair of slots up, then all of those down.

    The pairs that are numbered in `crossed` also go in opposite directions.
    """
    eye, (first, second) = np.eye(slots), pairs
    up = np.vstack([eye, eye[first] + eye[second], eye[first[crossed]] - eye[second[crossed]]])
    return np.vstack([np.zeros((1, slots)), up, -up])


def differences(at_points: Array, slots: int, pairs: Array, crossed: Array = _NONE) -> tuple[Array, Array]:
    """Return the slopes, and minus the curvatures of each slot and then of each pair, from (points, ...).

    What cannot be told, because a point is outside the support, is 0.
    """
    up, down = at_points[1 : len(at_points) // 2 + 1], at_points[len(at_points) // 2 + 1 :]
    bends, opposite = np.split(2 * at_points[0] - up - down, [slots + pairs.shape[1]])
    if pairs.size:
        from_four_corners = (bends[slots + crossed] - opposite) / 4
        bends[slots:] = (bends[slots:] - bends[pairs[0]] - bends[pairs[1]]) / 2
        bends[slots + crossed] = from_four_corners
    slopes = (up[:slots] - down[:slots]) / 2
    return np.where(np.abs(slopes) < 1e100, slopes, 0), np.where(np.abs(bends) < 1e100, bends, 0)


def at_each(points: Array, batch: int, cells: int, evaluate: Callable[[Array], Array]) -> Array:
    """Evaluate a few points at a time, into (points, batch, ...).

    `evaluate` keeps a state's rows together.
    """
    step, parts = max(1, CELLS_AT_ONCE // (batch * cells)), []
    for start in range(0, len(points), step):
        found = evaluate(points[start : start + step])
        parts.append(found.reshape(batch, -1, *found.shape[1:]).swapaxes(0, 1))
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


@dataclass(frozen=True)
class Slot:
    level: Level
    mask: Array  # over the level's coordinates
    index: Array  # for each factor, the coordinate that moves it, or −1


def slots_of(target: Target, term: Term, level: Level, elements: Sequence[int]) -> list[Slot]:
    links = term.links.get(level.name, [np.zeros(term.size, int)])
    colours = target.reach[level.name] + 1 if len(links) > 1 else 1
    member, element = np.divmod(np.arange(level.size), level.width)
    slots = []
    for shade in range(colours):
        mover = np.max(
            [np.where((link >= 0) & (link % colours == shade), link, -1) for link in links], axis=0
        )
        slots += [
            Slot(
                level,
                (element == at) & (member % colours == shade),
                np.where(mover < 0, -1, mover * level.width + at),
            )
            for at in elements
        ]
    return slots


class Stencil:
    """It differentiates one term in some slots. Two slots outside the plates are never paired."""

    def __init__(self, target: Target, term: Term, slots: Sequence[Slot], *, paired: bool = True) -> None:
        self.target, self.term, self.slots = target, term, slots
        pairs = np.array(np.triu_indices(len(slots), 1))
        inside = np.array([slot.level.name != GLOBAL for slot in slots])
        self.pairs = pairs[:, inside[pairs].any(axis=0) & paired]
        # A noise scale changes the members' curvature, which two corners alone would take for a pull on them.
        self.crossed = np.flatnonzero(~inside[self.pairs].all(axis=0) & (term is target.rows))
        self.points = stencil_points(len(slots), self.pairs, self.crossed)
        self._masks = {
            name: np.array(
                [slot.mask if slot.level is level else np.zeros(level.size) for slot in slots], float
            )
            for name, level in target.levels.items()
            if any(slot.level is level for slot in slots)
        }

    def __call__(
        self,
        values: Arrays,
        chain_ids: Array,
        moved: Arrays,
        centre: Mapping[str, Array],
        steps: Mapping[str, Array],
    ) -> tuple[Array, Array]:
        """Return slopes and curvatures, each as (slots or pairs, batch, factors).

        `centre` and `steps` have a row for each entry of `chain_ids`.
        """
        levels, names = self.target.levels, self.term.parameters

        def evaluate(points: Array) -> Array:
            displaced = {name: np.repeat(moved[name], len(points), axis=0) for name in names if name in moved}
            for name, masks in self._masks.items():
                shifts = points @ masks
                shifts = (
                    shifts @ steps[name].swapaxes(1, 2) if name == GLOBAL else shifts * steps[name][:, None]
                )
                displaced |= levels[name].values(
                    (centre[name][:, None] + shifts).reshape(-1, levels[name].size), names
                )
            return self.term(values, np.repeat(chain_ids, len(points)), displaced)

        return differences(
            at_each(self.points, len(chain_ids), self.term.size, evaluate),
            len(self.slots),
            self.pairs,
            self.crossed,
        )

    def indices(self, starts: Mapping[str, int]) -> tuple[Array, Array, Array]:
        """Return the coordinate of each slope, and the two of each curvature. Levels begin at `starts`."""
        index = np.array([np.where(s.index < 0, -1, s.index + starts[s.level.name]) for s in self.slots])
        return index, np.vstack([index, index[self.pairs[0]]]), np.vstack([index, index[self.pairs[1]]])

    @cached_property
    def _into_band(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        level = self.slots[0].level
        width = band_width(self.target, level)
        index, first, second = (part.ravel() for part in self.indices({level.name: 0}))
        low = np.minimum(first, second)

        def gather(places: Array, valid: Array, count: int) -> sparse.csr_array:
            return sparse.csr_array(
                (np.ones(valid.sum()), (places[valid], np.flatnonzero(valid))), (count, len(valid))
            )

        return gather(index, index >= 0, level.size), gather(
            low * width + np.abs(first - second), low >= 0, level.size * width
        )

    def banded(self, slopes: Array, bends: Array) -> tuple[Array, Array]:
        """Return the gradient and the band of the precision. All slots must be of one plate."""
        gradient, band = (
            (matrix @ part.swapaxes(1, 2).reshape(-1, part.shape[1])).T
            for matrix, part in zip(self._into_band, (slopes, bends), strict=True)
        )
        return gradient, band.reshape(*gradient.shape, -1)


def band_width(target: Target, level: Level) -> int:
    return (target.reach[level.name] + 1) * level.width
