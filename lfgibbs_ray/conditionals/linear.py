"""The linear Gaussian family, y ~ N(β₀ + xᵀβ, σ²), is the default. It is fitted by weighted least squares."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng, effective_rows
from lfgibbs_ray.conditionals.laws import Normal
from lfgibbs_ray.conditionals.scaling import (
    least_squares,
    linear_predictor,
    root_mean_square,
    with_interactions,
)
from lfgibbs_ray.errors import whole_number


@dataclass(frozen=True, kw_only=True)
class Linear:
    """y ~ N(β₀ + xᵀβ, σ²), with products of up to `interactions` different features among x.

    A fit's `coefficients` are the intercept, the main effects, then the products in the order of
    `itertools.combinations`. Its `sd` is σ.
    """

    interactions: int = 1
    stackable: ClassVar[bool] = True

    def __post_init__(self) -> None:
        whole_number("interactions", self.interactions)

    def fit(self, x: Array, y: Array, weights: Array, rng: Rng) -> Arrays:
        terms = with_interactions(x, self.interactions)
        coefficients = least_squares(terms, y, weights)
        rows = effective_rows(weights)
        unbiased = np.sqrt(rows / max(rows - np.count_nonzero(coefficients), 1))
        sd = root_mean_square(y - linear_predictor(coefficients, terms), weights) * unbiased
        return {"coefficients": coefficients, "sd": sd[None]}

    def predict(self, fit: Arrays, x: Array) -> Normal:
        return Normal(
            linear_predictor(fit["coefficients"], with_interactions(x, self.interactions)), fit["sd"]
        )
