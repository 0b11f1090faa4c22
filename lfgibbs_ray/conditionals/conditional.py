"""This module serves a fitted conditional to a block of chains, with a fit for each data set if need be."""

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
    """A request with a seed asks for draws, and one without asks for moments.

    Rows are ordered by data set.
    """

    x: Array
    low: Array
    high: Array
    seed: int | None

    @property
    def nbytes(self) -> int:
        return self.x.nbytes


class Server(Protocol):
    """A server holds fits, and answers the kind of request that suits them."""

    @property
    def fits(self) -> list[Arrays]: ...

    def answer(self, request: Any) -> tuple[Array, ...]: ...


def _stacked(arrays: Sequence[Array]) -> Array:
    stack = np.zeros((len(arrays), *np.max([array.shape for array in arrays], axis=0)), arrays[0].dtype)
    for target, array in zip(stack, arrays, strict=True):
        target[tuple(map(slice, array.shape))] = array
    return stack


def _stack_fits(family: Predictor, fits: list[Arrays]) -> list[Arrays]:
    """Stack the fits into one entry if the family allows that, or else keep an entry for each."""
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
        """Return `(draws,)` or `(means, covariances)`, which depend only on the request and the fits."""
        stacked = getattr(self.family, "stackable", False)
        count = len(next(iter(self.fits[0].values()))) if stacked else len(self.fits)

        def by_fit(value: Array) -> Any:
            if value.ndim < 2:  # All rows share this bound.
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
