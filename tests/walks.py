"""A panel of random walks with drift, whose exact posterior is a mixture of Gaussians."""

import numpy as np
import pandas as pd
from scipy import special, stats

import lfgibbs_ray as lf

NOISE = {"y": 0.5, "z": 0.8}
LOG_SIGMAS = np.linspace(-2, 2, 81)


def start():
    return {"x": 0.0}


def step(rng, x, drift, log_sigma, push, dt):
    return {"x": rng.normal(x + (drift + push) * dt, np.exp(log_sigma) * np.sqrt(dt))}


def observe(rng, x):
    return {"y": rng.normal(x, NOISE["y"]), "z": stats.norm(x, NOISE["z"])}


def walk_table(lengths=(9, 6, 3), seed=0):
    """The rows are shuffled and unevenly spaced. Some lack one output, and some lack both."""
    rng, parts = np.random.default_rng(seed), []
    for name, length in zip("abcdefghijkl", lengths, strict=False):
        gaps, push = rng.choice([0.25, 1, 3], length), rng.choice([0.0, 1.0], length)
        x = np.cumsum(rng.normal((rng.normal(0, 0.5) + push) * gaps, 0.8 * np.sqrt(gaps)))
        seen = {n: np.where(rng.random(length) < 0.7, rng.normal(x, sd), np.nan) for n, sd in NOISE.items()}
        parts.append(pd.DataFrame({"site": name, "day": gaps.cumsum(), "push": push, **seen}))
    return pd.concat(parts, ignore_index=True).sample(frac=1, random_state=seed)


def walk_model(table, step=step, **options):
    options = {"time": "day", "origin": 0, "series": "site"} | options
    process = lf.Process(start, step, observe, table, ["y", "z"], **options)
    sites = lf.Plate("site", sorted(set(table["site"])), ["drift"])
    return lf.Model({"log_sigma": stats.norm(0, 0.5), "drift": stats.norm(0, 0.5)}, process, [sites])


def given_sigma(rows, log_sigma, drift=None):
    """Return one site's log likelihood, and the means and variances of its drift and then its states."""
    days, (mean_drift, variance) = rows["day"].to_numpy(), (0, 0.25) if drift is None else (drift, 0)
    loadings = np.r_[1, days]
    mean = mean_drift * loadings + np.r_[0, np.cumsum(rows["push"] * np.diff(days, prepend=0))]
    covariance = variance * np.outer(loadings, loadings)
    covariance[1:, 1:] += np.exp(2 * log_sigma) * np.minimum.outer(days, days)
    values = rows[list(NOISE)].to_numpy()
    at, output = np.nonzero(~np.isnan(values))
    spread = covariance[np.ix_(at + 1, at + 1)] + np.diag(np.square(list(NOISE.values()))[output])
    gain, y = np.linalg.solve(spread, covariance[at + 1]).T, values[at, output]
    variances = np.diag(covariance - gain @ covariance[at + 1])
    return (
        stats.multivariate_normal(mean[at + 1], spread).logpdf(y),
        mean + gain @ (y - mean[at + 1]),
        variances,
    )


def exact_posterior(table):
    """Return the mean and sd of each parameter, and of each row's state under the row's label."""
    sites = [(site, rows.sort_values("day")) for site, rows in table.groupby("site")]
    fits = [[given_sigma(rows, log_sigma) for _, rows in sites] for log_sigma in LOG_SIGMAS]
    weights = special.softmax(
        [sum(fit[0] for fit in each) for each in fits] + stats.norm(0, 0.5).logpdf(LOG_SIGMAS)
    )
    means = np.column_stack([LOG_SIGMAS, [np.concatenate([fit[1] for fit in each]) for each in fits]])
    variances = np.column_stack([0 * LOG_SIGMAS, [np.concatenate([fit[2] for fit in each]) for each in fits]])
    names = ["log_sigma", *(name for site, rows in sites for name in (f"drift[{site}]", *rows.index))]
    mean = weights @ means
    return pd.DataFrame({"mean": mean, "sd": np.sqrt(weights @ (variances + np.square(means - mean)))}, names)
