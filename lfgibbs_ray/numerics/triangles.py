"""This is the algebra of many triangular matrices, for which NumPy has no batched routines."""

import numpy as np
from scipy.linalg import lapack

from lfgibbs_ray.arrays import Array
from lfgibbs_ray.numerics.compiling import compiled

_LARGE = 50  # From this size on, a LAPACK call for each matrix beats one compiled loop over them all.


@compiled(error_model="numpy", fastmath={"reassoc", "contract"})
def _dot(one: Array, other: Array, count: int) -> float:
    """Sum the first `count` products. For vectors this short, calling BLAS would cost more than the sum."""
    total = 0.0
    for k in range(count):
        total += one[k] * other[k]
    return total


def condition(means: Array, roots: Array, precision: Array, shift: Array) -> tuple[Array, Array]:
    """Combine each prior N(μ, L Lᵀ) with its sites, for w = L⁻¹ (u − μ). That never inverts L.

    Return R, where R Rᵀ = I + Lᵀ diag(h) L is w's precision, and R⁻¹ Lᵀ (b − h μ), which is Rᵀ times its
    mean.
    """
    if means.shape[1] < _LARGE:
        return _condition_small(means, roots, precision, shift)
    factors, diagonal = np.empty(roots.shape), np.arange(means.shape[1])
    # LAPACK reads a matrix column by column, so it gets the transposes, which are upper triangular.
    for factor, weighted in zip(factors, roots * np.sqrt(precision)[..., None], strict=True):
        square = lapack.dlauum(weighted.T, overwrite_c=True)[0]
        square[diagonal, diagonal] += 1
        upper, failed = lapack.dpotrf(square, overwrite_a=True)
        factor[...] = np.nan if failed else upper.T
    pulled = ((shift - precision * means)[:, None] @ roots)[:, 0]
    return factors, solve(factors, pulled, False)


@compiled(nogil=True, error_model="numpy")
def _condition_small(means: Array, roots: Array, precision: Array, shift: Array) -> tuple[Array, Array]:
    factors, offsets, size = np.zeros(roots.shape), np.empty(means.shape), means.shape[1]
    for cell in range(len(means)):
        root, factor, offset = roots[cell], factors[cell], offsets[cell]
        square = root.T @ (root * precision[cell].reshape(size, 1))
        pulled = root.T @ (shift[cell] - precision[cell] * means[cell])
        for i in range(size):
            for j in range(i + 1):
                rest = square[i, j] + (i == j) - _dot(factor[i], factor[j], j)
                factor[i, j] = np.sqrt(rest) if i == j else rest / factor[j, j]
            offset[i] = (pulled[i] - _dot(factor[i], offset, i)) / factor[i, i]
    return factors, offsets


@compiled(nogil=True, error_model="numpy")
def solve(factors: Array, right: Array, transposed: bool) -> Array:
    """Solve R x = `right`, or Rᵀ x = `right`, for each lower triangular R."""
    x, size = right.copy(), right.shape[1]
    for cell in range(len(x)):
        for step in range(size):
            i = size - 1 - step if transposed else step
            if transposed:
                x[cell, i] /= factors[cell, i, i]
                for j in range(i):
                    x[cell, j] -= factors[cell, i, j] * x[cell, i]
            else:
                x[cell, i] = (x[cell, i] - _dot(factors[cell, i], x[cell], i)) / factors[cell, i, i]
    return x


def log_diagonals(factors: Array) -> Array:
    return np.log(np.diagonal(factors, axis1=1, axis2=2))
