"""The multivariate Gaussian families draw a block of correlated parameters at once, as y ~ N(β₀ + Bx, Σ)."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng
from lfgibbs_ray.conditionals.gamma import log_linear_mean
from lfgibbs_ray.conditionals.laws import MultivariateNormal
from lfgibbs_ray.conditionals.scaling import (
    least_squares,
    linear_predictor,
    root_mean_square,
    with_interactions,
)
from lfgibbs_ray.errors import whole_number


def cholesky_root(covariance: Array) -> Array:
    """Return a lower Cholesky factor, even if rounding has left the covariance slightly indefinite."""
    variances = np.maximum(np.diagonal(covariance, axis1=-2, axis2=-1), 1e-300)
    identity = np.eye(covariance.shape[-1])
    sd = np.sqrt(variances)[..., None]
    correlation = covariance / sd / np.swapaxes(sd, -1, -2) * (1 - identity) + identity
    try:
        return sd * np.linalg.cholesky(correlation)
    except np.linalg.LinAlgError:
        shortfall = np.maximum(1e-10 - np.linalg.eigvalsh(correlation)[..., :1, None], 0)
        return sd * np.linalg.cholesky(correlation + shortfall * identity)


@dataclass(frozen=True, kw_only=True)
class MultivariateGaussian:
    """y ~ N(β₀ + Bx, Σ).

    With `heteroscedastic`, Σ follows the features through its modified Cholesky factors
    (Pourahmadi, 1999): each residual is regressed on the earlier ones, with slopes and a log
    variance that are linear in x. So Σ is positive definite everywhere.
    """

    interactions: int = 1
    heteroscedastic: bool = False
    multivariate: ClassVar[bool] = True
    stackable: ClassVar[bool] = True

    def __post_init__(self) -> None:
        whole_number("interactions", self.interactions)

    def fit(self, x: Array, y: Array, weights: Array, rng: Rng) -> Arrays:
        terms = with_interactions(x, self.interactions)
        coefficients = least_squares(terms, y, weights)
        residuals = y - linear_predictor(coefficients, terms)
        if not self.heteroscedastic:
            covariance = (residuals.T * weights) @ residuals / weights.sum()
            return {"coefficients": coefficients, "root": cholesky_root(covariance)[None]}
        count, width = y.shape[1], terms.shape[1] + 1
        slopes, log_variances = np.zeros((width, count, count)), np.zeros((width, count))
        for j in range(count):
            innovation = residuals[:, j : j + 1]
            if j:
                products = np.hstack(
                    [np.c_[residuals[:, k], terms * residuals[:, k : k + 1]] for k in range(j)]
                )
                fitted = least_squares(products, innovation, weights)
                slopes[:, j, :j] = fitted[1:, 0].reshape(j, width).T
                innovation = innovation - products @ fitted[1:]
            floor = np.square(1e-6 * root_mean_square(innovation, weights))
            log_variances[:, j] = log_linear_mean(terms, np.square(innovation[:, 0]) + floor, weights)[:, 0]
        return {
            "coefficients": coefficients,
            "slopes": slopes.reshape(width, -1),
            "log_variances": log_variances,
        }

    def predict(self, fit: Arrays, x: Array) -> MultivariateNormal:
        terms = with_interactions(x, self.interactions)
        mean = linear_predictor(fit["coefficients"], terms)
        if "root" in fit:
            return MultivariateNormal(mean, fit["root"])
        count = mean.shape[-1]
        slopes = linear_predictor(fit["slopes"], terms).reshape(*mean.shape, count)
        sd = np.exp(0.5 * np.clip(linear_predictor(fit["log_variances"], terms), -600, 600))
        return MultivariateNormal(mean, np.tril(np.linalg.inv(np.eye(count) - slopes)) * sd[..., None, :])


@dataclass(frozen=True)
class LinearBayes:
    """Linear Bayes: mean Ω₁₂Ω₂₂⁻¹x and covariance Ω₁₁ − Ω₁₂Ω₂₂⁻¹Ω₂₁, with Ω the moments of (y, x).

    Both y and x must have prior mean zero, so there is no intercept: subtract the prior mean
    first. With `Regression(local=...)`, Ω is estimated anew near every state.
    """

    multivariate: ClassVar[bool] = True
    stackable: ClassVar[bool] = True

    def fit(self, x: Array, y: Array, weights: Array, rng: Rng) -> Arrays:
        root, spread = np.sqrt(weights)[:, None], root_mean_square(x, weights)
        gain = np.linalg.lstsq(x / spread * root, y * root, rcond=1e-7)[0] / spread[:, None]
        residuals = (y - x @ gain) * root
        return {"gain": gain, "root": cholesky_root(residuals.T @ residuals / weights.sum())[None]}

    def predict(self, fit: Arrays, x: Array) -> MultivariateNormal:
        return MultivariateNormal(x @ fit["gain"], fit["root"])
