"""This module slides a perceptron along a series and averages its outputs, to summarise the series.

Stored fits depend on the order of the perceptron's inputs.
"""

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays
from lfgibbs_ray.conditionals.scaling import squash
from lfgibbs_ray.learning.network import outputs_at

_LAGS, _DECAY, _WINDOWS_AT_ONCE = 4, 0.85, 4096


def windows(scaling: Arrays, series: Array, context: Array) -> Array:
    """Return the network's inputs, shaped (series, times, inputs).

    They are each standardised value and its lags, decaying means of past values and of their sizes, the time,
    the value's products with its lags, and `context`.
    """
    from scipy.signal import lfilter

    gaps, length = series - series.mean(axis=1, keepdims=True), series.shape[1]
    z = np.clip(np.nan_to_num(gaps / (gaps.std(axis=1, keepdims=True) + 1e-300)), -5, 5)
    x = np.zeros((*z.shape, 2 * _LAGS + 4 + context.shape[1]), np.float32)
    for lag in range(min(_LAGS + 1, length)):
        x[:, lag:, lag] = z[:, : length - lag]
    for at, signal in enumerate((z, np.abs(z) - 0.8), _LAGS + 1):
        x[..., at] = lfilter([0, 2 * (1 - _DECAY)], [1, -_DECAY], signal)
    x[..., _LAGS + 3] = np.linspace(-1.7, 1.7, length)
    # A smooth unit takes long to learn a product.
    x[..., _LAGS + 4 : 2 * _LAGS + 4] = x[..., :1] * x[..., 1 : _LAGS + 1]
    known = np.nan_to_num((context - scaling["centre"]) * scaling["unit"])
    x[..., 2 * _LAGS + 4 :] = squash(np.clip(known, -30, 30))[:, None]
    return x


def convolved(network: Arrays, series: Array, context: Array) -> Array:
    """Return the network's outputs averaged along each series, shaped (series, outputs)."""
    step, parts = max(_WINDOWS_AT_ONCE // series.shape[1], 1), []
    for start in range(0, len(series), step):
        x = windows(network, series[start : start + step], context[start : start + step])
        parts.append(outputs_at(network, x.reshape(-1, x.shape[-1])).reshape(*x.shape[:2], -1).mean(axis=1))
    return np.concatenate(parts).astype(float)
