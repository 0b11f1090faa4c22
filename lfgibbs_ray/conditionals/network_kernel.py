"""Networks spend their time in a few loops, which this module compiles in single precision.

They serve `perceptron.py` and the losses in `neural.py`.

Rows run along the last axis of every array, so that each loop uses vector instructions.
"""

import numpy as np

from lfgibbs_ray.arrays import Array
from lfgibbs_ray.conditionals.compiling import compiled
from lfgibbs_ray.conditionals.elementary import OPTIONS, F, asinh, exp, inlined, log, log_tail, logistic
from lfgibbs_ray.conditionals.lanes import LANES, add, load, spread, store, times

LOG_SD_LIMIT = 9.0
_LOG_ROOT_TWO_PI, _LONGEST_GRADIENT = 0.9189385332, 5.0
_TILE = 12 * LANES
_jit = compiled(nogil=True, **OPTIONS)


@_jit
def squash_in_place(z: Array, limit: float) -> None:
    """Apply `scaling.squash` to a flat array, and clip it at ±`limit`."""
    low, high = F(-limit), F(limit)
    for i in range(len(z)):
        z[i] = min(max(F(4) * asinh(F(0.25) * z[i]), low), high) if z[i] == z[i] else z[i]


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
def _dense(weights: Array, bias: Array, feed: Array, rows: int, out: Array) -> None:
    """Apply one dense layer, in tiles of three units by three vectors of rows that stay in registers.

    BLAS would spend as long on packing the matrices.
    """
    last = np.uint64(len(bias) - 1)
    for at in range(0, rows, 3 * LANES):
        for unit in range(0, len(bias), 3):
            j, k, m = np.uint64(unit), min(np.uint64(unit + 1), last), min(np.uint64(unit + 2), last)
            a0 = a1 = a2 = spread(bias[j])
            b0 = b1 = b2 = spread(bias[k])
            c0 = c1 = c2 = spread(bias[m])
            for i in range(len(weights)):
                place, a, b, c = i * _TILE + at, weights[i, j], weights[i, k], weights[i, m]
                x0, x1, x2 = load(feed, place), load(feed, place + LANES), load(feed, place + 2 * LANES)
                a0, a1, a2 = add(a0, times(x0, a)), add(a1, times(x1, a)), add(a2, times(x2, a))
                b0, b1, b2 = add(b0, times(x0, b)), add(b1, times(x1, b)), add(b2, times(x2, b))
                c0, c1, c2 = add(c0, times(x0, c)), add(c1, times(x1, c)), add(c2, times(x2, c))
            for output_unit, y0, y1, y2 in ((j, a0, a1, a2), (k, b0, b1, b2), (m, c0, c1, c2)):
                start = np.int64(output_unit) * _TILE + at
                store(out, start, y0)
                store(out, start + LANES, y1)
                store(out, start + 2 * LANES, y2)


@_jit
def _silu(values: Array, units: int, rows: int) -> None:
    for unit in range(units):
        for i in range(rows):
            values[unit, i] *= logistic(values[unit, i])


@_jit
def outputs_of(w1: Array, b1: Array, w2: Array, b2: Array, last: Array, b3: Array, feed: Array) -> Array:
    """Run networks that are stacked by fit. `last` weights the second hidden layer, and then the inputs."""
    (fits, inputs, rows), width, count = feed.shape, w1.shape[2], last.shape[2]
    middle, ends = np.zeros((width, _TILE), F), np.zeros((width + inputs, _TILE), F)
    x, tile, outputs = ends[width:], np.empty((count, _TILE), F), np.empty((fits, count, rows), F)
    for f in range(fits):
        for start in range(0, rows, _TILE):
            size = min(_TILE, rows - start)
            whole = -(-size // LANES) * LANES
            for j in range(inputs):
                for i in range(size):
                    x[j, i] = feed[f, j, np.uint64(start + i)]
            _dense(w1[f], b1[f, 0], x, size, middle)
            _silu(middle, width, whole)
            _dense(w2[f], b2[f, 0], middle, size, ends)
            _silu(ends, width, whole)
            _dense(last[f], b3[f, 0], ends, size, tile)
            for j in range(count):
                for i in range(size):
                    outputs[f, j, np.uint64(start + i)] = tile[j, i]
    return outputs


@_jit
def silu_with_slopes(values: Array, slopes: Array) -> None:
    for i in range(len(values)):
        gate = logistic(values[i])
        values[i] *= gate
        slopes[i] = gate + values[i] * (F(1) - gate)


@compiled(nogil=True, fastmath={"reassoc", "contract"})
def _length(vector: Array) -> float:
    total = F(0)
    for i in range(len(vector)):
        total += vector[i] * vector[i]
    return float(np.sqrt(total))


@_jit
def adam(
    weights: Array, gradient: Array, state: Array, step: int, learning_rate: float, blend: float
) -> None:
    """Take one Adam step with weight decay.

    `state` holds running means of the gradient, of its square and of the weights.
    """
    length, momentum, second_moment, average = _length(gradient), state[0], state[1], state[2]
    if not np.isfinite(length):
        return
    shrink, kept = F(min(1.0, _LONGEST_GRADIENT / (length + 1e-12))), F(1 - 0.02 * learning_rate)
    step_size = F(learning_rate * np.sqrt(1 - 0.995**step))
    for i in range(len(weights)):
        slope = shrink * gradient[i]
        momentum[i] += F(0.1) * (slope - momentum[i])
        second_moment[i] += F(0.005) * (slope * slope - second_moment[i])
    for i in range(len(weights)):
        weights[i] = kept * weights[i] - step_size * momentum[i] / (np.sqrt(second_moment[i]) + F(1e-7))
    for i in range(len(weights)):
        average[i] += F(blend) * (weights[i] - average[i])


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
