"""A later round simulates rows near the last posterior. This module widens that posterior into a proposal.

A row's density is conditional on its parents, so they may come from anywhere, and need no weights.
"""

from dataclasses import dataclass

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng, flat_rows
from lfgibbs_ray.model.coordinates import Levels, centre_and_spread
from lfgibbs_ray.model.derived import GLOBAL
from lfgibbs_ray.model.graph import Graph

_NARROWEST, _BLENDED, _JITTER = 1.5, 6, 0.3


@dataclass(frozen=True)
class Widening:
    """`draws` are shaped (chains, draws, ...), and `datasets` gives each chain's data set.

    Each proposal is a Gaussian about one chain, widened by a factor that is log-uniform up to `widest`. The
    narrow ones fix the density's level, and the wide ones its slopes.
    """

    graph: Graph
    levels: Levels
    draws: Arrays
    datasets: Array
    widest: float
    widest_in_plates: float

    def __call__(self, rng: Rng, count: int) -> tuple[Arrays, Array]:
        chains, length = next(iter(self.draws.values())).shape[:2]
        chain, picks = rng.integers(chains, size=count), rng.integers(length, size=(_BLENDED, count))
        shares = rng.random((count, 1))
        weights = rng.standard_normal((_BLENDED, count, 1)) / np.sqrt(_BLENDED)

        def widened(
            u: Array, in_plate: bool, prior_centre: Array, prior_sd: Array, least: float = 0
        ) -> Array:
            factor = (
                _NARROWEST * ((self.widest_in_plates if in_plate else self.widest) / _NARROWEST) ** shares
            )
            mean, sd = u.mean(axis=1), np.maximum(u.std(axis=1), least) + 1e-300
            gaps = u - mean[:, None]
            noise = sum(weight * gaps[chain, pick] for weight, pick in zip(weights, picks, strict=True))
            noise = noise + np.maximum(_JITTER * sd, least)[chain] * rng.standard_normal((count, u.shape[2]))
            # The simulator was written for the prior, so go little beyond both the prior and the posterior.
            most = np.maximum(prior_sd / sd, _NARROWEST)[chain]
            low, high = (
                np.minimum(prior_centre - 4 * prior_sd, mean - 6 * sd),
                np.maximum(prior_centre + 4 * prior_sd, mean + 6 * sd),
            )
            return np.clip(mean[chain] + np.minimum(factor, most) * noise, low[chain], high[chain])

        pooled = {name: value.reshape(-1, *value.shape[2:]) for name, value in self.draws.items()}
        values: Arrays = {}
        for name, level in self.levels.items():
            values |= level.values(
                widened(
                    level.coordinates(pooled).reshape(chains, length, -1),
                    name != GLOBAL,
                    *self.levels.prior_spread[name],
                )
            )
        for name, prior in self.graph.priors.items():
            posterior_draw = self.draws[name][chain, picks[0]]
            if prior.integer:
                cells = flat_rows(self.draws[name], 2).astype(float)
                values[name] = (
                    np.rint(
                        widened(
                            cells,
                            bool(prior.plate),
                            *centre_and_spread(flat_rows(self.levels.prior_draws[name])),
                            0.4,
                        )
                    )
                    .astype(np.int64)
                    .reshape(posterior_draw.shape)
                )
            if prior.integer or prior.gapped or not prior.fixed_support:
                values[name] = self._possible(name, values, posterior_draw, rng)
        return values, self.datasets[chain]

    def _possible(self, name: str, values: Arrays, posterior_draw: Array, rng: Rng) -> Array:
        """Where a value is outside its prior's support, a draw from that prior takes its place."""
        prior, count = self.graph.priors[name], len(posterior_draw)
        if prior.plate and prior.plate.previous:  # A new draw would break the link to the later members.
            return (
                np.clip(values[name], *prior.fixed_support).astype(posterior_draw.dtype)
                if prior.fixed_support
                else posterior_draw
            )
        with np.errstate(all="ignore"):
            possible = np.isfinite(prior.given(values, count).log_density(values[name]))
        possible = possible.reshape(possible.shape + (1,) * (posterior_draw.ndim - possible.ndim))
        return (
            values[name]
            if possible.all()
            else np.where(possible, values[name], prior.draw(rng, values, count))
        )
