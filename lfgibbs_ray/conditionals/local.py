"""Algorithm 2: a regression fitted anew at every update, on the rows near the chain's state."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng
from lfgibbs_ray.conditionals.laws import MultivariateNormal, Normal, by_rejection, unbounded
from lfgibbs_ray.conditionals.multivariate import cholesky_root
from lfgibbs_ray.conditionals.protocol import Family, Law
from lfgibbs_ray.conditionals.scaling import robust_scaling, root_mean_square, with_interactions
from lfgibbs_ray.conditionals.weights import SHAPES, kernel_weights, nearest_count
from lfgibbs_ray.model.updates import Kernel

_FEWEST_ROWS = 20


@dataclass(frozen=True)
class _Localised:
    """The last `coordinates` columns of x locate a row. With none, the features do."""

    kernel: Kernel
    coordinates: int

    def _split(self, x: Array) -> tuple[Array, Array]:
        return (x[..., : -self.coordinates], x[..., -self.coordinates :]) if self.coordinates else (x, x)

    def _scaling(self, where: Array) -> Arrays:
        centre, spread = robust_scaling(where)
        return {
            "where_centre": centre[None],
            "where_spread": (spread if self.kernel.scale else spread**0)[None],
        }

    def _located(self, fit: Arrays, x: Array) -> Array:
        return np.clip((self._split(x)[1] - fit["where_centre"]) / fit["where_spread"], -1e15, 1e15)


@dataclass(frozen=True)
class LocalLeastSquares(_Localised):
    """The compiled path, for the linear, multivariate Gaussian and Linear Bayes families."""

    interactions: int = 1
    intercept: bool = True
    empirical: bool = False
    stackable = True

    def _terms(self, x: Array) -> Array:
        terms = with_interactions(self._split(x)[0], self.interactions)
        return np.concatenate([np.ones((*x.shape[:-1], 1)), terms], axis=-1) if self.intercept else terms

    def fit(self, x: Array, y: Array, weights: Array, rng: Rng) -> Arrays:
        data = np.hstack([self._terms(x), y])
        if self.intercept:
            centre, spread = robust_scaling(data)
            centre[0], spread[0] = 0, 1
        else:
            centre, spread = np.zeros(data.shape[1]), root_mean_square(data, weights)
        fit = self._scaling(self._split(x)[1]) | {"centre": centre[None], "spread": spread[None]}
        return fit | {
            "coordinates": np.ascontiguousarray(self._located(fit, x).T, np.float32),
            "data": (data - centre) / spread,
            "roots": np.sqrt(weights / weights.mean()),
            "sizes": np.array([len(x), nearest_count(self.kernel, len(x))]),
        }

    def predict(self, fit: Arrays, x: Array) -> "LocalLaw":
        return LocalLaw(self, fit, x)

    def solve(self, fit: Arrays, x: Array, uniforms: Array) -> tuple[Any, Array]:
        """Each row's Gaussian law, and its mean plus each picked row's residual."""
        from lfgibbs_ray.conditionals.local_kernel import local_moments

        lead = x.shape[:-1]
        if x.ndim == 2:
            fit, x, uniforms = {name: value[None] for name, value in fit.items()}, x[None], uniforms[None]
        moments, totals, picked = local_moments(
            *(fit[name] for name in ("coordinates", "data", "roots", "sizes")),
            np.ascontiguousarray(self._located(fit, x), np.float32),
            SHAPES.index(self.kernel.shape),
            float(self.kernel.bandwidth or np.inf) ** 2,
            uniforms,
        )
        terms = self._terms(x)
        p = terms.shape[-1]
        terms = (terms - fit["centre"][..., :p]) / fit["spread"][..., :p]
        moments /= totals[..., :1, None]
        # The ridge only matters for a feature that is constant or duplicated among the near rows.
        xx, xy = moments[..., :p, :p] * (1 + 1e-10 * np.eye(p)) + 1e-14 * np.eye(p), moments[..., :p, p:]
        slopes = np.linalg.solve(xx, xy)
        rows = np.square(totals[..., :1, None]) / totals[..., 1:, None]
        covariance = (
            (moments[..., p:, p:] - np.swapaxes(xy, -1, -2) @ slopes) * rows / np.maximum(rows - p, 1)
        )
        unit = np.where(np.isfinite(fit["spread"]), fit["spread"], 0)[..., p:]
        mean = fit["centre"][..., p:] + unit * np.einsum("frp,frpd->frd", terms, slopes)
        # Each residual is taken against its own row's fitted mean, not the query's.
        near = fit["data"][np.arange(len(x))[:, None, None], picked]
        resampled = mean[..., None, :] + unit[..., None, :] * (near[..., p:] - near[..., :p] @ slopes)
        mean = mean.reshape(*lead, -1)
        resampled = resampled.reshape(*lead, *resampled.shape[2:])
        if mean.shape[-1] == 1:
            sd = unit * np.sqrt(np.maximum(covariance[..., 0], 0))
            return Normal(mean, np.maximum(sd, 1e-150).reshape(mean.shape)), resampled
        root = unit[..., None] * cholesky_root(covariance)
        return MultivariateNormal(mean, root.reshape(*mean.shape, -1)), resampled


@dataclass(frozen=True)
class LocalLaw:
    family: LocalLeastSquares
    fit: Arrays
    x: Array

    def _solve(self, rng: Rng, picks: int) -> tuple[Any, Array]:
        return self.family.solve(self.fit, self.x, rng.random((*self.x.shape[:-1], picks)))

    def draw(self, rng: Rng, low: Array, high: Array) -> Array:
        if not self.family.empirical:
            return self._solve(rng, 0)[0].draw(rng, low, high)
        picks = 1 if unbounded(low, high) else 8
        law, resampled = self._solve(rng, picks)
        tries = iter(np.moveaxis(resampled, -2, 0))
        return by_rejection(
            lambda: next(tries, resampled[..., 0, :]), lambda: law.draw(rng, low, high), low, high
        )

    def pit(self, y: Array, rng: Rng, low: Array, high: Array) -> Array:
        law, resampled = self._solve(rng, 200 if self.family.empirical else 0)
        if not self.family.empirical:
            return law.pit(y, rng, low, high)
        low, high = (np.broadcast_to(bound, y.shape)[..., None, :] for bound in (low, high))
        inside = ((resampled > low) & (resampled < high)).all(axis=-1, keepdims=True)
        below = (inside & (resampled < y[..., None, :])).sum(axis=-2)
        return (below + rng.random(y.shape)) / (inside.sum(axis=-2) + 1)

    def moments(self) -> tuple[Array, Array]:
        return self.family.solve(self.fit, self.x, np.zeros((*self.x.shape[:-1], 0)))[0].moments()


@dataclass(frozen=True)
class LocalRefit(_Localised):
    """The plain path, for any family: one whole fit for every row of every request."""

    family: Family

    def fit(self, x: Array, y: Array, weights: Array, rng: Rng) -> Arrays:
        return self._scaling(self._split(x)[1]) | {"x": x, "y": y, "weights": weights}

    def predict(self, fit: Arrays, x: Array) -> "RefitLaw":
        return RefitLaw(self, fit, x)

    def laws(self, fit: Arrays, x: Array, rng: Rng) -> list[Law]:
        features, where, laws = self._split(fit["x"])[0], self._located(fit, fit["x"]), []
        for query, at in zip(self._split(x)[0], self._located(fit, x), strict=True):
            distances = np.square(where - at).sum(axis=1)
            weights = kernel_weights(self.kernel, distances)
            if np.count_nonzero(weights) < _FEWEST_ROWS:
                weights = kernel_weights(
                    replace(self.kernel, bandwidth=None, nearest=_FEWEST_ROWS), distances
                )
            near = np.flatnonzero(weights)
            local = self.family.fit(features[near], fit["y"][near], (weights * fit["weights"])[near], rng)
            laws.append(self.family.predict(local, query[None]))
        return laws


@dataclass(frozen=True)
class RefitLaw:
    family: LocalRefit
    fit: Arrays
    x: Array

    def _rows(self, rng: Rng, low: Array, high: Array) -> Any:
        shape = (len(self.x), self.fit["y"].shape[1])
        low, high = (np.broadcast_to(bound, shape)[:, None] for bound in (low, high))
        return zip(self.family.laws(self.fit, self.x, rng), low, high, strict=True)

    def draw(self, rng: Rng, low: Array, high: Array) -> Array:
        return np.concatenate([law.draw(rng, a, b) for law, a, b in self._rows(rng, low, high)])

    def pit(self, y: Array, rng: Rng, low: Array, high: Array) -> Array:
        rows = zip(self._rows(rng, low, high), y[:, None], strict=True)
        return np.concatenate([law.pit(value, rng, a, b) for (law, a, b), value in rows])
