"""The posterior of the outbreak of flu, by importance sampling with a particle filter for each draw.

A filter's estimate of the likelihood is unbiased, so the weighted draws and their paths are exact in the
limit of many draws, however few the particles (Tran and others, *Importance sampling squared*).
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

import lfgibbs_ray as lf
from benchmarks.aliases import Array, Arrays, Rng

_BOYS, _DAYS, _STEPS_A_DAY = 763, 14, 4
_PARTICLES, _BATCH = 100, 500
_BATCHES = 4, 2, 2, 32  # Each round fits the next one's proposal, and only the last is kept.
_RESAMPLED = 200_000


def _one_day(healthy: Array, ill: Array, beta: Array, gamma: Array, rng: Rng) -> tuple[Array, Array]:
    for _ in range(_STEPS_A_DAY):
        caught = rng.binomial(healthy, -np.expm1(-beta * ill / _BOYS / _STEPS_A_DAY))
        healthy, ill = healthy - caught, ill + caught - rng.binomial(ill, -np.expm1(-gamma / _STEPS_A_DAY))
    return healthy, ill


def _size_and_chance(ill: Array, values: Arrays) -> tuple[Array, Array]:
    """Return the parameters of the negative binomial count of boys in bed."""
    size = np.exp(values["log_k"])
    return size, size / (size + values["rho"] * ill + 0.1)


def _filter(in_bed: Array, values: Arrays, rng: Rng) -> tuple[Array, Array]:
    """Return each draw's log likelihood, and one path as (draws, days, 2). `values` are (draws, 1)."""
    draws = np.arange(len(values["beta"]))[:, None]
    healthy, ill = (np.full((len(draws), _PARTICLES), count) for count in (_BOYS - 1, 1))
    total, paths = np.zeros(len(draws)), np.zeros((*ill.shape, len(in_bed), 2), np.int16)
    for day, count in enumerate(in_bed):
        paths[:, :, day] = np.stack(_one_day(healthy, ill, values["beta"], values["gamma"], rng), axis=-1)
        size, chance = _size_and_chance(paths[:, :, day, 1], values)
        log_weights = size * np.log(chance) + count * np.log1p(-chance)
        log_weights += special.gammaln(count + size) - special.gammaln(size)
        total += special.logsumexp(log_weights, axis=1)
        copies = rng.multinomial(_PARTICLES, special.softmax(log_weights, axis=1))
        paths = np.repeat(paths.reshape(-1, *paths.shape[2:]), copies.ravel(), axis=0).reshape(paths.shape)
        healthy, ill = paths[:, :, day, 0], paths[:, :, day, 1]
    return total, paths[draws[:, 0], rng.integers(_PARTICLES, size=len(draws))]


def _draws(priors: Mapping[str, Any], in_bed: Array, rng: Rng) -> tuple[Arrays, Array]:
    """Return equally weighted parameters and paths. Proposals are of the priors' normal scores."""
    mean, covariance = np.zeros(len(priors)), np.eye(len(priors))
    for batches in _BATCHES:
        proposal = stats.multivariate_t(mean, covariance, df=6)
        # Beyond 7 sds the prior has no weight to speak of, and its quantiles overflow.
        scores = proposal.rvs(batches * _BATCH, random_state=rng)
        shares = special.ndtr(np.clip(scores, -7, 7))
        values = {name: prior.ppf(shares[:, at]) for at, (name, prior) in enumerate(priors.items())}
        filtered = [
            _filter(in_bed, {name: x[batch, None] for name, x in values.items()}, rng)
            for batch in np.arange(len(scores)).reshape(batches, -1)
        ]
        log_likelihood, paths = map(np.concatenate, zip(*filtered, strict=True))
        log_weights = log_likelihood + stats.norm.logpdf(scores).sum(axis=1) - proposal.logpdf(scores)
        # Flatter weights widen the next proposal, which a few lucky draws could otherwise shrink.
        flattened = special.softmax(0.7 * log_weights)
        mean, covariance = flattened @ scores, np.cov(scores.T, aweights=flattened)
    picks = rng.choice(len(scores), _RESAMPLED, p=special.softmax(log_weights))
    return {name: x[picks] for name, x in values.items()}, paths[picks]


def posterior(model: lf.Model, table: pd.DataFrame) -> pd.DataFrame:
    """Return the mean and sd of each parameter and hidden state.

    The row `infected` counts the boys infected by day 14, if contacts are cut by 60 % after day 4.
    """
    rng = np.random.default_rng(0)
    values, paths = _draws(model.priors, table["in_bed"].to_numpy(), rng)
    for at, state in enumerate(("healthy", "ill")):
        values |= {f"{state}[{day}]": paths[:, day - 1, at] for day in table["day"]}
    healthy, ill = values["healthy[4]"], values["ill[4]"]
    for _ in range(4, _DAYS):
        healthy, ill = _one_day(healthy, ill, 0.4 * values["beta"], values["gamma"], rng)
    return (
        pd.DataFrame(values | {"infected": _BOYS - healthy})
        .agg(["mean", "std"])
        .T.rename(columns={"std": "sd"})
    )


def forecast(model: lf.Model, table: pd.DataFrame) -> pd.DataFrame:
    """Return quantiles of the boys in bed, on each day after the table's last."""
    rng, quantiles = np.random.default_rng(0), {}
    values, paths = _draws(model.priors, table["in_bed"].to_numpy(), rng)
    healthy, ill = paths[:, -1].T
    for day in range(len(table) + 1, _DAYS + 1):
        healthy, ill = _one_day(healthy, ill, values["beta"], values["gamma"], rng)
        quantiles[day] = np.quantile(rng.negative_binomial(*_size_and_chance(ill, values)), [0.05, 0.5, 0.95])
    return pd.DataFrame(quantiles, ["q05", "median", "q95"]).T
