"""This module turns any scikit-learn regressor, which predicts only a mean, into a Gaussian family."""

import weakref
from dataclasses import dataclass
from typing import Any

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng
from lfgibbs_ray.conditionals.base_line import validation_split
from lfgibbs_ray.conditionals.gamma import log_linear_mean
from lfgibbs_ray.conditionals.laws import Normal
from lfgibbs_ray.conditionals.scaling import linear_predictor, robust_scaling, squash
from lfgibbs_ray.errors import Error

# Fitted regressors are cached by the identity of their training rows, for as long as those rows exist.
_fitted: dict[int, Any] = {}


@dataclass(frozen=True)
class Sklearn:
    """y ~ N(regressor(x), σ(x)²), with log σ² linear in x and fitted on rows the regressor never saw.

    The regressor sees standardised x and y. The store holds no pickle, so a fit keeps its rows and a
    seed, and every actor that loads it fits the regressor again.
    """

    regressor: Any

    def __post_init__(self) -> None:
        if not all(hasattr(self.regressor, name) for name in ("fit", "predict", "get_params")):
            raise Error(f"Sklearn takes a scikit-learn regressor, not {self.regressor!r}.")

    def fit(self, x: Array, y: Array, weights: Array, rng: Rng) -> Arrays:
        training, unseen = validation_split(len(x), rng, share=0.25)
        (centre, spread), (y_centre, y_spread) = robust_scaling(x), robust_scaling(y)
        z, unit = (x - centre) / spread, np.where(np.isfinite(y_spread), y_spread, 1.0)
        fit = {"centre": centre, "spread": spread, "y_centre": y_centre, "unit": unit}
        fit |= {"x": z[training], "y": ((y - y_centre) / unit)[training, 0], "weights": weights[training]}
        fit["seed"] = rng.integers(2**31, size=1)
        squares = np.square(y[unseen] - self._mean(fit, z[unseen]))[:, 0]
        return fit | {"log_variance": log_linear_mean(squash(z[unseen]), squares, weights[unseen])}

    def predict(self, fit: Arrays, x: Array) -> Normal:
        z = (x - fit["centre"]) / fit["spread"]
        return Normal(self._mean(fit, z), np.exp(0.5 * linear_predictor(fit["log_variance"], squash(z))))

    def _mean(self, fit: Arrays, z: Array) -> Array:
        key = id(fit["x"])
        if key not in _fitted:
            _fitted[key] = self._train(fit)
            weakref.finalize(fit["x"], _fitted.pop, key)
        return fit["y_centre"] + fit["unit"] * np.reshape(_fitted[key].predict(z), (-1, 1))

    def _train(self, fit: Arrays) -> Any:
        from sklearn.base import clone
        from sklearn.utils.validation import has_fit_parameter

        regressor, seed = clone(self.regressor), int(fit["seed"][0])
        fixed = {"random_state": seed, "n_jobs": 1}
        options = {name: name.rpartition("__")[2] for name in regressor.get_params()}
        regressor.set_params(**{name: fixed[last] for name, last in options.items() if last in fixed})
        x, y, weights = fit["x"], fit["y"], fit["weights"] / fit["weights"].mean()
        if np.ptp(weights) == 0:
            return regressor.fit(x, y)
        if has_fit_parameter(regressor, "sample_weight"):
            return regressor.fit(x, y, sample_weight=weights)
        rows = np.random.default_rng(seed).choice(len(x), len(x), p=weights / weights.sum())
        return regressor.fit(x[rows], y[rows])
