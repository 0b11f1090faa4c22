"""The exact posteriors of two panels of series. Each function takes what `processes.models` returns."""

from collections.abc import Callable

import numba
import numpy as np
import pandas as pd

import lfgibbs_ray as lf
from benchmarks.aliases import Array
from benchmarks.exact.metropolis import normal, sample, summary
from benchmarks.processes.models import FIRST_LOG_WEIGHT


def _filter_chicks(
    weights: pd.DataFrame, mu: Array, spread: Array, k: Array, sigma: Array, tau: Array
) -> tuple[Array, Array, Array]:
    """Return each chick's log likelihood with its limit integrated out, and that limit's mean and variance.

    This is a Kalman filter whose state is the log weight `x` and the limit.
    """
    x, x_variance = FIRST_LOG_WEIGHT[0], FIRST_LOG_WEIGHT[1] ** 2
    limit, limit_variance, covariance, total = mu, spread**2, np.zeros(1), np.zeros(1)
    for gap, seen in zip(np.diff(weights.index, prepend=0), weights.to_numpy(), strict=True):
        kept, gained = np.exp(-k * gap), -np.expm1(-k * gap)
        x = kept * x + gained * limit
        x_variance = kept**2 * x_variance + 2 * kept * gained * covariance + gained**2 * limit_variance
        x_variance += sigma**2 * (1 - kept**2) / (2 * k)
        covariance = kept * covariance + gained * limit_variance
        # A missing weighing has no precision, and so changes nothing.
        weighed, variance = ~np.isnan(seen), x_variance + tau**2
        surprise, precision = np.nan_to_num(seen) - x, weighed / variance
        total = total - (weighed * np.log(variance) + precision * surprise**2) / 2
        x, limit = x + x_variance * precision * surprise, limit + covariance * precision * surprise
        limit_variance = limit_variance - covariance**2 * precision
        x_variance, covariance = (each * (1 - x_variance * precision) for each in (x_variance, covariance))
    return total, limit, limit_variance


def chicks(model: lf.Model, table: pd.DataFrame) -> pd.DataFrame:
    """The limits are drawn afterwards, since they would tie `k` down and slow the chains."""
    weights = table.pivot(index="time", columns="chick", values="log_weight")

    def series(mu: Array, spread: Array, k: Array, sigma: Array, tau: Array) -> Array:
        return _filter_chicks(weights, mu, spread, k, sigma, tau)[0]

    start = {name: prior.median() for name, prior in model.priors.items() if not callable(prior)}
    draws, rng = (
        sample(model.priors, [series], start, chains=64, warmup=500, sweeps=800),
        np.random.default_rng(1),
    )
    limits = []
    for sweep in zip(*draws.values(), strict=True):
        _, mean, variance = _filter_chicks(weights, **dict(zip(draws, sweep, strict=True)))
        limits.append(rng.normal(mean, np.sqrt(variance)))
    return summary(draws | {"limit": np.array(limits)}, limit=list(weights.columns))


@numba.njit
def _replay_choices(a: Array, b: Array, trials: Array) -> Array:
    """Return the log likelihoods as (chains, subjects). A trial is (subject, pair, response, feedback)."""
    totals = np.zeros(a.shape)
    for chain in range(len(a)):
        rate, sharpness = 1 / (1 + np.exp(-a[chain])), np.exp(b[chain])
        values = np.full((a.shape[1], 3, 2), 0.5)
        for trial in range(len(trials)):
            subject, pair, response, feedback = trials[trial]
            chosen, other = values[subject, pair, response], values[subject, pair, 1 - response]
            totals[chain, subject] -= np.log1p(np.exp(sharpness[subject] * (other - chosen)))
            values[subject, pair, response] += rate[subject] * (feedback - chosen)
    return totals


def learning(model: lf.Model, table: pd.DataFrame) -> pd.DataFrame:
    subject, subjects = pd.factorize(table["subject"])
    trials = np.column_stack([subject, table[["pair", "response", "feedback"]]])
    terms: list[Callable[..., Array]] = [
        lambda a, b: _replay_choices(a, b, trials),
        lambda a, a_mean, a_sd: normal(a, a_mean, a_sd),
        lambda b, b_mean, b_sd: normal(b, b_mean, b_sd),
    ]
    shared = {name: prior.median() for name, prior in model.priors.items() if not callable(prior)}
    # Members that started out equal would pull their sd to 0.
    scatter = np.linspace(-1, 1, len(subjects))
    members = {name: shared[f"{name}_mean"] + scatter for name in ("a", "b")}
    draws = sample(model.priors, terms, shared, members, chains=64, sweeps=1200)
    return summary(draws, a=list(subjects), b=list(subjects))
