"""Hamiltonian paths are short where the target is round. This module finds the map that makes it so.

For a Gaussian with covariance Σ, the gradients have the covariance Σ⁻¹. So draws and their gradients give two
estimates of Σ, and the geometric mean of the two is exact as soon as the draws span the space, however
poorly they cover it (Seyboldt, Carlson and Carpenter's nutpie). With fewer draws than coordinates, the map
scales each coordinate, and then stretches the few directions that are still far too long or too short.
"""

from dataclasses import dataclass

import numpy as np

from lfgibbs_ray.arrays import Array

_LEAST_STRETCH = 1.4  # A direction whose sd is nearer to 1 than this is left alone, since it may be noise.
# A ridge keeps directions that only the gradients span from shrinking to nothing. Many draws need hardly any.
_RIDGE, _RIDGE_IF_SPANNED = 1e-5, 1e-11
_LARGEST = 1e30  # Far from the posterior a gradient can be absurd, and its fourth power must not overflow.


@dataclass(frozen=True)
class Metric:
    """The map is A = diag(scales) (I + V diag(stretches − 1) Vᵀ). The first axis is 1, or the chains."""

    scales: Array  # This is (chains or 1, size).
    directions: Array  # This is Vᵀ, shaped (chains or 1, rank, size).
    stretches: Array  # This is (chains or 1, rank).

    @classmethod
    def diagonal(cls, scales: Array) -> "Metric":
        return cls(scales, np.zeros((len(scales), 0, scales.shape[1])), np.zeros((len(scales), 0)))

    def _stretched(self, x: Array) -> Array:
        rows = x.reshape(len(self.scales), -1, x.shape[1])
        return (rows + (rows @ self.directions.mT * (self.stretches[:, None] - 1)) @ self.directions).reshape(
            x.shape
        )

    def velocity(self, momentum: Array) -> Array:
        return self.scales * self._stretched(momentum)

    def force(self, gradient: Array) -> Array:
        return self._stretched(self.scales * gradient)


def _power(matrix: Array, exponent: float) -> Array:
    sizes, axes = np.linalg.eigh(matrix)
    return (axes * np.maximum(sizes, 1e-16 * sizes.max()) ** exponent) @ axes.T


def _stretches(draws: Array, gradients: Array) -> tuple[Array, Array]:
    """Return the directions and sds of the geometric mean, within the span of the draws and gradients."""
    if not np.abs([draws, gradients]).max() < _LARGEST:
        return np.zeros((0, draws.shape[1])), np.zeros(0)
    ridge = _RIDGE_IF_SPANNED if len(draws) > 2 * draws.shape[1] else _RIDGE
    basis = np.linalg.qr(np.vstack([draws, gradients]).T)[0]
    of_draws, of_gradients = (
        (part @ basis).T @ (part @ basis) / len(part) + ridge * np.eye(basis.shape[1])
        for part in (draws, gradients)
    )
    root, inverse_root = _power(of_gradients, 0.5), _power(of_gradients, -0.5)
    variances, axes = np.linalg.eigh(inverse_root @ _power(root @ of_draws @ root, 0.5) @ inverse_root)
    sds = np.sqrt(np.maximum(variances, 1e-16 * variances.max()))
    kept = np.abs(np.log(sds)) > np.log(_LEAST_STRETCH)
    return (basis @ axes[:, kept]).T, sds[kept]


def fitted_metric(draws: Array, gradients: Array, fallback: Array) -> Metric:
    """Fit centred arrays, shaped (chains or 1, points, size). A scale that they cannot tell is `fallback`."""
    scales = np.sqrt(np.sqrt(np.square(draws).sum(axis=1) / np.square(gradients).sum(axis=1)))
    scales = np.where((scales > 1e-100) & (scales < 1e100), scales, fallback)
    parts = [
        _stretches(*group) for group in zip(draws / scales[:, None], gradients * scales[:, None], strict=True)
    ]
    rank = max(len(sds) for _, sds in parts)
    directions, stretches = np.zeros((len(parts), rank, draws.shape[2])), np.ones((len(parts), rank))
    for group, (axes, sds) in enumerate(parts):
        directions[group, : len(sds)], stretches[group, : len(sds)] = axes, sds
    return Metric(scales, directions, stretches)
