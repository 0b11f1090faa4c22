"""These summaries of the posterior include rank-normalised R-hat and ESS (Vehtari and others, 2021).

They equal ArviZ's, whose loop over the scalars would take a tenth of a large run's time.
"""

import itertools
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import fft, special

from lfgibbs_ray.arrays import Array, Arrays, Json, join_rows
from lfgibbs_ray.numerics.compiling import compiled
from lfgibbs_ray.thresholds import FEWEST_FOR_R_HAT, LEAST_TAIL_ESS

STORED_INTERVALS = (0.9, 0.95)
_VALUES_AT_ONCE = 64_000  # So many values and their copies stay in the processor's cache.
# A 5 % tail holds over a fifth of the variance of the normal scores, so a slow tail also slows the bulk.
_MOST_BULK_TO_TAIL = 10


def scalar_labels(outputs: Sequence[Json], coords: Mapping[str, Sequence[Any]]) -> list[str]:
    return [
        f"{output['name']}[{', '.join(map(str, labels))}]" if labels else output["name"]
        for output in outputs
        for labels in itertools.product(*(coords[dim] for dim in output["dims"]))
    ]


def summarise(draws: Array, intervals: Sequence[float] = STORED_INTERVALS) -> Arrays:
    """Turn draws of (chains, draws, data sets, scalars) into statistics of (data sets, scalars)."""
    by_scalar = draws.reshape(*draws.shape[:2], -1)
    step = max(1, _VALUES_AT_ONCE // max(draws.shape[0] * draws.shape[1], 1))
    parts = [
        _summarise(by_scalar[..., at : at + step], intervals) for at in range(0, by_scalar.shape[2], step)
    ]
    return {name: value.reshape(draws.shape[2:]) for name, value in join_rows(parts).items()}


def _summarise(draws: Array, intervals: Sequence[float]) -> Arrays:
    by_scalar = np.ascontiguousarray(np.moveaxis(draws, 2, 0), dtype=float)
    pooled = by_scalar.reshape(len(by_scalar), -1)
    statistics = {"mean": pooled.mean(axis=-1), "sd": pooled.std(axis=-1, ddof=min(1, pooled.shape[-1] - 1))}
    ends = {
        f"{side} {mass}": 0.5 + sign * mass / 2
        for mass in intervals
        for side, sign in (("low", -1), ("high", 1))
    }
    ordered = np.sort(pooled)
    statistics |= dict(zip(ends, _quantiles(ordered, list(ends.values())), strict=True))
    low, high = (statistics[f"{side} {max(intervals)}"][..., None] for side in ("low", "high"))
    statistics["clipped sd"] = np.clip(pooled, low, high).std(axis=-1)
    length = by_scalar.shape[-1]
    if length < FEWEST_FOR_R_HAT:
        return statistics | {name: np.full(len(pooled), np.nan) for name in ("r_hat", "ess")}
    # A single chain is compared with itself in halves, as all chains are.
    split = np.concatenate([by_scalar[..., : length // 2], by_scalar[..., -(length // 2) :]], axis=-2)
    bulk, tails = _normal_scores(split)
    with np.errstate(all="ignore"):  # A parameter that never moved gives NaN, which is reported.
        statistics |= {"r_hat": np.fmax(_r_hat(bulk), _r_hat(tails)), "ess": _ess(bulk)}
        statistics |= {"separation": _separation(bulk), "inverse tail ess": np.zeros(len(pooled))}
        if (slow := statistics["ess"] < _MOST_BULK_TO_TAIL * LEAST_TAIL_ESS).any():
            statistics["inverse tail ess"][slow] = 1 / _tail_ess(split[slow], ordered[slow])
    return statistics


def _tail_ess(chains: Array, ordered: Array) -> Array:
    """Return the smaller ESS of the 5 % and the 95 % quantile."""
    low, high = ((chains <= end[:, None, None]).astype(float) for end in _quantiles(ordered, [0.05, 0.95]))
    return np.minimum(_ess(low), _ess(high))


def _separation(halves: Array) -> Array:
    """Return how far the chains' means differ, beside how far each chain's two halves do, as an F ratio.

    Slow chains drift, so their halves differ too. Chains in separate modes are each steady, yet far apart.
    """
    first, second = np.split(halves.mean(axis=-1), 2, axis=-1)
    between = (first + second).var(axis=-1, ddof=min(1, first.shape[-1] - 1))
    return between / np.square(first - second).mean(axis=-1)


def _quantiles(ordered: Array, levels: Sequence[float]) -> list[Array]:
    """Interpolate quantiles of sorted values, as `np.quantile` does."""
    last, quantiles = ordered.shape[-1] - 1, []
    ordered[np.isnan(ordered[..., -1])] = np.nan
    for level in levels:
        below = ordered[..., int(level * last)]
        quantiles.append(below + level * last % 1 * (ordered[..., min(int(level * last) + 1, last)] - below))
    return quantiles


@lru_cache(maxsize=2)
def _by_half_rank(count: int) -> Array:
    """Return the normal scores of the ranks 1, 1½, 2, … `count`. Tied values can have a half rank."""
    return np.asarray(special.ndtri((np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4)))


def _normal_scores(draws: Array) -> Array:
    """Return the normal scores of each scalar's draws, and those of their distances from its median."""
    pooled = draws.reshape(len(draws), -1)
    return np.reshape(_ranked(pooled, np.argsort(pooled), _by_half_rank(pooled.shape[1])), (2, *draws.shape))


@compiled
def _score(ordered: Array, order: Array, by_half_rank: Array, scores: Array) -> None:
    """Write the score of each of the `ordered` values into `scores`. Ties share the mean of their ranks."""
    first = 0
    for last in range(len(order)):
        if last + 1 == len(order) or ordered[last + 1] != ordered[last]:
            for at in range(first, last + 1):
                scores[order[at]] = by_half_rank[first + last]
            first = last + 1


@compiled
def _ranked(pooled: Array, orders: Array, by_half_rank: Array) -> Array:
    scalars, count = pooled.shape
    scores, ordered, gaps = np.empty((2, scalars, count)), np.empty(count), np.empty(count)
    outwards = np.empty(count, orders.dtype)
    for scalar, order in enumerate(orders):
        for at in range(count):
            ordered[at] = pooled[scalar, order[at]]
        _score(ordered, order, by_half_rank, scores[0, scalar])
        # The furthest from the median is always at one end or the other of what is left.
        median, low, high = (ordered[count // 2 - 1] + ordered[count // 2]) / 2, 0, count - 1
        for at in range(count - 1, -1, -1):
            below = median - ordered[low] > ordered[high] - median
            end = low if below else high
            gaps[at], outwards[at] = abs(ordered[end] - median), order[end]
            low, high = low + below, high - 1 + below
        _score(gaps, outwards, by_half_rank, scores[1, scalar])
    return scores


def _variances(chains: Array) -> tuple[Array, Array]:
    """Return the variance within the chains, and the estimate of the posterior's variance."""
    length, within = chains.shape[-1], chains.var(axis=-1, ddof=1).mean(axis=-1)
    return within, within * (length - 1) / length + chains.mean(axis=-1).var(axis=-1, ddof=1)


def _r_hat(chains: Array) -> Array:
    within, whole = _variances(chains)
    return np.sqrt(whole / within)


def _ess(chains: Array) -> Array:
    """Estimate the ESS from Geyer's initial monotone sequence of sums of two autocorrelations."""
    (count, length), (within, whole) = chains.shape[-2:], _variances(chains)
    size = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(chains - chains.mean(axis=-1, keepdims=True), size)
    covariances = fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=-2), size) / length
    lags = 2 * max((length - 1) // 2, 1)
    correlations = 1 - (within[..., None] - covariances[..., :lags]) / whole[..., None]
    correlations[..., 0] = 1
    pairs = correlations[..., ::2] + correlations[..., 1::2]
    kept = np.logical_and.accumulate(pairs[..., :-1] > 0, axis=-1)
    total = np.minimum.accumulate(pairs[..., :-1], axis=-1).sum(axis=-1, where=kept)
    end = kept.sum(axis=-1, keepdims=True)
    last, pair = (np.take_along_axis(terms, end, -1)[..., 0] for terms in (correlations[..., ::2], pairs))
    time = 2 * total - 1 + np.where((last > 0) | (pair >= 0), last, 0)
    draws = count * length
    return np.where(np.ptp(chains, axis=(-2, -1)) > 0, draws / np.maximum(time, 1 / np.log10(draws)), draws)
