"""Multivariate normal priors for a whole batch, since SciPy takes one mean and covariance at a time.

With the covariance LLᵀ and z = L⁻¹(x − μ), the log density is −½ zᵀz − Σ log Lᵢᵢ − (d / 2) log 2π.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lfgibbs_ray.arrays import Array, Rng
from lfgibbs_ray.numerics.triangles import solve


def _roots(covariances: Array) -> Array:
    """Return the Cholesky factors, with NaN for a matrix that has none."""
    try:
        return np.linalg.cholesky(covariances)
    except np.linalg.LinAlgError:
        if len(covariances) == 1:
            return np.full(covariances.shape, np.nan)
        return np.concatenate([_roots(half) for half in np.array_split(covariances, 2)])


def _matrix(covariance: Any, size: int) -> Array:
    """SciPy takes a number, a diagonal, a matrix or a `stats.Covariance`."""
    matrix = np.asarray(getattr(covariance, "covariance", covariance), float)
    return matrix if matrix.ndim == 2 else matrix * np.eye(size)


@dataclass(frozen=True)
class Normals:
    """A normal for each cell. `means` is (rows, members or 1, size), and `roots` are Cholesky factors."""

    means: Array
    roots: Array
    shape: tuple[int, ...]
    integer = False
    support = (np.array(-np.inf), np.array(np.inf))

    @classmethod
    def of(cls, arguments: Sequence[tuple[Any, Any]], which: Array, shape: tuple[int, ...]) -> "Normals":
        """Build from (mean, covariance) pairs. `which` is (rows, members or 1), and picks a cell's pair."""
        size = shape[-1]
        means = np.empty((len(arguments), size))
        for row, (mean, _) in zip(means, arguments, strict=True):
            row[:] = 0 if mean is None else mean
        roots = _roots(np.array([_matrix(covariance, size) for _, covariance in arguments]))
        if which.size == len(roots):  # Every cell has its own pair, so large matrices need not be copied.
            return cls(means.reshape(*which.shape, size), roots.reshape(*which.shape, size, size), shape)
        return cls(means[which], roots[which], shape)

    def sample(self, rng: Rng) -> Array:
        noise = rng.standard_normal(self.shape).reshape(len(self.means), -1, self.shape[-1], 1)
        return (self.means + (self.roots @ noise)[..., 0]).reshape(self.shape)

    def log_density(self, value: Array) -> Array:
        gaps = value.reshape(len(value), -1, self.shape[-1]) - self.means
        size, roots = self.shape[-1], np.broadcast_to(self.roots, (*gaps.shape, gaps.shape[-1]))
        z = solve(roots.reshape(-1, size, size).copy(), gaps.reshape(-1, size), False).reshape(gaps.shape)
        log_determinant = np.log(np.diagonal(self.roots, axis1=2, axis2=3)).sum(axis=-1)
        total = -0.5 * (np.vecdot(z, z) + size * np.log(2 * np.pi)) - log_determinant
        return np.where(np.isnan(total), -np.inf, total).reshape(self.shape[:-1])
