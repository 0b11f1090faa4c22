"""Discrete parameters are drawn from a logistic or multinomial regression, P(class k) ∝ exp(β₀ₖ + xᵀβₖ)."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from lfgibbs_ray.arrays import Array, Arrays, Rng, effective_rows
from lfgibbs_ray.conditionals.laws import Categorical
from lfgibbs_ray.conditionals.scaling import (
    in_raw_units,
    linear_predictor,
    standard_scaling,
    with_interactions,
)
from lfgibbs_ray.errors import Error, whole_number

_RIDGE, _NEWTON_STEPS = 1e-8, 100


def _maximum_likelihood(
    design: Array, labels: Array, weights: Array, coefficients: Array, active: Array
) -> tuple[Array, Array]:
    """Fit the `active` coefficients, shaped (classes − 1, terms), by damped Newton steps.

    Return all the coefficients, and the curvature there.

    Where classes nearly separate, as they do under a wide prior, scikit-learn's solvers stop far
    short of the large true coefficients, and the fit still looks calibrated.
    """
    rows, (free, width) = np.arange(len(design)), coefficients.shape

    def evaluated(coefficients: Array) -> tuple[float, Array]:
        logs = special.log_softmax(np.vstack([np.zeros(len(design)), coefficients @ design.T]), axis=0)
        return _RIDGE / 2 * np.square(coefficients).sum() - weights @ logs[labels, rows], logs

    loss, logs = evaluated(coefficients)
    for _ in range(_NEWTON_STEPS):
        unsure = logs[labels, rows] < -1e-12  # The other rows add nothing.
        x, w, p = design[unsure], weights[unsure], np.exp(logs[1:, unsure])
        gradient = ((p - (labels[unsure] == np.c_[1 : free + 1])) * w) @ x + _RIDGE * coefficients
        hessian = np.empty((free, width, free, width))
        for j, k in zip(*np.triu_indices(free), strict=True):
            hessian[j, :, k] = hessian[k, :, j] = (x.T * (w * p[j] * ((j == k) - p[k]))) @ x
        curvature = hessian.reshape(gradient.size, -1) + _RIDGE * np.eye(gradient.size)
        step, active_block = np.zeros_like(gradient), np.ix_(active.ravel(), active.ravel())
        step[active] = np.linalg.lstsq(curvature[active_block], gradient[active], rcond=1e-14)[0]
        if (step * gradient).sum() < 1e-6:
            break
        for length in 0.5 ** np.arange(30):
            if (tried := evaluated(coefficients - length * step))[0] < loss:
                coefficients, (loss, logs) = coefficients - length * step, tried
                break
        else:
            break
    return coefficients, curvature


def _needed(coefficients: Array, curvature: Array, rows: float) -> tuple[Array, Array]:
    """Drop the weakest slope while BIC favours that, on the likelihood's quadratic approximation."""
    values, covariance = coefficients.ravel().copy(), np.linalg.inv(curvature)
    active, slopes = np.ones(len(values), bool), np.arange(len(values)) % coefficients.shape[1] > 0
    while len(candidates := np.flatnonzero(active & slopes)):
        wald = np.square(values[candidates]) / np.maximum(np.diagonal(covariance)[candidates], 1e-300)
        if wald.min() > np.log(rows):
            break
        weakest = candidates[np.argmin(wald)]
        pull = covariance[:, weakest] / covariance[weakest, weakest]
        values, covariance = values - pull * values[weakest], covariance - np.outer(pull, covariance[weakest])
        active[weakest] = False
    return (values * active).reshape(coefficients.shape), active.reshape(coefficients.shape)


@dataclass(frozen=True, kw_only=True)
class Multinomial:
    """P(class k) ∝ exp(β₀ₖ + xᵀβₖ). In a block, every combination of values is a class.

    `prune` drops the terms that BIC finds useless. Among many interactions they add much noise.
    """

    interactions: int = 1
    prune: bool = False
    multivariate: ClassVar[bool] = True
    discrete: ClassVar[bool] = True
    most_classes: ClassVar[int] = 200

    def __post_init__(self) -> None:
        whole_number("interactions", self.interactions)

    def fit(self, x: Array, y: Array, weights: Array, rng: Rng) -> Arrays:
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
            design = np.column_stack([np.ones(len(x)), (terms - centre) / spread])
            data = design, labels.ravel(), weights / weights.mean()
            zeros = np.zeros((len(classes) - 1, design.shape[1]))
            fitted, curvature = _maximum_likelihood(*data, zeros, zeros == 0)
            if self.prune:
                fitted = _maximum_likelihood(*data, *_needed(fitted, curvature, effective_rows(weights)))[0]
            fitted = np.vstack([zeros[0], fitted]).T
            coefficients = in_raw_units(fitted[0], fitted[1:], centre, spread)
        return {"coefficients": coefficients, "classes": classes}

    def predict(self, fit: Arrays, x: Array) -> Categorical:
        terms = with_interactions(x, self.interactions)
        return Categorical(linear_predictor(fit["coefficients"], terms), fit["classes"])


@dataclass(frozen=True, kw_only=True)
class Logistic(Multinomial):
    """P(y = 1) = logistic(β₀ + xᵀβ), for a parameter with two values."""

    multivariate: ClassVar[bool] = False
    most_classes: ClassVar[int] = 2
