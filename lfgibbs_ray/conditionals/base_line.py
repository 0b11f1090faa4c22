"""This module fits the robust line that trees and networks correct. Trees alone would extrapolate flat."""

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng
from lfgibbs_ray.conditionals.scaling import (
    least_squares,
    leverage_weights,
    linear_predictor,
    robust_scaling,
    root_mean_square,
)


def fit_base_line(x: Array, y: Array, weights: Array) -> Arrays:
    centre, spread = robust_scaling(x)
    z = (x - centre) / spread
    steady = weights * leverage_weights(z)
    coefficients = least_squares(z, y, steady)
    # A few wild residuals would otherwise decide the slope.
    for _ in range(2):
        residuals = (y - linear_predictor(coefficients, z))[:, 0]
        typical = max(float(np.median(np.abs(residuals))), 1e-300)
        calm = steady / np.maximum(1, np.abs(residuals) / (5 * typical)) ** 2
        coefficients = least_squares(z, y, calm)
    unit = root_mean_square(y - linear_predictor(coefficients, z), calm)
    return {"centre": centre[None], "spread": spread[None], "line": coefficients, "unit": unit[None]}


def apply_base_line(fit: Arrays, x: Array) -> tuple[Array, Array]:
    """Return the standardised features, and the line's prediction."""
    z = (x - fit["centre"]) / fit["spread"]
    return z, linear_predictor(fit["line"], z)


def validation_split(rows: int, rng: Rng, share: float = 0.15) -> tuple[Array, Array]:
    order = rng.permutation(rows)
    cut = max(1, min(int(rows * share), 20_000))
    return order[cut:], order[:cut]
