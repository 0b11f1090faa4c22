"""The paper's hierarchical model, its exact posterior, and scores against it.

x ~ N(μ_u, 1/τ_x), μ_u ~ N(μ, 1/τ_μ), μ ~ N(0, 1), and both precisions are Gamma(1, 1).
"""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

import lfgibbs_ray as lf
from benchmarks.aliases import Array, Arrays, Json, Rng

GROUP_SIZE, SCORED = 10, ("tau_x", "mu_u")


def simulate(rng: Rng, mu_u: Array, tau_x: Array) -> Arrays:
    x = rng.standard_normal((GROUP_SIZE, *mu_u.shape))
    return {
        "mean": mu_u + x.mean(axis=0) / np.sqrt(tau_x)[:, None],
        "precision": tau_x[:, None] / x.var(axis=0, ddof=1),
    }


def hierarchical_model(groups: int = 10) -> lf.Model:
    priors = {
        "mu": stats.norm(0, 1),
        "tau_mu": stats.gamma(1),
        "tau_x": stats.gamma(1),
        "mu_u": lambda mu, tau_mu: stats.norm(mu, tau_mu**-0.5),
    }
    return lf.Model(priors, simulate, [lf.Plate("group", groups, ["mu_u", "mean", "precision"])])


def draw_data(seed: int, replicate: int, groups: int = 10) -> tuple[Arrays, Array]:
    """A data set of scripts/replicates.py, and its true group means. μ = 0 and τ_μ = τ_x = 1."""
    rng = np.random.default_rng([seed, replicate])
    mu_u = rng.standard_normal((1, groups))
    return {name: value[0] for name, value in simulate(rng, mu_u, np.ones(1)).items()}, mu_u[0]


def exact_moments(mean: Array, precision: Array) -> dict[str, tuple[Array, Array]]:
    """Posterior means and sds, by quadrature over the log precisions. Given those, all is Gaussian."""
    groups, centre = len(mean), mean.mean()
    within, between = ((GROUP_SIZE - 1) / precision).sum(), np.square(mean - centre).sum()
    degrees = groups * (GROUP_SIZE - 1)
    tau_mu = np.exp(np.linspace(-15, 5, 4000))[:, None]
    tau_x = (degrees + 2) / (within + 2) * np.exp(np.linspace(-12, 12, 100) * np.sqrt(2 / degrees))
    variance = 1 / tau_mu + 1 / (GROUP_SIZE * tau_x)  # of a group's sample mean, given μ
    log_density = (
        stats.norm.logpdf(centre, 0, np.sqrt(1 + variance / groups))
        - ((groups - 1) * np.log(variance) + between / variance) / 2
        + (degrees * np.log(tau_x) - within * tau_x) / 2
        + (np.log(tau_mu * tau_x) - tau_mu - tau_x)
    )
    weights = special.softmax(log_density).ravel()
    mu, mu_variance = groups * centre / (groups + variance), variance / (groups + variance)
    pull = 1 / (tau_mu * variance)  # μ_u's mean is (1 - pull) μ + pull × its sample mean
    terms = np.reshape(np.broadcast_arrays((1 - pull) * mu, pull, tau_x), (3, -1))
    means, covariance = terms @ weights, np.cov(terms, aweights=weights, bias=True)
    rest = weights @ (pull / (GROUP_SIZE * tau_x) + (1 - pull) ** 2 * mu_variance).ravel()
    spread = covariance[0, 0] + 2 * covariance[0, 1] * mean + covariance[1, 1] * mean**2
    outer = np.reshape(np.broadcast_arrays(mu, tau_mu), (2, -1))
    centres = outer @ weights
    sds = np.sqrt(np.square(outer - centres[:, None]) @ weights + [weights @ mu_variance.ravel(), 0])
    return {
        "mu": (centres[:1], sds[:1]),
        "tau_mu": (centres[1:], sds[1:]),
        "tau_x": (means[2:], np.sqrt(covariance[2, 2:])),
        "mu_u": (means[0] + means[1] * mean, np.sqrt(rest + spread)),
    }


@dataclass(frozen=True)
class Targets:
    """The data sets, and for each scored parameter its truth and exact moments as (data sets, scalars)."""

    observed: list[Arrays]
    truth: Arrays
    mean: Arrays
    sd: Arrays


def make_targets(count: int, groups: int, seed: int) -> Targets:
    observed, levels = zip(*(draw_data(seed, index, groups) for index in range(count)), strict=True)
    exact = [exact_moments(**data) for data in observed]
    mean, sd = (
        {name: np.array([dataset[name][part] for dataset in exact]) for name in exact[0]} for part in (0, 1)
    )
    truth = {name: np.full((count, 1), value) for name, value in {"mu": 0, "tau_mu": 1, "tau_x": 1}.items()}
    return Targets(list(observed), truth | {"mu_u": np.array(levels)}, mean, sd)


def score(name: str, estimate: Arrays, targets: Targets) -> Json:
    """The measures of docs/studies.md, each with a standard error from its (linearised) terms."""
    truth, mean, sd = targets.truth[name], targets.mean[name], targets.sd[name]
    ours, exact = (np.square(value - truth).mean(axis=1) for value in (estimate["mean"], mean))
    covered = ((estimate["low"] <= truth) & (truth <= estimate["high"])).mean(axis=1)
    squared, ratios = (
        np.square((estimate["mean"] - mean) / sd).mean(axis=1),
        (estimate["sd"] / sd).mean(axis=1),
    )
    relative, error = ours.mean() / exact.mean(), np.sqrt(squared.mean())
    measures = {
        "relative_mse": (relative, (ours - relative * exact) / exact.mean()),
        "coverage": (covered.mean(), covered),
        "error": (error, squared / (2 * error)),
        "sd_ratio": (ratios.mean(), ratios),
    }
    return {key: value for key, (value, _) in measures.items()} | {
        f"{key}_se": stats.sem(terms) if len(terms) > 1 else None for key, (_, terms) in measures.items()
    }


def score_run(run: lf.Run, targets: Targets) -> Json:
    summary, info, scores = run.summary(), run.info, {}
    names = summary.index.get_level_values("parameter").str.partition("[").get_level_values(0)
    for name in targets.truth:
        rows = summary[names == name]
        estimate = {column: rows[column].to_numpy().reshape(len(targets.observed), -1) for column in rows}
        scores[name] = score(name, estimate, targets)
    return scores | {"seconds": info["seconds"], "acceptance": info["acceptance"], "warnings": run.warnings}
