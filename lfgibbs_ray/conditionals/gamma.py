"""The gamma generalised linear model suits a positive parameter whose sd is proportional to its mean.

The mean is exp(β₀ + xᵀβ). The same regression on squared residuals gives other families their variances.
"""

import warnings
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from lfgibbs_ray.arrays import Array, Arrays, Rng
from lfgibbs_ray.conditionals.laws import by_rejection, truncated_normal, truncated_pit
from lfgibbs_ray.conditionals.scaling import (
    in_raw_units,
    linear_predictor,
    standard_scaling,
    with_interactions,
)
from lfgibbs_ray.errors import Error, whole_number


def log_linear_mean(x: Array, y: Array, weights: Array) -> Array:
    """Return the coefficients of log E[y | x], fitted by gamma quasi-likelihood."""
    from sklearn.linear_model import GammaRegressor

    centre, spread = standard_scaling(x, weights)
    unit = max(weights @ y / weights.sum(), 1e-300)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The solver falls back by itself, and calibration judges the fit.
        model = GammaRegressor(alpha=1e-8, solver="newton-cholesky", tol=1e-6)
        model.fit((x - centre) / spread, np.maximum(y / unit, 1e-30), weights)
    return in_raw_units(model.intercept_ + np.log(unit), model.coef_[:, None], centre, spread)


@dataclass(frozen=True)
class GammaLaw:
    mean: Array
    shape: Array

    def _cdf(self, y: Array) -> Array:
        return special.gammainc(self.shape, np.maximum(y, 0) * self.shape / self.mean)

    def draw(self, rng: Rng, low: Array, high: Array) -> Array:
        def by_inversion() -> Array:
            u = rng.uniform(self._cdf(low), self._cdf(high))
            y = special.gammaincinv(self.shape, u) * self.mean / self.shape
            far_tail = truncated_normal(rng, self.mean, self.mean / np.sqrt(self.shape), low, high)
            return np.where((y > low) & (y < high), y, far_tail)

        return by_rejection(lambda: rng.gamma(self.shape, self.mean / self.shape), by_inversion, low, high)

    def pit(self, y: Array, rng: Rng, low: Array, high: Array) -> Array:
        return truncated_pit(self._cdf, y, low, high)

    def standardise(self, y: Array) -> Array:
        return y / self.mean

    def restore(self, residuals: Array) -> Array:
        return self.mean * residuals


@dataclass(frozen=True, kw_only=True)
class Gamma:
    """y ~ Gamma with mean exp(β₀ + xᵀβ) and one shape, for a positive parameter."""

    interactions: int = 1
    stackable: ClassVar[bool] = True

    def __post_init__(self) -> None:
        whole_number("interactions", self.interactions)

    def fit(self, x: Array, y: Array, weights: Array, rng: Rng) -> Arrays:
        if (y <= 0).any():
            raise Error("The gamma family needs a positive parameter, with transform='identity'.")
        terms = with_interactions(x, self.interactions)
        coefficients = log_linear_mean(terms, y[:, 0], weights)
        ratio = (y / np.exp(linear_predictor(coefficients, terms)))[:, 0]
        deviance = max(np.average(ratio - 1 - np.log(ratio), weights=weights), 1e-15)
        # Minka's closed form is within 1.5 % of the maximum likelihood shape.
        shape = (3 - deviance + np.sqrt((deviance - 3) ** 2 + 24 * deviance)) / (12 * deviance)
        return {"coefficients": coefficients, "shape": np.array([[shape]])}

    def predict(self, fit: Arrays, x: Array) -> GammaLaw:
        predictor = linear_predictor(fit["coefficients"], with_interactions(x, self.interactions))
        return GammaLaw(np.exp(np.clip(predictor, -300, 300)), fit["shape"])
