"""The block sampler learns only the bias and covariance of a day's estimates, given λ and n.

Here λ holds the day's g-and-k parameters on the link scale, and n counts its values. The estimates are then
Gaussian observations of λ, so all states can be drawn at once.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import ndimage, stats

from lfgibbs_ray import families
from lfgibbs_ray.arrays import Array, Arrays, Rng
from lfgibbs_ray.model.model import Model
from lfgibbs_ray.statespace import gandk
from lfgibbs_ray.statespace.block_sweep import State, block_sweep
from lfgibbs_ray.statespace.dynamics import LEVEL, SEASON, WEEKDAY
from lfgibbs_ray.statespace.joint_states import Observations
from lfgibbs_ray.statespace.series import Series
from lfgibbs_ray.updates.custom import CustomSweep
from lfgibbs_ray.updates.regression import Regression

DEFAULTS = {"simulations": 40_000, "draws": 1500, "warmup": 500, "thin": 4}
_FAR = 3.0
_LARGEST_SIMULATED_DAY = 10_000  # Beyond this, √n times the error no longer changes.


def _simulate(rng: Rng, g: Array, kappa: Array, log_n: Array) -> Arrays:
    """The estimator is equivariant, so A = 0 and B = 1 stand for all."""
    linked, sizes = np.column_stack([0 * g, 0 * g, g, kappa]), np.rint(np.exp(log_n))
    return {"error": (gandk.simulate_estimates(rng, linked, sizes) - linked) * np.sqrt(sizes)[:, None]}


def _features(g: Array, kappa: Array, log_n: Array) -> list[Array]:
    shrink = np.exp(-log_n / 2)
    return [g, kappa, g * g, g * kappa, kappa * kappa, shrink, shrink * g, shrink * kappa]


class BlockSampler:
    def __init__(self, series: Series) -> None:
        self.series = series
        self.log_counts = np.log(np.minimum(series.counts[series.observed], _LARGEST_SIMULATED_DAY))
        low, high = np.quantile(series.summaries[series.observed, 2:], [0.05, 0.95], axis=0)
        margin = 0.1 * (high - low) + 0.05
        self.low, self.high = low - margin, high + margin

    def model(self) -> Model:
        g, kappa = (stats.uniform(low, high - low) for low, high in zip(self.low, self.high, strict=True))
        log_n = stats.uniform(self.log_counts.min() - 0.05, np.ptp(self.log_counts) + 0.1)
        return Model({"g": g, "kappa": kappa, "log_n": log_n}, _simulate)

    def sweep(self) -> CustomSweep:
        family = families.MultivariateGaussian(heteroscedastic=True)
        return CustomSweep(
            start=self.start,
            step=self.step,
            record=lambda state: self.series.record(state["effects"], state["variances"]),
            regressions={"estimates": Regression("error", _features, family)},
            settings={"sampler": "block"},
            **self.series.layout(),
        )

    def _first_inflations(self) -> Array:
        """Return starting variance multiples, which are large on days far from a running median.

        A chain that began by fitting such days might never stop fitting them.
        """
        seen, inflations = self.series.summaries[self.series.observed], np.ones(len(self.series.dates))
        gaps = seen - ndimage.median_filter(seen, (9, 1), mode="mirror")
        sizes = (np.abs(gaps) / (np.quantile(np.abs(gaps), 0.9, axis=0) + 1e-12)).max(axis=1)
        inflations[self.series.observed] = np.where(sizes > _FAR, np.square(_FAR * sizes), 1)
        return inflations

    def start(self, rng: Rng, observed: Arrays, conditionals: Mapping[str, Any]) -> Arrays:
        """Return each chain's first state, with the estimates' bias and covariance taken at the smoothed λ.

        Taken at each day's estimate, they would follow its noise.
        """
        series, chains = self.series, len(observed["season"])
        observations, inflations = series.rough_observations(), self._first_inflations()
        for _ in range(2):
            effects = (
                observations.inflated(inflations)
                .smooth(series.starting_variances())
                .mean()[1:][..., [LEVEL, WEEKDAY, SEASON]]
            )
            linked = series.linked(effects)[series.observed]
            g, kappa = np.clip(linked[:, 2:], self.low, self.high).T
            bias, covariance = conditionals["estimates"].moments(g=g, kappa=kappa, log_n=self.log_counts)
            units = np.exp(linked[:, 1:2] * [1, 0, 0, 0]) / np.sqrt(series.counts[series.observed, None])
            values = series.summaries[series.observed] - bias * units
            observations = series.observations(values, covariance * units[:, :, None] * units[:, None])
        shared = {"values": observations.values, "precisions": observations.precisions, "effects": effects}
        shared["inflations"] = inflations
        variances = np.stack([series.starting_variances(rng) for _ in range(chains)])
        return {name: np.stack([value] * chains) for name, value in shared.items()} | {"variances": variances}

    def step(self, rng: Rng, state: Arrays, observed: Arrays, conditionals: Mapping[str, Any]) -> Arrays:
        observations = Observations(state["values"][0], state["precisions"][0], self.series.in_season)
        count, days = state["effects"].shape[:2]
        # These are starting values. An older store lacks them at any sweep.
        state = {
            "noise_variances": state["variances"][..., LEVEL],
            "noise": np.zeros((count, days, 4)),
            "inflations": np.ones((count, days)),
        } | state
        chains = [
            block_sweep(rng, observations, State(*chain_state))
            for chain_state in zip(*(state[name] for name in State._fields), strict=True)
        ]
        return state | dict(zip(State._fields, map(np.stack, zip(*chains, strict=True)), strict=True))
