"""This module fits a conditional of any skewness, by predicting nine of its quantiles with boosted trees."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from lfgibbs_ray.arrays import Array, Arrays, Rng, prefixed
from lfgibbs_ray.conditionals.base_line import validation_split
from lfgibbs_ray.conditionals.boosted import Boosted, TreeOptions, boost, evaluate, tree_features
from lfgibbs_ray.conditionals.laws import truncated_normal, truncated_pit

_SCORES = np.array([-2.3, -1.6, -1.0, -0.5, 0.0, 0.5, 1.0, 1.6, 2.3])


def _broken_line(at: Array, xs: Array, ys: Array) -> Array:
    """Interpolate linearly in each row. The end pieces extend without limit."""
    xs, ys = np.broadcast_arrays(xs, ys)
    piece = np.clip((at > xs).sum(axis=-1, keepdims=True) - 1, 0, xs.shape[-1] - 2)
    x0, x1, y0, y1 = (np.take_along_axis(v, piece + step, axis=-1) for v in (xs, ys) for step in (0, 1))
    return y0 + (at - x0) * ((y1 - y0) / (x1 - x0))


@dataclass(frozen=True)
class QuantileLaw:
    """This law is linear in the normal score between its quantiles and beyond, so its tails are Gaussian."""

    quantiles: Array

    def _score(self, y: Array) -> Array:
        return _broken_line(np.broadcast_to(y, (*self.quantiles.shape[:-1], 1)), self.quantiles, _SCORES)

    def draw(self, rng: Rng, low: Array, high: Array) -> Array:
        a, b = self._score(low), self._score(high)
        return _broken_line(
            truncated_normal(rng, np.zeros(a.shape), np.ones(1), a, b), _SCORES, self.quantiles
        )

    def pit(self, y: Array, rng: Rng, low: Array, high: Array) -> Array:
        return truncated_pit(lambda value: special.ndtr(self._score(value)), y, low, high)


@dataclass(frozen=True, kw_only=True)
class BoostedQuantiles(TreeOptions):
    """Trees predict nine quantiles of `Boosted`'s standardised residuals, sorted so as never to cross."""

    stackable: ClassVar[bool] = True

    def fit(self, x: Array, y: Array, weights: Array, rng: Rng) -> Arrays:
        gaussian = Boosted(trees=self.trees, depth=self.depth, learning_rate=self.learning_rate)
        fit = gaussian.fit(x, y, weights, rng)
        residuals, z = gaussian.predict(fit, x).standardise(y), tree_features(fit, x)[0]
        levels, split = special.ndtr(_SCORES), validation_split(len(x), rng)
        pooled = np.quantile(residuals[:, 0], levels, weights=weights, method="inverted_cdf")
        for i, level in enumerate(levels):
            shifted = residuals - pooled[i]
            trees = boost(
                self, z, shifted, weights, split, objective="reg:quantileerror", quantile_alpha=level
            )
            fit |= prefixed(f"quantile {i}", trees)
        return fit | {"pooled": pooled[None]}

    def predict(self, fit: Arrays, x: Array) -> QuantileLaw:
        z = tree_features(fit, x)[0]
        shifts = np.concatenate([evaluate(f"quantile {i}", fit, z) for i in range(len(_SCORES))], axis=-1)
        increasing = np.sort(fit["pooled"] + shifts, axis=-1) + 1e-3 * _SCORES
        return QuantileLaw(Boosted().predict(fit, x).restore(increasing))
