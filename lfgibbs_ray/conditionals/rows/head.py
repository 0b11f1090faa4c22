"""This module turns a network's outputs into the log density of one output of a row, and its gradient.

The outputs are: the logits of the classes, if there are several; then, if there is a numeric remainder, its
location and log scale; then, if it has several components, their logits, means and log sds. With
z = (value − location) / scale, one component is N(0, 1) in z, and several are a mixture in 3 asinh(z / 3).

The targets are (class, low, high). The last class is the remainder, whose value is a point where
low = high, and otherwise an interval. Rows run along the last axis, and every loop over them is innermost.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from lfgibbs_ray.arrays import Array
from lfgibbs_ray.numerics.compiling import compiled
from lfgibbs_ray.numerics.elementary import OPTIONS, F, asinh, exp, inlined, log, log_tail

OPEN, FURTHEST = 1e9, 1e5  # These stand for the end of an open interval, and limit any other end.
_LOG_ROOT_TWO_PI = F(np.log(2 * np.pi) / 2)


class Head(NamedTuple):
    classes: int
    components: int  # This is 0 if every value is a class.

    @property
    def outputs(self) -> int:
        return (
            self.classes * (self.classes > 1)
            + 2 * (self.components > 0)
            + 3 * self.components * (self.components > 1)
        )

    def initial_bias(self, classes: Array) -> Array:
        counts = np.bincount(classes.astype(int), minlength=self.classes) + 0.5
        parts = [
            np.log(counts / counts.sum())[: self.classes * (self.classes > 1)],
            np.zeros(2 * (self.components > 0)),
        ]
        if self.components > 1:
            spread = special.ndtri((np.arange(self.components) + 0.5) / self.components)
            parts += [0 * spread, 0.9 * spread, 0 * spread - 0.3 * np.log(self.components)]
        return np.concatenate(parts)


@compiled(**OPTIONS)
def _softmax(logits: Array, shares: Array, normaliser: Array, total: Array) -> None:
    """Write the softmax along the first axis to `shares`, and its log normaliser to `normaliser`.

    `total` is scratch space.
    """
    size = len(total)
    for i in range(size):
        normaliser[i], total[i] = logits[0, i], 0
    for k in range(len(logits)):
        for i in range(size):
            normaliser[i] = max(normaliser[i], logits[k, i])
    for k in range(len(logits)):
        for i in range(size):
            shares[k, i] = exp(logits[k, i] - normaliser[i])
            total[i] += shares[k, i]
    for i in range(size):
        normaliser[i] += log(total[i])
        total[i] = F(1) / total[i]
    for k in range(len(logits)):
        for i in range(size):
            shares[k, i] *= total[i]


@inlined
def _log_mass(low: Any, high: Any) -> Any:
    """Return log(Φ(high) − Φ(low)). A narrow interval uses its midpoint, since its tails would cancel."""
    near, far, width = max(low, -high), max(high, -low), high - low
    beyond_near, beyond_far = log_tail(abs(near)), log_tail(far)
    if near > 0:
        base, rest = beyond_near, F(1) - exp(beyond_far - beyond_near)
    else:
        base, rest = F(0), F(1) - exp(beyond_near) - exp(beyond_far)
    if width < F(0.02):
        base, rest = F(-0.125) * (low + high) * (low + high) - _LOG_ROOT_TWO_PI, width
    return base + log(max(rest, F(1e-30)))


@compiled(**OPTIONS)
def _standardise(outputs: Array, targets: Array, several: bool, rows: Array) -> None:
    """Write to `rows` the log scale, z at both ends, and then those ends on the mixture's scale."""
    for i in range(targets.shape[1]):
        rows[0, i] = min(max(outputs[1, i], F(-12)), F(12))
    for end in range(2):
        z, t, value = rows[1 + end], rows[3 + end], targets[1 + end]
        for i in range(len(z)):
            z[i] = (value[i] - outputs[0, i]) * exp(-rows[0, i])
            drawn_in = F(3) * asinh(z[i] * F(1 / 3)) if several else z[i]
            t[i] = drawn_in if abs(value[i]) < F(OPEN / 2) else value[i]


@compiled(**OPTIONS)
def _component(
    low: Array,
    high: Array,
    point: Array,
    mean: Array,
    log_sd: Array,
    logit: Array,
    only_points: bool,
    each: Array,
) -> None:
    """Write to `each` a component's logit plus its log density at a point, or log mass in an interval."""
    if only_points:
        for i in range(len(each)):
            clipped_log_sd = min(max(log_sd[i], F(-6)), F(6))
            u = (low[i] - mean[i]) * exp(-clipped_log_sd)
            each[i] = logit[i] - F(0.5) * u * u - clipped_log_sd - _LOG_ROOT_TWO_PI
    else:
        for i in range(len(each)):
            clipped_log_sd = min(max(log_sd[i], F(-6)), F(6))
            u, v = (low[i] - mean[i]) * exp(-clipped_log_sd), (high[i] - mean[i]) * exp(-clipped_log_sd)
            mass = _log_mass(u, v)
            each[i] = logit[i] + (F(-0.5) * u * u - clipped_log_sd - _LOG_ROOT_TWO_PI if point[i] else mass)


