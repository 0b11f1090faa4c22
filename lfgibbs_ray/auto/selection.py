"""There are more candidate features than a regression can use, so this module selects a few.

Selection is stepwise weighted least squares. A feature enters if it removes a large enough share of the
residual sum of squares, and leaves when it no longer does.
"""

import numpy as np
from scipy import special, stats

from lfgibbs_ray.arrays import Array, effective_rows
from lfgibbs_ray.conditionals.base_line import fit_base_line
from lfgibbs_ray.conditionals.scaling import robust_scaling

_MOST_ROWS = 40_000
_SIGNIFICANT = 20.0  # Hundreds of useless candidates seldom reach an F statistic this large.


def standardised(x: Array) -> Array:
    centre, spread = robust_scaling(x)
    return np.clip((x - centre) / spread, -8, 8)


def normal_scores(x: Array) -> Array:
    return special.ndtri(stats.rankdata(x, axis=0) / (len(x) + 1))


def distinct(x: Array) -> list[int]:
    """Return the columns that are neither constant nor a copy of an earlier one, in any units."""
    z = standardised(x[:2000])
    z = z - z.mean(axis=0)
    norms = np.sqrt(np.square(z).sum(axis=0))
    z = z / np.where(norms > 0, norms, 1)
    copies = np.triu(np.abs(z.T @ z) > 1 - 1e-10, 1).any(axis=0)
    return np.flatnonzero(np.isfinite(robust_scaling(x)[1]) & ~copies).tolist()


def _sweep(gram: Array, k: int, sign: int) -> None:
    """Apply the sweep operator. Sign 1 brings column k into the regression, and −1 takes it out."""
    pivot, column = gram[k, k], gram[:, k].copy()
    gram -= np.outer(column, column) / pivot
    gram[:, k] = gram[k, :] = sign * column / pivot
    gram[k, k] = -1 / pivot


def _stepwise(z: Array, y: Array, weights: Array, most: int, least_gain: float) -> tuple[list[int], Array]:
    data = np.column_stack([z, y])
    data -= weights @ data / weights.sum()
    gram = (data.T * weights) @ data
    variances, rows = np.diagonal(gram)[:-1].copy(), effective_rows(weights)
    threshold = max(_SIGNIFICANT / rows, least_gain)
    chosen: list[int] = []
    for _ in range(3 * most):
        left = np.diagonal(gram)[:-1]
        remaining = max(gram[-1, -1], 1e-12 * (weights @ np.square(data[:, -1])), 1e-300)
        gains = np.square(gram[:-1, -1]) / np.maximum(np.abs(left), 1e-300) / remaining
        # An early pick can turn out to be a mere stand-in for later ones.
        if chosen and gains[weakest := min(chosen, key=gains.__getitem__)] < 0.9 * threshold:
            _sweep(gram, weakest, -1)
            chosen.remove(weakest)
            continue
        gains[left <= 1e-9 * variances] = 0
        if len(chosen) == most or gains.max(initial=0) < threshold:
            break
        chosen.append(int(np.argmax(gains)))
        _sweep(gram, chosen[-1], 1)
    return chosen, data[:, -1] - data[:, chosen] @ gram[chosen, -1]


def select(
    x: Array, y: Array, weights: Array, most: int, least_gain: float = 1e-3
) -> tuple[list[int], Array]:
    """Return the columns of `x` that each cut the error by `least_gain`, and the residuals in y's spreads."""
    step = len(x) // _MOST_ROWS + 1
    z, response, weights = standardised(x[::step]), standardised(y[::step, None])[:, 0], weights[::step]
    steady = weights * (np.abs(response) < 8)
    chosen, residuals = _stepwise(z, response, steady, most, least_gain)
    # Select again with less weight on wild residuals, which would hide every small gain.
    typical = max(float(np.median(np.abs(residuals))), 1e-12)
    return _stepwise(
        z, response, steady / np.maximum(1, np.abs(residuals) / (4 * typical)) ** 2, most, least_gain
    )


def robust_line(x: Array, y: Array) -> tuple[float, Array, float]:
    """Return the intercept, the slopes and the typical error of a robust regression of y on x."""
    line = fit_base_line(x, y[:, None], np.ones(len(y)))
    slopes = line["line"][1:, 0] / line["spread"][0]
    return float(line["line"][0, 0] - line["centre"][0] @ slopes), slopes, float(line["unit"][0, 0])


def select_for_mean_and_spread(x: Array, y: Array, weights: Array, most: int) -> list[int]:
    chosen, residuals = select(x, y, weights, most)
    step = len(x) // _MOST_ROWS + 1
    sizes = np.log(np.abs(residuals) + 0.1 * np.median(np.abs(residuals)) + 1e-300)
    return list(dict.fromkeys(chosen + select(x[::step], sizes, weights[::step], 4, 5e-3)[0]))
