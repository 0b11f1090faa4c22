"""Posterior summaries, with rank-normalised R-hat and ESS (Vehtari and others, 2021) from ArviZ."""

import itertools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from lfgibbs_ray.arrays import Array, Arrays, Json, join_rows

STORED_INTERVALS = (0.9, 0.95)
_FEWEST_DRAWS = 8
_VALUES_AT_ONCE = 400_000


def scalar_labels(outputs: Sequence[Json], coords: Mapping[str, Sequence[Any]]) -> list[str]:
    return [
        f"{output['name']}[{', '.join(map(str, labels))}]" if labels else output["name"]
        for output in outputs
        for labels in itertools.product(*(coords[dim] for dim in output["dims"]))
    ]


def summarise(draws: Array, intervals: Sequence[float] = STORED_INTERVALS) -> Arrays:
    """From (chains, draws, data sets, scalars) to statistics of (data sets, scalars)."""
    # A few data sets at a time, since ranking makes several copies.
    step = max(1, _VALUES_AT_ONCE // draws[:, :, 0].size)
    return join_rows(
        [_summarise(draws[:, :, at : at + step], intervals) for at in range(0, draws.shape[2], step)]
    )


def _summarise(draws: Array, intervals: Sequence[float]) -> Arrays:
    from arviz_stats.base import array_stats

    by_scalar = np.ascontiguousarray(np.moveaxis(draws, (0, 1), (-2, -1)), dtype=float)
    pooled = by_scalar.reshape(*by_scalar.shape[:2], -1)
    statistics = {"mean": pooled.mean(axis=-1), "sd": pooled.std(axis=-1, ddof=min(1, pooled.shape[-1] - 1))}
    ends = {
        f"{side} {mass}": 0.5 + sign * mass / 2
        for mass in intervals
        for side, sign in (("low", -1), ("high", 1))
    }
    statistics |= dict(zip(ends, np.quantile(pooled, list(ends.values()), axis=-1), strict=True))
    low, high = (statistics[f"{side} {max(intervals)}"][..., None] for side in ("low", "high"))
    statistics["clipped sd"] = np.clip(pooled, low, high).std(axis=-1)
    length = by_scalar.shape[-1]
    if length < _FEWEST_DRAWS:
        return statistics | {name: np.full(pooled.shape[:2], np.nan) for name in ("r_hat", "ess")}
    # A single chain is compared with itself in halves, as all chains are.
    split = np.concatenate([by_scalar[..., : length // 2], by_scalar[..., -(length // 2) :]], axis=-2)
    bulk = _normal_scores(split)
    tails = _normal_scores(np.abs(split - np.median(split, axis=(-2, -1), keepdims=True)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a parameter that never moved gives NaN, which is reported
        r_hat = np.fmax(*(array_stats.rhat(scores, method="identity") for scores in (bulk, tails)))
        return statistics | {"r_hat": r_hat, "ess": array_stats.ess(bulk, method="identity")}


def _normal_scores(draws: Array) -> Array:
    """Of the ranks over the last two axes. ArviZ's own ranking would be most of a large run's summary."""
    pooled = draws.reshape(-1, draws.shape[-2] * draws.shape[-1])
    count, scores = pooled.shape[1], np.empty_like(pooled)
    by_half_rank = special.ndtri((np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4))
    for values, own in zip(pooled, scores, strict=True):
        order = np.argsort(values)
        # Ties share the mean of their ranks.
        edges = np.flatnonzero(np.r_[True, np.diff(values[order]) != 0, True])
        own[order] = (
            by_half_rank[::2]
            if len(edges) > count
            else np.repeat(by_half_rank[edges[:-1] + edges[1:] - 1], np.diff(edges))
        )
    return scores.reshape(draws.shape)
