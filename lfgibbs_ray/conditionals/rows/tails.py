"""A learned density also gives the probability that an output lies beyond a value, as a censored row needs.

That is the sum over the classes beyond the value, and over the numeric remainder's tail, which the head
scores as an interval with one open end. So the density is learned from simulations with no censoring.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from scipy import special

from lfgibbs_ray.arrays import Array
from lfgibbs_ray.conditionals.rows.baseline import BEYOND, LOGIT, transformed
from lfgibbs_ray.conditionals.rows.factor import RULED_OUT, Factor


def _parts(factor: Factor) -> dict[str, object]:
    return {field.name: getattr(factor, field.name) for field in fields(Factor)}


def _at(rows: Array, arrays: Sequence[Array]) -> list[Array]:
    return [array[:, rows] if array.shape[1] > 1 else array for array in arrays]


@dataclass(frozen=True, kw_only=True)
class _Remainder(Factor):
    """This scores the part of the numeric remainder that lies beyond each value, on its side."""

    sides: Array

    def _targets(self, parents: Sequence[Array], y: Array) -> tuple[list[Array], Array]:
        edge = self.outcome.edge_above(y, parents, self.sides > 0)
        kind, _, upper = self.baseline.transform
        t = transformed(self.baseline.transform, edge, parents)[0]
        # A value outside the transform's domain lies below all that can be simulated, or above it.
        is_above = edge >= upper if kind == LOGIT else kind == BEYOND and upper < 0
        t = np.where(np.isinf(edge), edge, np.where(np.isnan(t), np.where(is_above, np.inf, -np.inf), t))
        is_empty = t * self.sides == np.inf
        t = np.where(is_empty, 0, t)
        ends = [np.where(self.sides > 0, t, -np.inf), np.where(self.sides > 0, np.inf, t)]
        return [np.full(y.shape, self.outcome.classes - 1), *ends], is_empty

    def _is_point(self, parents: Sequence[Array], y: Array) -> Array:
        return np.zeros(y.shape, bool)


@dataclass(frozen=True, kw_only=True)
class CensoredFactor(Factor):
    """This is a factor for the rows of one table. `sides` says how each is censored, as `Censoring` does."""

    sides: Array

    @classmethod
    def around(cls, factor: Factor, sides: Array) -> "CensoredFactor":
        return cls(**_parts(factor), sides=sides)  # type: ignore[arg-type]

    @cached_property
    def _remainder(self) -> _Remainder:
        return _Remainder(**_parts(self), sides=self.sides[self.sides != 0])  # type: ignore[arg-type]

    @cached_property
    def _plain(self) -> Factor:
        return Factor(**_parts(self))  # type: ignore[arg-type]

    def _pieces(self, parents: Sequence[Array], y: Array) -> Iterator[tuple[Factor, Array, Array | bool]]:
        """Yield what scores each piece of the censored rows' tails, at which values, and where it counts."""
        outcome, sides = self.outcome, self._remainder.sides
        if outcome.numeric:
            yield self._remainder, y, True
        atoms = [np.full((1, 1), atom) for atom in outcome.atoms[~np.isnan(outcome.atoms)]]
        for value in (*atoms, *(parents[at] for at in outcome.echoes)):
            value = np.broadcast_to(value, (len(value), y.shape[1]))
            if (beyond := np.where(sides > 0, value > y, value <= y)).any():
                yield self._plain, value, beyond

    def _log_masses(self, parents: Sequence[Array], y: Array) -> Array:
        shape = max(len(array) for array in (y, *parents)), y.shape[1]
        masses = [
            np.broadcast_to(np.where(counts, factor.log_density(parents, value), -np.inf), shape)
            for factor, value, counts in self._pieces(parents, y)
        ]
        return np.array(masses or [np.full(shape, RULED_OUT)])

    def log_density(self, parents: Sequence[Array], y: Array, *, standard: bool = False) -> Array:
        density = np.empty((max(len(array) for array in (y, *parents)), y.shape[1]))
        censored = self.sides != 0
        if not censored.all():
            *its_parents, its_y = _at(~censored, [*parents, y])
            density[:, ~censored] = self._plain.log_density(its_parents, its_y, standard=standard)
        *its_parents, its_y = _at(censored, [*parents, y])
        density[:, censored] = np.fmax(np.logaddexp.reduce(self._log_masses(its_parents, its_y)), RULED_OUT)
        return density

    def parent_slopes(self, parents: Sequence[Array], y: Array, places: Sequence[int]) -> Array:
        slopes = np.zeros((len(places), max(len(array) for array in (y, *parents)), y.shape[1]))
        censored = self.sides != 0
        if not censored.all():
            *its_parents, its_y = _at(~censored, [*parents, y])
            slopes[..., ~censored] = self._plain.parent_slopes(its_parents, its_y, places)
        *its_parents, its_y = _at(censored, [*parents, y])
        shares = np.nan_to_num(special.softmax(self._log_masses(its_parents, its_y), axis=0))
        for share, (factor, value, _) in zip(shares, self._pieces(its_parents, its_y), strict=False):
            slopes[..., censored] += share * np.nan_to_num(factor.parent_slopes(its_parents, value, places))
        return np.where(np.isnan(y), 0, slopes)

    def log_slope(self, parents: Sequence[Array], y: Array) -> Array:
        """A probability needs no Jacobian."""
        return np.where(self.sides != 0, 0, self._plain.log_slope(parents, y))
