"""A baseline is a first guess at a numeric output's density, which the network only corrects.

It says that t(y) ~ N(xᵀβ, exp(xᵀγ)²), for a transform t and features x. Many models are exactly this, and
lines extrapolate where a network cannot.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields

import numpy as np
from scipy import special

from lfgibbs_ray.arrays import Array, Arrays
from lfgibbs_ray.conditionals.rows.inputs import LEVEL, PRODUCT, RAW, Inputs
from lfgibbs_ray.conditionals.scaling import least_squares, linear_predictor, robust_scaling

IDENTITY, LOG, LOGIT, ASINH, ROOT, BEYOND = range(6)
_FITTED_ROWS, _CHARGE = 12_000, 1e-3


def transformed(transform: Array, y: Array, parents: Sequence[Array]) -> tuple[Array, Array]:
    """Return y under the transform (kind, a, b), and the log Jacobian. Outside its domain y gives NaN.

    `BEYOND` is the log of the distance from the parent a, on the side b.
    """
    kind, a, b = transform
    with np.errstate(all="ignore"):
        if kind == LOG:
            return (logs := np.log(y)), -logs
        if kind == BEYOND:
            return b * (logs := np.log(b * (y - parents[int(a)]))), -logs
        if kind == LOGIT:
            below, above = np.log(y - a), np.log(b - y)
            return below - above, np.log(b - a) - below - above
        if kind == ASINH:
            return np.arcsinh(y / a), -np.log(np.hypot(y, a))
        if kind == ROOT:
            return 2 * np.sqrt(y + a), -0.5 * np.log(y + a)
    return y, np.zeros(())


@dataclass(frozen=True)
class Baseline:
    transform: Array
    location: Array  # This holds an intercept, then a slope for each feature.
    log_scale: Array
    scale_range: Array

    @classmethod
    def of(cls, arrays: Arrays) -> "Baseline":
        return cls(*(arrays[field.name] for field in fields(cls)))


def _transforms(y: Array, low: float, high: float) -> Iterator[tuple[float, float, float]]:
    """Yield the transforms whose domain holds `low` and `high`, the furthest finite ends of any interval."""
    yield IDENTITY, 0, 0
    if low > 0:
        yield LOG, 0, 0
    for a, b in ((0, 1), (-1, 1), (0, 100)):
        if a < low and high < b and high - low > (b - a) / 10:
            yield LOGIT, a, b
            break
    if y.min() >= 0 and y.max() > 0:
        small = float(np.quantile(y[y > 0], 0.05))
        yield ROOT, max(-low, 0) + 0.1 * small, 0
        if low <= 0:
            yield ASINH, small, 0


def _edges(low: Array, high: Array, parents: Sequence[Array]) -> Iterator[tuple[float, float, float]]:
    """Yield a transform for each parent that values come close to but never pass.

    On that scale the moving edge disappears.
    """
    for index, parent in enumerate(parents):
        for side, ends in ((1, low), (-1, high)):
            gaps = side * (np.where(np.isinf(ends), high if side > 0 else low, ends) - parent)
            if 0 < gaps.min() < 0.2 * np.median(gaps) and parent.std() > 0.1 * np.median(gaps):
                yield BEYOND, index, side


def _fit_lines(
    x: Array, t: Array, sides: Array, noise: Array, used: Array
) -> tuple[Array, Array, Array, Array]:
    """Fit the lines for location and log scale in turn, each weighting rows by the other's result.

    Return both lines, the range of the log scale, and each row's log density. A row whose `sides` is not 0 is
    censored: it lies beyond its `t`, on that side, and is imputed from its uniform `noise`.
    """
    seen, censored = t, np.flatnonzero(sides)
    steady = 1 / (1 + (np.abs(x[:, used]).max(axis=1, initial=0) / 8).clip(0, 1e6) ** 4)
    centre, spread = (float(part[0]) for part in robust_scaling(t[:, None]))
    spread = spread if np.isfinite(spread) else 1.0
    z, log_scale = (t - centre) / spread, np.full(len(t), np.log(spread))
    # In a long-tailed feature a line can climb far beyond the whole range of t. No network undoes that.
    widest = np.log(np.clip(np.ptp(t), spread, 1e26 * spread)) + 1

    def line(y: Array, weights: Array) -> tuple[Array, Array]:
        coefficients = np.zeros((1 + x.shape[1], 1))
        if used.any():
            coefficients[np.r_[True, used]] = least_squares(x[:, used], y[:, None], weights)
        else:
            coefficients[0] = np.average(y, weights=weights)
        return coefficients[:, 0], linear_predictor(coefficients, x)[:, 0]

    for _ in range(10 if len(censored) > len(t) / 50 else 4):
        precision = np.exp(-2 * np.maximum(log_scale - np.median(log_scale), -4))
        location, predicted = line(
            t, steady * precision / np.maximum(1, np.abs(z) / 4).clip(0, 1e50) ** 2 + 1e-300
        )
        gaps = np.abs(t - predicted)
        floor = 0.1 * np.median(gaps / np.exp(log_scale)) * np.exp(log_scale) + 1e-9 * spread
        scale, log_scale = line(np.log(gaps + floor), steady)
        ends = np.clip(np.quantile(log_scale, [0.001, 0.999]) + [-1, 1], np.log(spread) - 60, widest)
        z = (t - predicted) / np.exp(log_scale := np.clip(log_scale, *ends))
        unit = np.log(max(np.sqrt(np.mean(np.square(np.clip(z, -8, 8)))), 1e-3))
        scale[0], log_scale, ends, z = scale[0] + unit, log_scale + unit, ends + unit, z / np.exp(unit)
        sd, sign = np.exp(log_scale[censored]), sides[censored]
        beyond = special.log_ndtr(np.clip(sign * (predicted - seen)[censored] / sd, -8, 8))
        t = seen.copy()
        t[censored] = predicted[censored] - sign * sd * np.minimum(
            special.ndtri_exp(beyond + np.log(noise[censored])), 8
        )
    # The score is that of a Student's t, so that a few wild rows do not choose the transform.
    scores = -log_scale - 15.5 * np.log1p(np.square(np.clip(z, -1e50, 1e50)) / 30) - 0.927
    scores[censored] = beyond
    return location, scale, ends, scores


def find_baseline(
    inputs: Inputs,
    parents: Sequence[Array],
    y: Array,
    low: Array,
    high: Array,
    rng: np.random.Generator,
    straight: Array | bool = True,
) -> Baseline:
    """Choose the transform, and the features of its lines, under which the values are likeliest.

    Only the features marked `straight` may enter the lines.
    """
    ends = np.r_[low, high][np.isfinite(np.r_[low, high])]
    transforms = [*_transforms(y, ends.min(), ends.max()), *_edges(low, high, parents)]
    rows = slice(None, None, len(y) // _FITTED_ROWS + 1)
    parents = [parent[rows] for parent in parents]
    x = np.clip(np.column_stack([np.zeros((len(y[rows]), 0)), *inputs.standardised(parents)]), -1e50, 1e50)
    # A rounded value is spread over its interval, or the transform that squeezes a pile would win.
    half = np.nan_to_num(np.fmin(y - low, high - y)[rows], posinf=0)
    y = np.clip(y[rows] + half * rng.uniform(-1, 1, len(half)), ends.min(), ends.max())
    sides = np.isinf(high[rows]) * 1 - np.isinf(low[rows])
    y, noise = np.where(sides < 0, high[rows], np.where(sides > 0, low[rows], y)), 1 - rng.random(len(y))
    plain = np.isin(inputs.kinds, (RAW, LEVEL))
    # This marks the last feature of each parent.
    last = np.r_[np.isin(inputs.kinds[1:], (RAW, LEVEL, PRODUCT)), True][: len(plain)]
    products = inputs.kinds == PRODUCT
    choices = dict.fromkeys(
        tuple(used & straight) for used in (plain, last & ~products, ~products, plain | products)
    )
    best: tuple[float, Baseline] | None = None
    for transform in map(np.array, transforms):
        t, slope = transformed(transform, y, parents)
        for used in (np.array(choice, bool) for choice in choices):
            *lines, scores = _fit_lines(x, t, sides, noise, used)
            score = np.mean(scores + slope * (sides == 0)) - used.sum() * (_CHARGE + 4 / len(y))
            if best is None or score > best[0] + _CHARGE:
                best = score, Baseline(transform.astype(float), *lines)
    assert best is not None
    return best[1]
