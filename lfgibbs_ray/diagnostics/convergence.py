"""Posterior summaries, with rank-normalised R-hat and ESS (Vehtari and others, 2021) from ArviZ."""

import itertools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Json

STORED_INTERVALS = (0.9, 0.95)
_FEWEST_DRAWS = 8


def scalar_labels(outputs: Sequence[Json], coords: Mapping[str, Sequence[Any]]) -> list[str]:
    return [
        f"{output['name']}[{', '.join(map(str, labels))}]" if labels else output["name"]
        for output in outputs
        for labels in itertools.product(*(coords[dim] for dim in output["dims"]))
    ]


def summarise(draws: Array, intervals: Sequence[float] = STORED_INTERVALS) -> Arrays:
    """From (chains, draws, data sets, scalars) to statistics of (data sets, scalars)."""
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
    chains, length = by_scalar.shape[2:]
    if length < _FEWEST_DRAWS:
        return statistics | {name: np.full(pooled.shape[:2], np.nan) for name in ("r_hat", "ess")}
    # ArviZ wants two chains, so a single one is compared with itself in halves.
    halves = by_scalar if chains > 1 else by_scalar[..., length % 2 :].reshape(*pooled.shape[:2], 2, -1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a parameter that never moved gives NaN, which is reported
        return statistics | {"r_hat": array_stats.rhat(halves), "ess": array_stats.ess(by_scalar)}
