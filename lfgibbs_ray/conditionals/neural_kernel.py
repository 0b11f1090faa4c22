"""The neural families spend their time on their inputs and their loss, so this module compiles both.

Rows run along the last axis of every array, in single precision, so that each loop uses vector instructions.
"""

import numpy as np

from lfgibbs_ray.arrays import Array
from lfgibbs_ray.numerics.compiling import compiled
from lfgibbs_ray.numerics.elementary import OPTIONS, F, asinh, exp, inlined, log, log_tail

LOG_SD_LIMIT = 9.0
_LOG_ROOT_TWO_PI = 0.9189385332
_jit = compiled(nogil=True, **OPTIONS)


@_jit
def squash_in_place(z: Array, limit: float) -> None:
    """Apply `scaling.squash` to a flat array, and clip it at ±`limit`."""
    low, high = F(-limit), F(limit)
    for i in range(len(z)):
        z[i] = min(max(F(4) * asinh(F(0.25) * z[i]), low), high) if z[i] == z[i] else z[i]


def squashed(z: Array, limit: float) -> Array:
    """Apply `scaling.squash` in single precision, and clip the result at ±`limit`."""
    with np.errstate(over="ignore"):
        out = np.array(z, np.float32, order="C")
    squash_in_place(out.ravel(), float(limit))
    return out


@_jit
def inputs_of(x: Array, centre: Array, spread: Array, slopes: Array, unit: Array) -> tuple[Array, Array]:
    """Return the network's inputs, shaped (fits, inputs, rows), and the line's prediction less its intercept.

    The inputs are the standardised features, and that prediction divided by `unit`.
    """
    fits, rows, count = x.shape
    feed, rise = np.empty((fits, count + 1, rows), F), np.empty((fits, rows))
    for f in range(fits):
        shrink = 1 / spread[f]
        for i in range(rows):
            total = 0.0
            for j in range(count):
                z = (x[f, i, j] - centre[f, j]) * shrink[j]
                feed[f, j, i], total = z, total + z * slopes[f, j]
            feed[f, count, i], rise[f, i] = total / unit[f, 0], total
    return feed, rise


@_jit
def _normalise(logits: Array, log_total: Array) -> None:
    """Apply the softmax over the first axis in place, and write the log normaliser to `log_total`."""
    top = np.empty(len(log_total), F)
    for i in range(len(top)):
        top[i], log_total[i] = -np.inf, 0
    for row in logits:
        for i in range(len(row)):
            top[i] = max(top[i], row[i])
    for row in logits:
        for i in range(len(row)):
            row[i] = exp(max(row[i] - top[i], F(-30)))
            log_total[i] += row[i]
    for row in logits:
        for i in range(len(row)):
            row[i] /= log_total[i]
    for i in range(len(top)):
        log_total[i] = top[i] + log(log_total[i])


@inlined
def _below(z: float) -> float:
    tail = exp(log_tail(abs(z)))
    return tail if z < 0 else F(1) - tail


@_jit
def _truncate(
    means: Array, precisions: Array, y: Array, weights: Array, terms: Array, log_total: Array
) -> None:
    """Turn `weights` into shares of the mass within the bounds, and add the log of that mass to `log_total`.

    `terms` gets that log's slopes in each standardised mean, and in each log sd.
    """
    count, rows = means.shape
    inside = np.full(rows, 1e-20, F)
    for k in range(count):
        mean, precision, weight, by_mean, by_sd = (
            means[k],
            precisions[k],
            weights[k],
            terms[0, k],
            terms[1, k],
        )
        for i in range(rows):
            by_mean[i] = min(max((y[1, i] - mean[i]) * precision[i], F(-12)), F(12))
        for i in range(rows):
            by_sd[i] = min(max((y[2, i] - mean[i]) * precision[i], F(-12)), F(12))
        for i in range(rows):
            low, high, component_weight = by_mean[i], by_sd[i], weight[i]
            side = F(-1) if low > -high else F(1)  # The lower tail keeps its digits.
            below = component_weight * exp(F(-0.5) * low * low - F(_LOG_ROOT_TWO_PI))
            above = component_weight * exp(F(-0.5) * high * high - F(_LOG_ROOT_TWO_PI))
            by_mean[i], by_sd[i] = below - above, low * below - high * above
            weight[i] = component_weight * abs(_below(side * high) - _below(side * low))
        for i in range(rows):
            inside[i] += weight[i]
    for k in range(count):
        for row in (weights[k], terms[0, k], terms[1, k]):
            for i in range(rows):
                row[i] /= inside[i]
    for i in range(rows):
        log_total[i] += log(inside[i])


@_jit
def mixture_terms(outputs: Array, y: Array) -> tuple[Array, Array]:
    """Compute `neural.mixture_loss` for outputs (3, components, rows) and targets (1 or 3, rows).

    The loss is the first row of the first result, less its second.
    """
    _, count, rows = outputs.shape
    gradient, totals = np.zeros_like(outputs), np.empty((2, rows), F)
    work = np.empty((4, count, rows), F)
    weights, shares, precisions, scores = work[0], work[1], work[2], work[3]
    for k in range(count):
        logit, mean, log_sd, target = outputs[0, k], outputs[1, k], outputs[2, k], y[0]
        weight, share, precision, z = weights[k], shares[k], precisions[k], scores[k]
        for i in range(rows):
            share[i] = min(max(log_sd[i], F(-LOG_SD_LIMIT)), F(LOG_SD_LIMIT))
            precision[i] = exp(-share[i])
        for i in range(rows):
            z[i] = (target[i] - mean[i]) * precision[i]
        for i in range(rows):
            share[i] = logit[i] - F(0.5) * z[i] * z[i] - share[i]
            weight[i] = logit[i]
    _normalise(weights, totals[0])
    _normalise(shares, totals[1])
    if len(y) > 1:
        _truncate(outputs[1], precisions, y, weights, gradient[1:], totals[0])
    for k in range(count):
        by_logit, by_mean, by_sd = gradient[0, k], gradient[1, k], gradient[2, k]
        weight, share, precision, z = weights[k], shares[k], precisions[k], scores[k]
        for i in range(rows):
            by_logit[i] = weight[i] - share[i]
        for i in range(rows):
            by_mean[i] = (by_mean[i] - share[i] * z[i]) * precision[i]
        for i in range(rows):
            by_sd[i] += share[i] * (F(1) - z[i] * z[i])
    return totals, gradient
