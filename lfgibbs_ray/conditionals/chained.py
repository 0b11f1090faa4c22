"""Some families predict only one target. This module uses one for a block, by the chain rule.

The joint density is p(y₁ | x) p(y₂ | x, y₁) and so on, with one fit for each factor.
"""

from dataclasses import dataclass

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng, prefixed, under
from lfgibbs_ray.conditionals.protocol import Family, Law


@dataclass(frozen=True)
class Chained:
    family: Family
    targets: int

    @property
    def stackable(self) -> bool:
        return getattr(self.family, "stackable", False)

    def fit(self, x: Array, y: Array, weights: Array, rng: Rng) -> Arrays:
        fit: Arrays = {}
        for j in range(self.targets):
            fit |= prefixed(str(j), self.family.fit(np.hstack([x, y[:, :j]]), y[:, j : j + 1], weights, rng))
        return fit

    def predict(self, fit: Arrays, x: Array) -> "ChainedLaw":
        return ChainedLaw(self, fit, x)


@dataclass(frozen=True)
class ChainedLaw:
    chained: Chained
    fit: Arrays
    x: Array

    def _column(self, j: int, y: Array, low: Array, high: Array) -> tuple[Law, Array, Array]:
        law = self.chained.family.predict(
            under(str(j), self.fit), np.concatenate([self.x, y[..., :j]], axis=-1)
        )
        return (
            law,
            np.broadcast_to(low, y.shape)[..., j : j + 1],
            np.broadcast_to(high, y.shape)[..., j : j + 1],
        )

    def draw(self, rng: Rng, low: Array, high: Array) -> Array:
        y = np.zeros((*self.x.shape[:-1], self.chained.targets))
        for j in range(self.chained.targets):
            law, below, above = self._column(j, y, low, high)
            y[..., j : j + 1] = law.draw(rng, below, above)
        return y

    def pit(self, y: Array, rng: Rng, low: Array, high: Array) -> Array:
        columns = []
        for j in range(self.chained.targets):
            law, below, above = self._column(j, y, low, high)
            columns.append(law.pit(y[..., j : j + 1], rng, below, above))
        return np.concatenate(columns, axis=-1)
