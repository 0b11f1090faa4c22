"""This module runs the Kalman filter and draws the nine states of one g-and-k parameter.

The loops spell out `dynamics.G`, for speed. `values` has one observation a day, and `precisions` are zero on
unobserved days. `variances` are those of the nine innovations and of a day's extra noise, and `first` holds
the variances of θ₀.
"""

import numpy as np

from lfgibbs_ray.arrays import Array
from lfgibbs_ray.numerics.compiling import compiled

_jit = compiled(nogil=True, error_model="numpy", fastmath={"contract"})


@compiled(inline="always")
def _advance(x: Array) -> None:
    x[0] += x[1]
    x[2], x[3], x[4], x[5], x[6], x[7] = (
        -(x[2] + x[3] + x[4] + x[5] + x[6] + x[7]),
        x[2],
        x[3],
        x[4],
        x[5],
        x[6],
    )


@_jit
def _filter(
    values: Array, precisions: Array, season: Array, variances: Array, first: Array, kept: Array
) -> float:
    """Return the log evidence, up to a constant, and write each day's gain and weighted error to `kept`."""
    mean, p, column, evidence = np.zeros(9), np.zeros((9, 9)), np.zeros(9), 0.0
    ratios = 1.0  # Keeping a product of ratios spares a logarithm a day.
    for i in range(9):
        p[i, i] = first[i]
    for t in range(len(values)):
        _advance(mean)
        for i in range(9):
            _advance(p[i])
        for j in range(9):
            p[0, j] += p[1, j]
            total = p[2, j] + p[3, j] + p[4, j] + p[5, j] + p[6, j] + p[7, j]
            for i in range(7, 2, -1):
                p[i, j] = p[i - 1, j]
            p[2, j] = -total
        for i in range(9):
            p[i, i] += variances[i]
        for i in range(9):
            column[i] = p[0, i] + p[2, i] + season[t] * p[8, i]
        ratio = 1 + precisions[t] * (column[0] + column[2] + season[t] * column[8] + variances[9])
        error, weight = values[t] - mean[0] - mean[2] - season[t] * mean[8], precisions[t] / ratio
        evidence, ratios = evidence - 0.5 * weight * error * error, ratios * ratio
        if not 0 < ratios < 1e100:
            evidence, ratios = evidence - 0.5 * np.log(ratios), 1.0
        for i in range(9):
            kept[t, i] = gain = weight * column[i]
            mean[i] += gain * error
            for j in range(9):
                p[i, j] -= gain * column[j]
        kept[t, 9] = weight * error
    return evidence - 0.5 * np.log(ratios)


@_jit
def log_evidence(values: Array, precisions: Array, season: Array, variances: Array, first: Array) -> float:
    return _filter(values, precisions, season, variances, first, np.empty((len(values), 10)))


@_jit
def draw_states(
    values: Array, precisions: Array, season: Array, variances: Array, first: Array, normals: Array
) -> Array:
    """Draw θ₀ to θ_T from standard `normals` (days + 1, 10), as Durbin and Koopman (2002) do."""
    days, scales = len(values), np.sqrt(variances)
    states, left, kept = np.empty((days + 1, 9)), np.zeros(days), np.empty((days, 10))
    state = np.sqrt(first) * normals[0, :9]
    states[0] = state
    for t in range(days):
        _advance(state)
        for i in range(9):
            states[t + 1, i] = state[i] = state[i] + scales[i] * normals[t + 1, i]
        if precisions[t] > 0:
            noise = normals[t + 1, 9] * np.sqrt(1 / precisions[t] + variances[9])
            left[t] = values[t] - state[0] - state[2] - season[t] * state[8] - noise
    _filter(left, precisions, season, variances, first, kept)
    r = np.zeros(9)
    for t in range(days - 1, -1, -1):
        pull = kept[t, 9]
        for i in range(9):
            pull -= kept[t, i] * r[i]
        r[0], r[2], r[8] = r[0] + pull, r[2] + pull, r[8] + season[t] * pull
        for i in range(9):
            kept[t, i] = variances[i] * r[i]
        r[1], head = r[0] + r[1], r[2]
        for i in range(2, 7):
            r[i] = r[i + 1] - head
        r[7] = -head
    state = first * r
    states[0] += state
    for t in range(days):
        _advance(state)
        for i in range(9):
            state[i] += kept[t, i]
            states[t + 1, i] += state[i]
    return states
