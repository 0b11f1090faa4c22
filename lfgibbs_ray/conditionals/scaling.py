"""Simulated features can be constant, duplicated or wild. This module scales and regresses on them safely."""

import itertools

import numpy as np

from lfgibbs_ray.arrays import Array

_MAD_TO_SD = 1.4826
_ROWS_FOR_SPREAD = 20_000


def is_constant(x: Array) -> Array:
    """Mark the columns that vary by no more than rounding."""
    columns = np.ascontiguousarray(x.T)  # NumPy reduces a narrow matrix ten times faster this way round.
    low, high = columns.min(axis=1), columns.max(axis=1)
    return high - low <= 1e-14 * np.maximum(-low, high)


def _medians(columns: Array) -> Array:
    """Return each row's upper middle value. One partition is several times faster than `np.median`."""
    return np.partition(columns, middle := columns.shape[1] // 2, axis=1)[:, middle]


def robust_scaling(x: Array) -> tuple[Array, Array]:
    """Return each column's median, and a spread that outliers do not move. A constant's is infinite."""
    constant = is_constant(x)
    columns = np.ascontiguousarray(x[:: len(x) // _ROWS_FOR_SPREAD + 1].T)
    centre = _medians(columns)
    spread = _MAD_TO_SD * _medians(np.abs(columns - centre[:, None]))
    for column in np.flatnonzero((spread <= 1e-14 * np.abs(centre)) & ~constant):
        # Over half the rows are equal, so take the typical step away from them.
        steps = np.abs(x[:, column] - centre[column])
        spread[column] = np.median(steps[steps > 0.5e-14 * abs(centre[column])])
    return centre, np.where(constant, np.inf, spread)


def standard_scaling(x: Array, weights: Array) -> tuple[Array, Array]:
    centre = weights @ x / weights.sum()
    spread = np.sqrt(weights @ np.square(x - centre) / weights.sum())
    return centre, np.where(is_constant(x) | (spread == 0), np.inf, spread)


def squash(z: Array) -> Array:
    """Draw in long tails: the result is nearly z within two spreads, and logarithmic beyond."""
    return 4 * np.arcsinh(z / 4)


def leverage_weights(z: Array) -> Array:
    """Return weights that fade for rows far out in the standardised features.

    The weights depend on the features alone, so the conditional that is learned stays the same.
    """
    return 1 / (1 + (np.minimum(np.abs(z).max(axis=1, initial=0), 1e6) / 6) ** 8)


def interaction_terms(features: int, order: int) -> list[tuple[int, ...]]:
    """List the products of up to `order` different features: main effects first, then pairs, and so on."""
    return [term for size in range(1, order + 1) for term in itertools.combinations(range(features), size)]


def with_interactions(x: Array, order: int) -> Array:
    if order == 1:
        return x
    features = x.shape[-1]
    columns: dict[tuple[int, ...], Array] = {}
    for term in interaction_terms(features, min(order, features)):
        columns[term] = x[..., term[0]] if len(term) == 1 else columns[term[:-1]] * x[..., term[-1]]
    return np.stack(list(columns.values()), axis=-1)


def in_raw_units(intercept: Array, slopes: Array, centre: Array, spread: Array) -> Array:
    """Return coefficients for unscaled features, with a column per target and the intercept in row 0."""
    raw = slopes / spread[:, None]
    return np.vstack([intercept - centre @ raw, raw])


def least_squares(x: Array, y: Array, weights: Array) -> Array:
    """Return weighted least squares coefficients.

    A constant column gets no slope, and duplicates share one.
    """
    centre, spread = standard_scaling(x, weights)
    root = np.sqrt(weights / weights.sum())[:, None]
    z, mean = (x - centre) / spread * root, weights @ y / weights.sum()
    slopes = np.linalg.pinv(z.T @ z, rcond=1e-13, hermitian=True) @ (z.T @ ((y - mean) * root))
    return in_raw_units(mean, slopes, centre, spread)


def linear_predictor(coefficients: Array, x: Array) -> Array:
    return coefficients[..., :1, :] + x @ coefficients[..., 1:, :]


def root_mean_square(residuals: Array, weights: Array) -> Array:
    return np.maximum(np.sqrt(weights @ np.square(residuals) / weights.sum()), 1e-150)
