"""A row can have several outputs. This module joins their densities by the chain rule.

The density is p(y₁ | x) p(y₂ | x, y₁) and so on, where x holds the parents. A missing output has no factor.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, prefixed, under
from lfgibbs_ray.conditionals.rows.factor import Factor
from lfgibbs_ray.conditionals.rows.tails import CensoredFactor
from lfgibbs_ray.errors import Error


def with_earlier(parents: Sequence[Array], earlier: Sequence[Array], fills: Array) -> list[Array]:
    """Return the parents with two more for each earlier output: its value, and whether it is missing."""
    columns = list(parents)
    for y, fill in zip(earlier, fills, strict=False):
        columns += [np.where(np.isnan(y), fill, y), np.isnan(y).astype(float)]
    return columns


@dataclass(frozen=True)
class RowDensity:
    order: Array  # The factors take the outputs in this order.
    fills: Array  # In the same order, these values stand in for missing outputs.
    factors: list[Factor]

    @classmethod
    def of(cls, arrays: Arrays) -> "RowDensity":
        factors = [Factor.of(under(str(index), arrays)) for index in range(len(arrays["order"]))]
        return cls(arrays["order"], arrays["fills"], factors)

    def censored(self, output: int, sides: Array) -> "RowDensity":
        """Return the density for a table in which this output is censored on these sides."""
        if self.order[-1] != output:
            raise Error(
                "The density was learned with another output given the censored one, so it cannot be reused "
                "for these rows. Simulate anew."
            )
        return replace(self, factors=[*self.factors[:-1], CensoredFactor.around(self.factors[-1], sides)])

    def arrays(self) -> Arrays:
        shared_arrays = {"order": self.order, "fills": self.fills}
        return shared_arrays | {
            k: v for i, f in enumerate(self.factors) for k, v in prefixed(str(i), f.arrays()).items()
        }

    def each_output(
        self,
        parents: Sequence[Array],
        outputs: Sequence[Array],
        *,
        standard: bool = False,
        normalised: bool = False,
    ) -> list[Array]:
        """Return each output's log density, in the order given. All arguments broadcast to one shape.

        Only if `normalised` does it have the terms in the outputs alone, which comparing models needs.
        """
        ordered, found = [outputs[index] for index in self.order], {}
        with np.errstate(all="ignore"):
            for place, (factor, y) in enumerate(zip(self.factors, ordered, strict=True)):
                given = with_earlier(parents, ordered[:place], self.fills)
                density = factor.log_density(given, y, standard=standard)
                density = density + factor.log_slope(given, y) if normalised else density
                found[self.order[place]] = (
                    np.where(missing, 0, density) if (missing := np.isnan(y)).any() else density
                )
        return [found[index] for index in range(len(outputs))]

    def log_density(self, parents: Sequence[Array], outputs: Sequence[Array]) -> Array:
        first, *others = self.each_output(parents, outputs)
        return sum(others, first)

    def parent_slopes(
        self, parents: Sequence[Array], outputs: Sequence[Array], places: Sequence[int]
    ) -> Array:
        """Return the slopes of `log_density` in the parents at `places`, shaped (places, states, rows)."""
        ordered = [outputs[index] for index in self.order]
        with np.errstate(all="ignore"):
            first, *others = (
                factor.parent_slopes(
                    with_earlier(parents, ordered[:place], self.fills), ordered[place], places
                )
                for place, factor in enumerate(self.factors)
            )
        return sum(others, first)

    def normalised(self, parents: Sequence[Array], outputs: Sequence[Array]) -> Array:
        """Return the log density with the terms in the outputs alone, which only comparing models needs."""
        return np.sum(self.each_output(parents, outputs, normalised=True), axis=0)


@dataclass(frozen=True)
class RowRequest:
    """This asks for the log density of each row. Its arrays broadcast to (states, rows)."""

    parents: list[Array]
    outputs: list[Array]
    slopes_in: tuple[int, ...] = ()  # If any parents are named here, the answer is the slopes in them.

    @property
    def nbytes(self) -> int:
        """Count the bytes of the request and of its answer."""
        arrays = [*self.parents, *self.outputs]
        return sum(array.nbytes for array in arrays) + 8 * int(
            np.prod(np.max([a.shape for a in arrays], axis=0))
        )


class Density(Protocol):
    """A row density and a series density both answer these, for parents that broadcast to (states, rows)."""

    @property
    def order(self) -> Array: ...

    @property
    def factors(self) -> list[Factor]: ...

    def each_output(
        self,
        parents: Sequence[Array],
        outputs: Sequence[Array],
        *,
        standard: bool = False,
        normalised: bool = False,
    ) -> list[Array]: ...

    def log_density(self, parents: Sequence[Array], outputs: Sequence[Array]) -> Array: ...

    def normalised(self, parents: Sequence[Array], outputs: Sequence[Array]) -> Array: ...

    def parent_slopes(
        self, parents: Sequence[Array], outputs: Sequence[Array], places: Sequence[int]
    ) -> Array: ...


class RowServer:
    def __init__(self, fits: list[Arrays], read: Callable[[Arrays], Density] = RowDensity.of) -> None:
        self.fits, density = fits, read(fits[0])
        self.log_density, self.each_output = density.log_density, density.each_output
        self.parent_slopes = density.parent_slopes

    def answer(self, request: Any) -> tuple[Array, ...]:
        if request.slopes_in:
            return (self.parent_slopes(request.parents, request.outputs, request.slopes_in),)
        return (self.log_density(request.parents, request.outputs),)