@compiled(**OPTIONS)
def _component_slopes(
    rows: Array,
    mean: Array,
    log_sd: Array,
    each: Array,
    logit: Array,
    share: Array,
    only_points: bool,
    by_mean: Array,
    by_log_sd: Array,
) -> None:
    """Write the slopes in one component's mean and log sd.

    Add its part of the slopes in the interval's two ends to `rows[7]` and `rows[8]`.
    """
    low, high, point, by_low, by_high = rows[3], rows[4], rows[5], rows[7], rows[8]
    if only_points:
        for i in range(len(share)):
            inverse = exp(-min(max(log_sd[i], F(-6)), F(6)))
            u = (low[i] - mean[i]) * inverse
            by_mean[i], by_log_sd[i] = share[i] * u * inverse, share[i] * (u * u - F(1))
            by_low[i] -= by_mean[i]
    else:
        for i in range(len(share)):
            inverse, mass = exp(-min(max(log_sd[i], F(-6)), F(6))), each[i] - logit[i] + _LOG_ROOT_TWO_PI
            u, v = (low[i] - mean[i]) * inverse, (high[i] - mean[i]) * inverse
            a, b = -exp(min(F(-0.5) * u * u - mass, F(20))), exp(min(F(-0.5) * v * v - mass, F(20)))
            if v - u < F(0.02):
                a, b = F(-0.5) * (u + v), F(0)
            by_mean[i] = -share[i] * (a + b) * inverse
            by_log_sd[i] = -share[i] * (a * u + b * v + F(v - u < F(0.02)))
            # A narrow interval's width also follows the scale, through its two ends.
            widening = F(1) / max(high[i] - low[i], F(1e-20)) if v - u < F(0.02) and not point[i] else F(0)
            by_low[i] += share[i] * (a * inverse - widening)
            by_high[i] += share[i] * (b * inverse + widening)


def scratch(head: Head, size: int) -> Array:
    return np.zeros((12 + 3 * head.components, size), np.float32)


@compiled(**OPTIONS)
def evaluate(
    head: Head,
    outputs: Array,
    targets: Array,
    rows: Array,
    total: Array,
    gradient: Array,
    sloped: bool,
    standard: bool,
) -> None:
    """Write the log densities to `total`, and their slopes to `gradient` if `sloped`.

    `rows` is the working space that `scratch` gives.

    With `standard`, the density is in units of the predicted scale, so that rows can be compared.
    """
    size, count, start = len(total), head.components, head.classes if head.classes > 1 else 0
    point, normaliser, zeros, numeric = rows[5], rows[6], rows[10], rows[11]
    for i in range(size):
        total[i] = 0
    if start:
        _softmax(outputs[:start], gradient[:start], normaliser, rows[9])
        for k in range(start):
            for i in range(size):
                is_class = targets[0, i] == F(k)
                total[i] += outputs[k, i] - normaliser[i] if is_class else F(0)
                gradient[k, i] = F(is_class) - gradient[k, i]
    if not count:
        return
    several, first, intervals = count > 1, start + 2, 0
    each, shares, weights = rows[12 : 12 + count], rows[12 + count : 12 + 2 * count], rows[12 + 2 * count :]
    _standardise(outputs[start:], targets, several, rows)
    for i in range(size):
        point[i], numeric[i] = targets[1, i] == targets[2, i], targets[0, i] == F(head.classes - 1)
        intervals += targets[1, i] != targets[2, i]
    for k in range(count):
        logit, mean, log_sd = (
            (outputs[first + k], outputs[first + count + k], outputs[first + 2 * count + k])
            if several
            else (zeros, zeros, zeros)
        )
        _component(rows[3], rows[4], point, mean, log_sd, logit, not intervals, each[k])
    _softmax(each, shares, normaliser, rows[9])
    for i in range(size):
        stretch = F(0.5) * log(F(1) + rows[1, i] * rows[1, i] * F(1 / 9)) if several else F(0)
        if standard:
            unit = stretch if point[i] else log(min(max(rows[2, i] - rows[1, i], F(1e-30)), F(1)))
        else:
            unit = stretch + rows[0, i] if point[i] else F(0)
        total[i] += normaliser[i] - unit if numeric[i] else F(0)
    if several:
        _softmax(outputs[first : first + count], weights, normaliser, rows[9])
        for i in range(size):
            total[i] -= normaliser[i] * numeric[i]
    if not sloped:
        return
    for i in range(size):
        rows[7, i] = rows[8, i] = 0
    for k in range(count):
        for i in range(size):
            shares[k, i] *= numeric[i]
        if several:
            at = first + k
            _component_slopes(
                rows,
                outputs[at + count],
                outputs[at + 2 * count],
                each[k],
                outputs[at],
                shares[k],
                not intervals,
                gradient[at + count],
                gradient[at + 2 * count],
            )
            for i in range(size):
                gradient[at, i] = shares[k, i] - weights[k, i] * numeric[i]
        else:
            _component_slopes(rows, zeros, zeros, each[k], zeros, shares[k], not intervals, rows[6], rows[9])
    tail = F(1 / 9) if several else F(0)
    for i in range(size):
        low, high, counted = rows[1, i], rows[2, i], point[i] * numeric[i]
        by_low = rows[7, i] / np.sqrt(F(1) + tail * low * low) - counted * tail * low / (
            F(1) + tail * low * low
        )
        by_high = rows[8, i] / np.sqrt(F(1) + tail * high * high)
        gradient[start, i] = -(by_low + by_high) * exp(-rows[0, i])
        gradient[start + 1, i] = -(by_low * low + by_high * high) - counted
