"""A simulator may always fail beyond some border. This module fits such borders to the failed simulations.

A border is a half-space x·w > c that holds failures and no success. Logistic regression gives w.

Failures on the other side are taken as noise. A border lies exactly at the furthest success, so failures
that are only likelier somewhere move it past every success, where it excludes next to nothing.
"""

from collections.abc import Iterator

import numpy as np
from scipy import optimize, special

from lfgibbs_ray.arrays import Array, Rng

_MOST_BORDERS, _STARTS, _RIDGE = 16, 4, 1e-5
_FAILURES_FOR_A_BORDER, _FAILURES_PER_TERM = 20, 3
_NEARLY = 0.98  # A simple border is preferred if it excludes this share of a fitted border's failures.


def cost(weights: Array, odds: float) -> float:
    """Return how many failures a border with these weights must exclude to be more than chance."""
    return (_FAILURES_FOR_A_BORDER + _FAILURES_PER_TERM * np.count_nonzero(weights)) * max(1.0, odds)


def beyond(x: Array, failed: Array, weights: Array) -> Array:
    scores = x @ weights
    return scores > scores[~failed].max()


def fit_borders(x: Array, failed: Array, simulation: Array, rng: Rng) -> tuple[list[Array], float]:
    """Return the weights of each border, and the number of failures by which the borders beat chance.

    `simulation` numbers each row's simulation, in order. One member beyond a border explains all the rows of
    its simulation.
    """
    centre = np.median(x, axis=0)
    spread = np.subtract(*np.percentile(x, [90, 10], axis=0)) / 2.5
    spread = np.where(spread > 0, spread, np.where(x.std(axis=0) > 0, x.std(axis=0), 1))
    z = np.clip((x - centre) / spread, -100, 100)
    borders, explained, gain = list[Array](), np.zeros(len(x), bool), 0.0
    while len(borders) < _MOST_BORDERS and (left := failed & ~explained).sum() >= _FAILURES_FOR_A_BORDER:
        best, most, excluded = None, 0.0, simulation[:0]
        odds = len(np.unique(simulation[left])) / len(np.unique(simulation[~failed]))
        for weights, credit in _candidates(
            z[~explained], failed[~explained], simulation[~explained], spread, rng
        ):
            found = np.unique(simulation[beyond(x, failed, weights) & left])
            if (margin := credit * len(found) - cost(weights, odds)) > most:
                best, most, excluded = weights, margin, found
        if best is None:
            break
        borders.append(best)
        explained |= np.isin(simulation, excluded) & failed
        gain += most
    return borders, gain


def _candidates(
    z: Array, failed: Array, simulation: Array, spread: Array, rng: Rng
) -> Iterator[tuple[Array, float]]:
    """Yield candidate weights, each with the credit that it gets for a failure that it excludes.

    Fitted weights are also rounded to 0 and ±1, which is exact for constraints such as low < high.
    """
    starts = [z[failed].mean(axis=0) - z[~failed].mean(axis=0), *rng.choice(z[failed], _STARTS - 1)]
    for start in starts:
        fitted = _logistic(z, failed, simulation, 2 * start / max(float(np.linalg.norm(start)), 1e-12))
        size = np.abs(fitted) / max(np.abs(fitted).max(), 1e-300)
        yield np.sign(fitted) * (size > 0.2), 1 / _NEARLY
        yield fitted / spread, 1.0
        if not (kept := size > 0.03).all() and kept.any():
            fitted[kept], fitted[~kept] = _logistic(z[:, kept], failed, simulation, fitted[kept]), 0
            yield fitted / spread, 1.0


def _logistic(z: Array, failed: Array, simulation: Array, start: Array) -> Array:
    """Fit w in P(success) = σ(c) Π σ(b − z·w).

    The product is over a simulation's rows, and σ(c) stands for all other causes of failure.
    """
    _, first, simulation_of_row = np.unique(simulation, return_index=True, return_inverse=True)
    failed = failed[first]

    def loss(point: Array) -> tuple[float, Array]:
        weights, score = point[:-2], point[-2] - z @ point[:-2]
        log_success = np.minimum(
            np.bincount(simulation_of_row, special.log_expit(score)) + special.log_expit(point[-1]), -1e-12
        )
        failure = -np.expm1(log_success)
        slope = np.where(failed, (1 - failure) / failure, -1)
        by_score = slope[simulation_of_row] * special.expit(-score)
        gradient = np.r_[
            2 * _RIDGE * weights - by_score @ z, by_score.sum(), slope.sum() * special.expit(-point[-1])
        ]
        return _RIDGE * weights @ weights - np.where(failed, np.log(failure), log_success).sum(), gradient

    fit = optimize.minimize(
        loss,
        np.r_[start, 1 + np.log(len(z) / len(first)), 1.0],
        jac=True,
        method="L-BFGS-B",
        options={"maxiter": 150},
    )
    return fit.x[:-2]
