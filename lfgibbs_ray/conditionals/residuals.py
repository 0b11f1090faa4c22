"""A family's errors may have the wrong shape.

This module draws from its weighted empirical residuals instead.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng
from lfgibbs_ray.conditionals.laws import by_rejection, truncated_pit
from lfgibbs_ray.conditionals.protocol import Family
from lfgibbs_ray.errors import Error

_KEPT = 4096


def check_has_residuals(law: Any, family: Any) -> None:
    if not hasattr(law, "standardise"):
        raise Error(f"{type(family).__name__} has no residuals to draw from. Use residuals='parametric'.")


@dataclass(frozen=True)
class ResidualLaw:
    parametric: Any
    residuals: Array  # These are equally weighted, and shaped (..., kept, targets).

    def draw(self, rng: Rng, low: Array, high: Array) -> Array:
        def propose() -> Array:
            picks = rng.integers(self.residuals.shape[-2], size=(*self.parametric.mean.shape[:-1], 1))
            return self.parametric.restore(np.take_along_axis(self.residuals, picks, axis=-2))

        return by_rejection(propose, lambda: self.parametric.draw(rng, low, high), low, high)

    def pit(self, y: Array, rng: Rng, low: Array, high: Array) -> Array:
        def cdf(value: Array) -> Array:
            standardised = self.parametric.standardise(value)
            columns = zip(np.sort(self.residuals.T), standardised.T, strict=True)
            return np.column_stack([np.searchsorted(kept, at) for kept, at in columns]) / len(self.residuals)

        return truncated_pit(cdf, y, low, high) if y.shape[-1] == 1 else cdf(y)

    def moments(self) -> tuple[Array, Array]:
        return self.parametric.moments()


@dataclass(frozen=True)
class WithResiduals:
    family: Family

    @property
    def stackable(self) -> bool:
        return getattr(self.family, "stackable", False)

    def fit(self, x: Array, y: Array, weights: Array, rng: Rng) -> Arrays:
        fit = self.family.fit(x, y, weights, rng)
        law: Any = self.family.predict(fit, x)
        check_has_residuals(law, self.family)
        residuals = law.standardise(y)
        # Systematic resampling keeps the residuals' distribution, and gives every fit the same number of
        # them.
        order = np.argsort(residuals[:, 0], kind="stable")
        steps = (np.arange(_KEPT) + 0.5) / _KEPT * weights.sum()
        return fit | {"residuals": residuals[order[np.searchsorted(np.cumsum(weights[order]), steps)]]}

    def predict(self, fit: Arrays, x: Array) -> ResidualLaw:
        return ResidualLaw(self.family.predict(fit, x), fit["residuals"])
