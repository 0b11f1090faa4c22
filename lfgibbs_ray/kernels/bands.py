"""Linear algebra for the precision of a plate, which is banded, so that its cost is linear in the members.

There is one symmetric matrix for each row of a batch, and `band[b, i, k]` is its entry (i + k, i).

LAPACK stops at a pivot that is not positive. Here such a pivot is mended, since any Gaussian will do
as a proposal.
"""

import numpy as np

from lfgibbs_ray.arrays import Array
from lfgibbs_ray.numerics.compiling import compiled


@compiled(nogil=True, error_model="numpy")
def cholesky(band: Array, floor: Array) -> Array:
    """Return L, where L Lᵀ is the matrix, in the same layout. No pivot falls below its `floor`."""
    factor, size, width = band.copy(), band.shape[1], band.shape[2]
    for b in range(len(band)):
        lower = factor[b]
        for i in range(size):
            reach, pivot = min(width, size - i), lower[i, 0]
            if not pivot >= floor[b, i]:
                # The new pivot is large enough that the columns below are not blown up in turn.
                pivot = max(abs(pivot), floor[b, i]) if np.isfinite(pivot) else 1.0
                for k in range(1, reach):
                    pivot = max(pivot, 2 * lower[i, k] ** 2 / max(abs(lower[i + k, 0]), floor[b, i + k]))
            lower[i, 0] = root = np.sqrt(pivot)
            for k in range(1, reach):
                lower[i, k] /= root
            for k in range(1, reach):
                for m in range(k, reach):
                    lower[i + k, m - k] -= lower[i, k] * lower[i, m]
    return factor


@compiled(nogil=True, error_model="numpy")
def whiten(factor: Array, x: Array) -> Array:
    """Return Lᵀ x."""
    z = np.zeros_like(x)
    for b in range(len(x)):
        for i in range(x.shape[1]):
            for k in range(min(factor.shape[2], x.shape[1] - i)):
                z[b, i] += factor[b, i, k] * x[b, i + k]
    return z


@compiled(nogil=True, error_model="numpy")
def colour(factor: Array, z: Array) -> Array:
    """Return L⁻ᵀ z. Each factor serves an equal run of the rows of `z`."""
    x, each = z.copy(), len(z) // len(factor)
    for b in range(len(z)):
        lower = factor[b // each]
        for i in range(z.shape[1] - 1, -1, -1):
            for k in range(1, min(lower.shape[1], z.shape[1] - i)):
                x[b, i] -= lower[i, k] * x[b, i + k]
            x[b, i] /= lower[i, 0]
    return x


@compiled(nogil=True, error_model="numpy")
def _forward(factor: Array, y: Array) -> Array:
    x, each = y.copy(), len(y) // len(factor)
    for b in range(len(y)):
        lower = factor[b // each]
        for i in range(y.shape[1]):
            x[b, i] /= lower[i, 0]
            for k in range(1, min(lower.shape[1], y.shape[1] - i)):
                x[b, i + k] -= lower[i, k] * x[b, i]
    return x


def solve(factor: Array, y: Array) -> Array:
    return colour(factor, _forward(factor, np.ascontiguousarray(y)))


def held(band: Array, slope: Array, x: Array, fixed: Array) -> tuple[Array, Array]:
    """Condition the Gaussian exp(slope · x − xᵀ band x / 2) on the coordinates that are `fixed` at `x`."""
    band, slope, known = band.copy(), slope.copy(), x * fixed
    for k in range(1, min(band.shape[2], band.shape[1])):
        slope[:, :-k] -= band[:, :-k, k] * known[:, k:]
        slope[:, k:] -= band[:, :-k, k] * known[:, :-k]
        band[:, :-k, k] *= ~(fixed[:-k] | fixed[k:])
    band[:, fixed, 0], slope[:, fixed] = 1e6, 1e6 * x[:, fixed]
    return band, slope
