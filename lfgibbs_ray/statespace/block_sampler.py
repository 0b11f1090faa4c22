"""The block sampler. Only the bias and covariance of a day's estimates, given λ and n, are learned.

The estimates are then Gaussian observations of λ, so all states can be drawn at once.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import stats

from lfgibbs_ray import families
from lfgibbs_ray.arrays import Array, Arrays, Rng
from lfgibbs_ray.model.model import Model
from lfgibbs_ray.statespace import gandk
from lfgibbs_ray.statespace.dynamics import LEVEL, SEASON, WEEKDAY, draw_variances, innovations
from lfgibbs_ray.statespace.interweaving import interweave
from lfgibbs_ray.statespace.joint_states import Observations, Smoothed
from lfgibbs_ray.statespace.series import Series
from lfgibbs_ray.updates.custom import CustomSweep
from lfgibbs_ray.updates.regression import Regression

DEFAULTS = {"simulations": 40_000, "draws": 1500, "warmup": 500, "thin": 4}
_LARGEST_SIMULATED_DAY = 10_000  # beyond it, √n times the error no longer changes


def _simulate(rng: Rng, g: Array, kappa: Array, log_n: Array) -> Arrays:
    """The estimator is equivariant, so A = 0 and B = 1 stand for all."""
    linked, sizes = np.column_stack([0 * g, 0 * g, g, kappa]), np.rint(np.exp(log_n))
    return {"error": (gandk.simulate_estimates(rng, linked, sizes) - linked) * np.sqrt(sizes)[:, None]}


def _features(g: Array, kappa: Array, log_n: Array) -> list[Array]:
    shrink = np.exp(-log_n / 2)
    return [g, kappa, g * g, g * kappa, kappa * kappa, shrink, shrink * g, shrink * kappa]


def swap_variances(rng: Rng, observations: Observations, variances: Array) -> tuple[Array, Smoothed]:
    """A Metropolis step that reorders one parameter's weekday variances, with the states integrated out.

    The six can nearly stand in for each other, and no update of one at a time passes the load on.
    """
    proposed, parameter = variances.copy(), rng.integers(4)
    proposed[parameter, WEEKDAY:SEASON] = rng.permutation(proposed[parameter, WEEKDAY:SEASON])
    old, new = observations.smooth(variances), observations.smooth(proposed)
    return (
        (proposed, new)
        if -rng.standard_exponential() < new.log_evidence - old.log_evidence
        else (variances, old)
    )


def block_sweep(rng: Rng, observations: Observations, variances: Array) -> tuple[Array, Array]:
    variances, smoothed = swap_variances(rng, observations, variances)
    steps = innovations(smoothed.draw(rng))
    return interweave(rng, observations, steps, draw_variances(rng, steps))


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

    def start(self, rng: Rng, observed: Arrays, conditionals: Mapping[str, Any]) -> Arrays:
        """Bias and covariance are taken at the smoothed λ. At a day's estimate they would follow noise."""
        series, chains = self.series, len(observed["season"])
        observations = series.rough_observations()
        for _ in range(2):
            effects = observations.smooth(series.starting_variances()).mean()[1:][
                ..., [LEVEL, WEEKDAY, SEASON]
            ]
            linked = series.linked(effects)[series.observed]
            g, kappa = np.clip(linked[:, 2:], self.low, self.high).T
            bias, covariance = conditionals["estimates"].moments(g=g, kappa=kappa, log_n=self.log_counts)
            units = np.exp(linked[:, 1:2] * [1, 0, 0, 0]) / np.sqrt(series.counts[series.observed, None])
            values = series.summaries[series.observed] - bias * units
            observations = series.observations(values, covariance * units[:, :, None] * units[:, None])
        shared = {"values": observations.values, "precisions": observations.precisions, "effects": effects}
        variances = np.stack([series.starting_variances(rng) for _ in range(chains)])
        return {name: np.stack([value] * chains) for name, value in shared.items()} | {"variances": variances}

    def step(self, rng: Rng, state: Arrays, observed: Arrays, conditionals: Mapping[str, Any]) -> Arrays:
        observations = Observations(state["values"][0], state["precisions"][0], self.series.in_season)
        variances, effects = zip(
            *(block_sweep(rng, observations, own) for own in state["variances"]), strict=True
        )
        return state | {"variances": np.stack(variances), "effects": np.stack(effects)}
