"""A simple regression may hold only locally. This module refits one near the chain's state at every update.

This is the paper's Algorithm 2. A row's weight is its importance weight times a kernel of its distance from
the state.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from lfgibbs_ray.arrays import Array, Arrays, Rng
from lfgibbs_ray.conditionals.laws import MultivariateNormal, Normal, by_rejection, unbounded
from lfgibbs_ray.conditionals.multivariate import cholesky_root
from lfgibbs_ray.conditionals.protocol import Family, Law
from lfgibbs_ray.conditionals.scaling import robust_scaling, root_mean_square, with_interactions
from lfgibbs_ray.conditionals.weights import SHAPES, kernel_weights, nearest_count
from lfgibbs_ray.errors import Error
from lfgibbs_ray.model.kernel import Kernel

_FEWEST_ROWS = 20


@dataclass(frozen=True)
class _Localised:
    """The last `coordinates` columns of x locate a row. If there are none, the features locate it."""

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
    """This fits the linear, multivariate Gaussian and Linear Bayes families locally, in compiled code."""

    interactions: int = 1
    intercept: bool = True
    empirical: bool = False
    stackable = True

    @property
    def _shared(self) -> bool:
        """Return whether the scaled coordinates are also the regression's terms."""
        return self.intercept and self.interactions == 1 and not self.coordinates

    def _terms(self, fit: Arrays, x: Array) -> Array:
        if self._shared:
            return self._located(fit, x)
        return (with_interactions(self._split(x)[0], self.interactions) - fit["centre"]) / fit["spread"]

    def _standardising(self, values: Array, weights: Array) -> tuple[Array, Array]:
        if self.intercept:
            centre, spread = robust_scaling(values)
            return centre[None], spread[None]
        return np.zeros((1, values.shape[1])), root_mean_square(values, weights)[None]

    def fit(self, x: Array, y: Array, weights: Array, rng: Rng) -> Arrays:
        fit = self._scaling(self._split(x)[1])
        fit["centre"], fit["spread"] = self._standardising(
            with_interactions(self._split(x)[0], self.interactions), weights
        )
        fit["y_centre"], spread = self._standardising(y, weights)
        fit["unit"] = np.where(np.isfinite(spread), spread, 1.0)
        where, terms = self._located(fit, x), self._terms(fit, x)
        parts = [
            where,
            *([] if self._shared else [terms]),
            (y - fit["y_centre"]) / fit["unit"],
            np.sqrt(weights / weights.mean())[:, None],
        ]
        # Neighbours that are stored together take fewer reads. Empirical residuals keep their order, which
        # decides which one is drawn.
        order = slice(None) if self.empirical else KDTree(where).indices
        return fit | {
            "columns": np.ascontiguousarray(np.hstack(parts)[order].T, np.float32),
            "sizes": np.array([len(x), nearest_count(self.kernel, len(x)), np.ptp(weights) > 0]),
        }

    def prepared(self, fits: Arrays) -> Arrays:
        """Lay out stacked fits for the compiled kernel."""
        from lfgibbs_ray.conditionals.local_kernel import by_row

        columns, coordinates = fits["columns"], fits["where_centre"].shape[-1]
        terms = fits["centre"].shape[-1] * (not self._shared)
        # The kernel checks no bounds, and a fit may come from someone else's store.
        rows, wanted = fits["sizes"][:, 0], coordinates + terms + fits["unit"].shape[-1] + 1
        if columns.shape[1] != wanted or not ((rows > 0) & (rows <= columns.shape[2])).all():
            raise Error("A stored local regression is damaged. Use a new store.")
        return fits | {
            "z": by_row(columns[:, 0 if self._shared else coordinates : -1]),
            "columns": np.ascontiguousarray(columns[:, [*range(coordinates), -1]]),
        }

    def predict(self, fit: Arrays, x: Array) -> "LocalLaw":
        return LocalLaw(self, fit, x)

    def solve(self, fit: Arrays, x: Array, uniforms: Array) -> tuple[Any, Array]:
        """Return each query's Gaussian law, and its mean plus the residual of each picked neighbour."""
        from lfgibbs_ray.conditionals.local_kernel import eliminate, local_moments

        lead = x.shape[:-1]
        if x.ndim == 2:
            fit = self.prepared({name: value[None] for name, value in fit.items()})
            x, uniforms = x[None], uniforms[None]
        where, unit = self._located(fit, x), fit["unit"]
        terms = where if self._shared else self._terms(fit, x)
        p, width = terms.shape[-1] + 1, terms.shape[-1] + 1 + unit.shape[-1]
        shape, reach = SHAPES.index(self.kernel.shape), float(self.kernel.bandwidth or np.inf) ** 2
        moments, squares, picked = local_moments(
            fit["columns"], fit["z"], width, fit["sizes"], where.astype(np.float32), shape, reach, uniforms
        )
        total = moments[..., 0, 0].copy()
        if not self.intercept:
            moments[..., 0, :] = moments[..., :, 0] = 0
        eliminate(moments.reshape(-1, *moments.shape[2:]), p)
        intercept, slopes = moments[..., 0, p:], moments[..., 1:p, p:]
        rows = total * total / squares
        covariance = moments[..., p:, p:] * (rows / np.maximum(rows - p, 1) / total)[..., None, None]
        mean = fit["y_centre"] + unit * (intercept + np.einsum("frp,frpd->frd", terms, slopes))
        resampled = np.empty((*picked.shape, mean.shape[-1]))
        if picked.size:
            # Each residual is taken against its own row's fitted mean, not the query's.
            near = fit["z"][np.arange(len(x))[:, None, None], picked, 1:width]
            residuals = near[..., p - 1 :] - intercept[..., None, :] - near[..., : p - 1] @ slopes
            resampled = mean[..., None, :] + unit[..., None, :] * residuals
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
        proposals = iter(np.moveaxis(resampled, -2, 0))
        return by_rejection(
            lambda: next(proposals, resampled[..., 0, :]), lambda: law.draw(rng, low, high), low, high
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
    """This makes any family local, slowly: it runs one whole fit for every row of every request."""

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
