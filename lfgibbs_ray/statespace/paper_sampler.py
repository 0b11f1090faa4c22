"""This module reproduces the published sampler, for comparison with the block sampler.

It updates one day at a time, and draws λ from local Linear Bayes with empirical residuals.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import stats

from lfgibbs_ray import families
from lfgibbs_ray.arrays import Array, Arrays, Rng
from lfgibbs_ray.model.kernel import Kernel
from lfgibbs_ray.model.model import Model
from lfgibbs_ray.statespace import gandk
from lfgibbs_ray.statespace.dynamics import LEVEL, SEASON, WEEKDAY, G, draw_variances, innovations
from lfgibbs_ray.statespace.series import Series
from lfgibbs_ray.statespace.single_site import sweep_states
from lfgibbs_ray.updates.custom import CustomSweep
from lfgibbs_ray.updates.regression import Regression

DEFAULTS = {"simulations": 5000, "draws": 500, "warmup": 1000, "thin": 10}
BIAS = (
    "The paper's sampler is biased and mixes very slowly: its kernel hardly localises the prior variance "
    "q, which distorts the innovation variances and the season effect. Use the block sampler for results."
)
_LARGEST_Q_TIMES_N = 0.025  # This gives the paper's 10⁻⁵ at its 2,500 values a day.


def _simulate(rng: Rng, f: Array, shift: Array, n: Array) -> Arrays:
    return {"s": gandk.simulate_estimates(rng, f + shift, np.rint(n))}


class PaperSampler:
    def __init__(self, series: Series) -> None:
        self.series = series

    def model(self) -> Model:
        """Return the model of one day, in which `shift` is λ − f."""
        seen, counts = self.series.summaries[self.series.observed], self.series.counts[self.series.observed]
        priors = {
            "f": stats.uniform(seen.min(axis=0), np.ptp(seen, axis=0) + 1e-9),
            "q": stats.uniform(np.zeros(4), _LARGEST_Q_TIMES_N / np.median(counts)),
            "n": stats.uniform(counts.min() - 0.4, np.ptp(counts) + 0.8),
            "shift": lambda q: stats.norm(0, np.sqrt(q)),
        }
        return Model(priors, _simulate)

    def sweep(self) -> CustomSweep:
        kernel = Kernel("epanechnikov", nearest=2000, on=["f", "q", "n"])
        regression = Regression(
            "shift", lambda s, f: [s - f], families.LinearBayes(), local=kernel, residuals="empirical"
        )
        return CustomSweep(
            start=self.start,
            step=self.step,
            record=lambda state: self.series.record(
                state["states"][:, 1:-1][..., [LEVEL, WEEKDAY, SEASON]], state["variances"]
            ),
            regressions={"shift": regression},
            settings={"sampler": "paper"},
            **self.series.layout(),
        )

    def start(self, rng: Rng, observed: Arrays, conditionals: Mapping[str, Any]) -> Arrays:
        """Start from draws of the Kalman smoother.

        The smoother's mean would have far too small innovations.
        """
        chains, variances = len(observed["season"]), self.series.starting_variances()
        smoothed = self.series.rough_observations().smooth(variances)
        states = np.stack([smoothed.draw(rng) for _ in range(chains)])
        return {
            "states": np.concatenate([states, states[:, -1:] @ G.T], axis=1),
            "variances": np.stack([variances] * chains),
        }

    def step(self, rng: Rng, state: Arrays, observed: Arrays, conditionals: Mapping[str, Any]) -> Arrays:
        series = self.series

        def draw_shift(f: Array, q: Array, days: Array) -> Array:
            each = np.tile(days, len(f))
            given = {
                "f": f.reshape(-1, 4),
                "q": q.reshape(-1, 4),
                "n": series.counts[each],
                "s": series.summaries[each],
            }
            return conditionals["shift"].draw(rng, **given).reshape(f.shape)

        states = sweep_states(
            rng, state["states"], state["variances"], series.in_season, series.observed, draw_shift
        )
        return {"states": states, "variances": draw_variances(rng, innovations(states))}
