"""This module simulates data from the model itself, so that a fit can be checked against the truth."""

import numpy as np
import pandas as pd

from lfgibbs_ray.api.run import Run
from lfgibbs_ray.arrays import Array
from lfgibbs_ray.statespace import gandk
from lfgibbs_ray.statespace.analysis import SUMMER
from lfgibbs_ray.statespace.dynamics import G, loadings, season_days
from lfgibbs_ray.statespace.lookups import variable

_START = np.array(
    [
        [4.6, 0, -0.02, 0.03, 0.04, -0.01, -0.015, -0.015, 0.03],
        [-0.7, 0, 0, 0.01, 0.01, 0, -0.01, 0, 0.02],
        [0.25, 0, 0, 0, 0.02, 0, 0, -0.02, 0],
        [-0.45, 0, 0, 0, 0, 0, 0, 0, -0.03],
    ]
)
_SCALES = np.outer([1, 1, 1.5, 1], [3e-3, 2e-5, *[2e-4] * 6, 3e-4])


def synthetic_data(seed: int, days: int = 365, per_day: int = 1000) -> tuple[pd.DataFrame, Array]:
    """Return a frame of `date` and `value`, and each day's true (A, B, g, k). The season is 04-01:09-30."""
    rng = np.random.default_rng([seed, days])
    dates, state, truth = np.datetime64("2016-01-04") + np.arange(days).astype("timedelta64[D]"), _START, []
    # A longer series takes smaller steps, so that it wanders no further than one year does.
    scales = _SCALES * min(1, 365 / days) ** np.array([0.5, 1.5, *[0.5] * 7])
    for f in loadings(season_days(dates, SUMMER)):
        state = state @ G.T + scales * rng.standard_normal(state.shape)
        truth.append(gandk.from_link(state @ f))
    counts = rng.integers(int(0.8 * per_day), int(1.2 * per_day) + 1, days)
    values = np.concatenate(
        [gandk.quantile(rng.standard_normal(n), day) for n, day in zip(counts, truth, strict=True)]
    )
    return pd.DataFrame({"date": np.repeat(dates, counts), "value": values}), np.array(truth)


def coverage(run: Run, truth: Array) -> float:
    """Return the share of the true daily parameters that lie in their 90 % intervals."""
    daily = variable(run.summary(0.9), "daily")
    return float(((daily["low"] <= truth.ravel()) & (truth.ravel() <= daily["high"])).mean())
