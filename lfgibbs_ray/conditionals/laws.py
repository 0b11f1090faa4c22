"""A fitted regression predicts a distribution, or law, for each row. This module draws from such laws.

Each law is truncated to the prior's support. Clipping would pile draws up at the bounds.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from lfgibbs_ray.arrays import Array, Rng

LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)
_REJECTION_TRIES = 30


def unbounded(low: Array, high: Array) -> bool:
    return not (np.isfinite(low).any() or np.isfinite(high).any())


def _lower_tail(a: Array, b: Array) -> tuple[Array, Array, Array]:
    """Mirror (a, b) into the lower tail, where log Φ keeps its digits."""
    flip = a > -b
    return flip, special.log_ndtr(np.where(flip, -b, a)), special.log_ndtr(np.where(flip, -a, b))


def truncated_normal(rng: Rng, mean: Array, sd: Array, low: Array, high: Array) -> Array:
    if unbounded(low, high):
        return mean + sd * rng.standard_normal(mean.shape)
    flip, log_a, log_b = _lower_tail((low - mean) / sd, (high - mean) / sd)
    u = 1 - rng.random(mean.shape)
    z = special.ndtri_exp(log_b + np.log(u + (1 - u) * np.exp(log_a - log_b)))
    return mean + sd * np.where(flip, -z, z)


def log_normal_mass(a: Array, b: Array) -> Array:
    """Return log(Φ(b) − Φ(a))."""
    _, log_a, log_b = _lower_tail(a, b)
    with np.errstate(divide="ignore"):
        return log_b + np.log1p(-np.exp(log_a - log_b))


def truncated_pit(cdf: Callable[[Array], Array], y: Array, low: Array, high: Array) -> Array:
    below = cdf(np.broadcast_to(low, y.shape))
    return np.clip((cdf(y) - below) / np.maximum(cdf(np.broadcast_to(high, y.shape)) - below, 1e-300), 0, 1)


def by_rejection(
    propose: Callable[[], Array], last_resort: Callable[[], Array], low: Array, high: Array
) -> Array:
    """Redraw rows until they lie within the bounds. Rows that never do take `last_resort`."""
    y = propose()
    for attempt in range(_REJECTION_TRIES + 1):
        outside = ~((y > low) & (y < high)).all(axis=-1, keepdims=True)
        if not outside.any():
            break
        y = np.where(outside, propose() if attempt < _REJECTION_TRIES else last_resort(), y)
    return y


def choose(rng: Rng, log_weights: Array) -> Array:
    """Draw one index along the last axis for each row, by the Gumbel-max trick."""
    return np.argmax(log_weights + rng.gumbel(size=log_weights.shape), axis=-1)


@dataclass(frozen=True)
class Normal:
    mean: Array
    sd: Array

    def draw(self, rng: Rng, low: Array, high: Array) -> Array:
        return truncated_normal(rng, self.mean, self.sd, low, high)

    def pit(self, y: Array, rng: Rng, low: Array, high: Array) -> Array:
        return truncated_pit(lambda value: special.ndtr(self.standardise(value)), y, low, high)

    def standardise(self, y: Array) -> Array:
        return (y - self.mean) / self.sd

    def restore(self, residuals: Array) -> Array:
        return self.mean + self.sd * residuals

    def moments(self) -> tuple[Array, Array]:
        return self.mean, np.broadcast_to(np.square(self.sd), self.mean.shape)[..., None]


@dataclass(frozen=True)
class MultivariateNormal:
    mean: Array
    root: Array  # This is the covariance's lower Cholesky factor.

    def draw(self, rng: Rng, low: Array, high: Array) -> Array:
        def propose() -> Array:
            return self.restore(rng.standard_normal(self.mean.shape))

        return by_rejection(propose, lambda: self._column_by_column(rng, low, high), low, high)

    def _column_by_column(self, rng: Rng, low: Array, high: Array) -> Array:
        low, high = np.broadcast_to(low, self.mean.shape), np.broadcast_to(high, self.mean.shape)
        residuals = np.zeros_like(self.mean)
        for j in range(self.mean.shape[-1]):
            mean, sd = self.restore(residuals)[..., j], self.root[..., j, j]
            residuals[..., j] = (truncated_normal(rng, mean, sd, low[..., j], high[..., j]) - mean) / sd
        return self.restore(residuals)

    def pit(self, y: Array, rng: Rng, low: Array, high: Array) -> Array:
        sd = np.diagonal(self.root, axis1=-2, axis2=-1)
        return Normal(y - sd * self.standardise(y), sd).pit(y, rng, low, high)

    def standardise(self, y: Array) -> Array:
        return np.linalg.solve(self.root, (y - self.mean)[..., None])[..., 0]

    def restore(self, residuals: Array) -> Array:
        return self.mean + (self.root @ residuals[..., None])[..., 0]

    def moments(self) -> tuple[Array, Array]:
        covariance = self.root @ np.swapaxes(self.root, -1, -2)
        return self.mean, np.broadcast_to(covariance, (*self.mean.shape, self.mean.shape[-1]))


@dataclass(frozen=True)
class NormalMixture:
    """This is a mixture of normals for one target, with the components on the last axis."""

    log_weights: Array
    means: Array
    sds: Array

    def _log_masses(self, low: Array, high: Array) -> Array:
        if unbounded(low, high):
            return self.log_weights
        return self.log_weights + log_normal_mass(
            (low - self.means) / self.sds, (high - self.means) / self.sds
        )

    def draw(self, rng: Rng, low: Array, high: Array) -> Array:
        mean, sd = self.means, self.sds
        if mean.shape[-1] > 1:
            component = choose(rng, self._log_masses(low, high))[..., None]
            mean, sd = (np.take_along_axis(value, component, axis=-1) for value in (mean, sd))
        return truncated_normal(rng, mean, sd, low, high)

    def pit(self, y: Array, rng: Rng, low: Array, high: Array) -> Array:
        def cdf(value: Array) -> Array:
            return (np.exp(self.log_weights) * special.ndtr((value - self.means) / self.sds)).sum(
                -1, keepdims=True
            )

        return truncated_pit(cdf, y, low, high)

    def log_density(self, y: Array, low: Array, high: Array) -> Array:
        terms = self.log_weights - 0.5 * np.square((y - self.means) / self.sds) - np.log(self.sds)
        mass = special.logsumexp(self._log_masses(low, high), axis=-1)
        return special.logsumexp(terms, axis=-1) - LOG_ROOT_TWO_PI - mass


@dataclass(frozen=True)
class Categorical:
    logits: Array
    classes: Array  # The shape is (classes, targets), in lexicographic order.

    def probabilities(self) -> Array:
        return special.softmax(self.logits, axis=-1)

    def _allowed_logits(self, low: Array, high: Array) -> Array:
        low, high = np.atleast_1d(low)[..., None, :], np.atleast_1d(high)[..., None, :]
        return np.where(((self.classes >= low) & (self.classes <= high)).all(axis=-1), self.logits, -1e30)

    def draw(self, rng: Rng, low: Array, high: Array) -> Array:
        return self.classes[choose(rng, self._allowed_logits(low, high))]

    def _matches(self, y: Array) -> Array:
        return (y[..., None, :] == self.classes).all(axis=-1)

    def pit(self, y: Array, rng: Rng, low: Array, high: Array) -> Array:
        probabilities, matches = special.softmax(self._allowed_logits(low, high), axis=-1), self._matches(y)
        share = rng.random((*y.shape[:-1], 1))
        return (probabilities * (1 - np.cumsum(matches, axis=-1) + share * matches)).sum(-1, keepdims=True)

    def log_density(self, y: Array, low: Array, high: Array) -> Array:
        probabilities = special.softmax(self._allowed_logits(low, high), axis=-1)
        return np.log(np.maximum((probabilities * self._matches(y)).sum(axis=-1), 1e-12))
