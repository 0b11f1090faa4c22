"""A fitted conditional for a block of chains, whose data sets may each have a fit of their own."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays
from lfgibbs_ray.conditionals.local import LocalLeastSquares
from lfgibbs_ray.conditionals.protocol import Predictor
from lfgibbs_ray.errors import Error


@dataclass(frozen=True)
class Request:
    """Rows in order of their data set. With a seed it asks for draws, and without for moments."""

    x: Array
    low: Array
    high: Array
    seed: int | None

    @property
    def nbytes(self) -> int:
        return self.x.nbytes


class Server(Protocol):
    """Fits that answer requests of their own kind."""

    @property
    def fits(self) -> list[Arrays]: ...

    def answer(self, request: Any) -> tuple[Array, ...]: ...


def _stacked(arrays: Sequence[Array]) -> Array:
    stack = np.zeros((len(arrays), *np.max([array.shape for array in arrays], axis=0)), arrays[0].dtype)
    for target, array in zip(stack, arrays, strict=True):
        target[tuple(map(slice, array.shape))] = array
    return stack


def _stack_fits(family: Predictor, fits: list[Arrays]) -> list[Arrays]:
    """One entry that holds every fit where the family allows it, or else one entry each."""
    if not getattr(family, "stackable", False):
        return fits
    stacked = {name: _stacked([fit[name] for fit in fits]) for name in fits[0]}
    return [family.prepared(stacked) if isinstance(family, LocalLeastSquares) else stacked]


@dataclass(frozen=True)
class Conditional:
    family: Predictor
    fits: list[Arrays]

    @classmethod
    def of(cls, family: Predictor, fits: list[Arrays]) -> "Conditional":
        return cls(family, _stack_fits(family, fits))

    def answer(self, request: Request) -> tuple[Array, ...]:
        """`(draws,)`, or `(means, covariances)`. It depends on nothing but the request and the fits."""
        stacked = getattr(self.family, "stackable", False)
        count = len(next(iter(self.fits[0].values()))) if stacked else len(self.fits)

        def by_fit(value: Array) -> Any:
            if value.ndim < 2:  # a bound that all rows share
                return [value] * len(self.fits)
            value = np.array(value, order="C").reshape(count, -1, value.shape[-1])
            return [value] if stacked else value

        rng = np.random.default_rng(request.seed)
        parts = []
        for fit, x, low, high in zip(
            self.fits, *map(by_fit, (request.x, request.low, request.high)), strict=True
        ):
            law: Any = self.family.predict(fit, x)
            if request.seed is None and not hasattr(law, "moments"):
                raise Error("Only a Gaussian family has moments. Use Linear, MultivariateGaussian or Neural.")
            answers = law.moments() if request.seed is None else (law.draw(rng, low, high),)
            parts.append([answer.reshape(-1, *answer.shape[x.ndim - 1 :]) for answer in answers])
        return tuple(np.concatenate(column) for column in zip(*parts, strict=True))
