"""Logistic and multinomial regression."""

import warnings
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng
from lfgibbs_ray.conditionals.laws import Categorical
from lfgibbs_ray.conditionals.scaling import (
    in_raw_units,
    linear_predictor,
    standard_scaling,
    with_interactions,
)
from lfgibbs_ray.errors import Error, whole_number


@dataclass(frozen=True, kw_only=True)
class Multinomial:
    """P(class k) ∝ exp(β₀ₖ + xᵀβₖ). In a block, every combination of values is a class."""

    interactions: int = 1
    multivariate: ClassVar[bool] = True
    discrete: ClassVar[bool] = True
    most_classes: ClassVar[int] = 200

    def __post_init__(self) -> None:
        whole_number("interactions", self.interactions)

    def fit(self, x: Array, y: Array, weights: Array, rng: Rng) -> Arrays:
        from sklearn.linear_model import LogisticRegression

        classes, labels = np.unique(y, axis=0, return_inverse=True)
        if len(classes) > self.most_classes:
            raise Error(
                f"{type(self).__name__} takes at most {self.most_classes} classes, but the simulations "
                f"have {len(classes):,}. Choose another family."
            )
        terms = with_interactions(x, self.interactions)
        coefficients = np.zeros((terms.shape[1] + 1, len(classes)))
        if len(classes) > 1:
            centre, spread = standard_scaling(terms, weights)
            # Hardly any penalty: where classes nearly separate, the true coefficients are large.
            model = LogisticRegression(C=1e8, solver="newton-cholesky", tol=1e-9, max_iter=60)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # calibration judges the fit
                model.fit((terms - centre) / spread, labels.ravel(), weights / weights.mean())
            fitted = in_raw_units(model.intercept_, model.coef_.T, centre, spread)
            coefficients[:, -fitted.shape[1] :] = fitted
        return {"coefficients": coefficients, "classes": classes}

    def predict(self, fit: Arrays, x: Array) -> Categorical:
        terms = with_interactions(x, self.interactions)
        return Categorical(linear_predictor(fit["coefficients"], terms), fit["classes"])


@dataclass(frozen=True, kw_only=True)
class Logistic(Multinomial):
    """P(y = 1) = logistic(β₀ + xᵀβ), for a parameter with two values."""

    multivariate: ClassVar[bool] = False
    most_classes: ClassVar[int] = 2
