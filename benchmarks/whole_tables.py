"""The real tables again, each simulated as a whole, with no `lf.Rows`. This is the harder way to learn them.

Each function takes its table, and returns a model and what was observed. Priors come from `real_models`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

import lfgibbs_ray as lf
from benchmarks import real_models
from benchmarks.aliases import Array, Arrays, Rng

Case = tuple[lf.Model, dict[str, Any]]
FIRST_GARCH_VARIANCE = 0.5**2


def _linear(intercept: Array, slopes: list[Array], covariates: list[Array]) -> Array:
    """Return (simulations, rows)."""
    return sum(map(np.outer, slopes, covariates), intercept[:, None])


def kidiq(table: pd.DataFrame) -> Case:
    def scores(
        rng: Rng, intercept: Array, b_hs: Array, b_iq: Array, sigma: Array, mom_hs: Array, mom_iq: Array
    ) -> Arrays:
        return {"kid_score": rng.normal(_linear(intercept, [b_hs, b_iq], [mom_hs, mom_iq]), sigma[:, None])}

    children = lf.Plate("child", len(table), ["kid_score"], dict(table[["mom_hs", "mom_iq"]].items()))
    return lf.Model(real_models.kidiq(table).priors, scores, [children]), {"kid_score": table["kid_score"]}


def wells(table: pd.DataFrame) -> Case:
    def switches(
        rng: Rng,
        intercept: Array,
        b_dist: Array,
        b_arsenic: Array,
        b_educ: Array,
        dist: Array,
        arsenic: Array,
        educ: Array,
    ) -> Arrays:
        log_odds = _linear(intercept, [b_dist, b_arsenic, b_educ], [dist, arsenic, educ])
        return {"switched": rng.binomial(1, special.expit(log_odds))}

    scaled = table[["dist", "arsenic", "educ"]] / [100, 1, 4]
    households = lf.Plate("household", len(table), ["switched"], dict(scaled.items()))
    return lf.Model(real_models.wells(table).priors, switches, [households]), {"switched": table["switched"]}


def ark(table: pd.DataFrame) -> Case:
    given, observed = np.split(table["y"].to_numpy(), [5])

    def series(
        rng: Rng,
        alpha: Array,
        beta1: Array,
        beta2: Array,
        beta3: Array,
        beta4: Array,
        beta5: Array,
        sigma: Array,
    ) -> Arrays:
        y = list(given)
        for _ in observed:
            echo = beta5 * y[-5] + beta4 * y[-4] + beta3 * y[-3] + beta2 * y[-2] + beta1 * y[-1]
            y.append(rng.normal(alpha + echo, sigma))
        return {"y": np.column_stack(y[5:])}

    return lf.Model(real_models.ark(table).priors, series), {"y": observed}


def garch(table: pd.DataFrame) -> Case:
    """The prior of `alpha1` and `beta1` is uniform where their sum is under 1."""
    length = len(table)

    def series(rng: Rng, mu: Array, alpha0: Array, alpha1: Array, beta1: Array) -> Arrays:
        shocks, variance = rng.standard_normal((length, len(mu))), np.asarray(FIRST_GARCH_VARIANCE)
        for shock in shocks:
            shock *= np.sqrt(variance)
            variance = alpha0 + alpha1 * np.square(shock) + beta1 * variance
        return {"y": (mu + shocks).T}

    priors: dict[str, Any] = {"mu": stats.norm(0, 10), "alpha0": stats.halfnorm(scale=5)}
    priors |= {"alpha1": stats.beta(1, 2), "beta1": lambda alpha1: stats.uniform(0, 1 - alpha1)}
    return lf.Model(priors, series), {"y": table["y"]}


def mixture(table: pd.DataFrame) -> Case:
    length = len(table)

    def values(rng: Rng, mu1: Array, mu2: Array, sigma1: Array, sigma2: Array, weight: Array) -> Arrays:
        in_first = (rng.random((len(weight), length)) < weight[:, None]).T
        return {"y": rng.normal(np.where(in_first, mu1, mu2).T, np.where(in_first, sigma1, sigma2).T)}

    return lf.Model(real_models.mixture(table).priors, values), {"y": table["y"]}


def lynx_hare(table: pd.DataFrame) -> Case:
    years = len(table)

    def pelts(
        rng: Rng,
        alpha: Array,
        beta: Array,
        gamma: Array,
        delta: Array,
        hare0: Array,
        lynx0: Array,
        sigma_hare: Array,
        sigma_lynx: Array,
    ) -> Arrays:
        rates, first = np.column_stack([alpha, beta, gamma, delta]), np.column_stack([hare0, lynx0])
        logs = real_models.log_populations(rates, first, years)
        noise = {"hare": sigma_hare, "lynx": sigma_lynx}
        return {name: rng.lognormal(logs[..., at], noise[name][:, None]) for at, name in enumerate(noise)}

    return lf.Model(real_models.lynx_hare(table).priors, pelts), dict(table[["hare", "lynx"]].items())


def sleepstudy(table: pd.DataFrame) -> Case:
    """The bivariate prior of a subject's line is split into the intercept's, and the slope's given that."""

    def reactions(rng: Rng, intercept: Array, slope: Array, sigma: Array, days: Array) -> Arrays:
        lines = np.atleast_3d(intercept) + np.atleast_3d(slope) * days
        return {"reaction": rng.normal(lines, sigma.reshape(-1, 1, 1))}

    by_subject = table.pivot(index="subject", columns="days", values="reaction")
    priors = {name: prior for name, prior in real_models.sleepstudy(table).priors.items() if name != "line"}
    priors["intercept"] = lambda mu_intercept, sd_intercept: stats.norm(mu_intercept, sd_intercept)
    priors["slope"] = lambda intercept, mu_intercept, mu_slope, sd_intercept, sd_slope, rho: stats.norm(
        *real_models.slope_given_intercept(intercept, mu_intercept, mu_slope, sd_intercept, sd_slope, rho)
    )
    days = np.ones(by_subject.shape) * by_subject.columns.to_numpy()
    subjects = lf.Plate("subject", by_subject.index, ["intercept", "slope", "reaction"], {"days": days})
    return lf.Model(priors, reactions, [subjects]), {"reaction": by_subject}


def penicillin(table: pd.DataFrame) -> Case:
    """The data can lie in only one plate, so the samples' effects are a vector outside it."""

    def diameters(rng: Rng, mu: Array, sigma: Array, plate_effect: Array, sample_effect: Array) -> Arrays:
        means = np.atleast_3d(mu[:, None] + plate_effect) + sample_effect[:, None]
        return {"diameter": rng.normal(means, sigma.reshape(-1, 1, 1))}

    by_plate = table.pivot(index="plate", columns="sample", values="diameter")
    priors, zeros = dict(real_models.penicillin(table).priors), np.zeros(by_plate.shape[1])
    priors["sample_effect"] = lambda sd_sample: stats.norm(zeros, sd_sample[:, None])
    plates = lf.Plate("plate", by_plate.index, ["plate_effect", "diameter"])
    return lf.Model(priors, diameters, [plates]), {"diameter": by_plate}


def cbpp(table: pd.DataFrame) -> Case:
    """A herd that was not seen in some period has no animals in it, so that all herds have four counts."""

    def cases(rng: Rng, level: Array, period2: Array, period3: Array, period4: Array, size: Array) -> Arrays:
        second, third, fourth = (effect.reshape(-1, 1, 1) for effect in (period2, period3, period4))
        log_odds = real_models.cbpp_log_odds(np.atleast_3d(level), second, third, fourth, np.arange(1, 5))
        return {"incidence": rng.binomial(size, special.expit(log_odds))}

    by_herd = table.set_index(["herd", "period"]).unstack(fill_value=0)
    herds = lf.Plate("herd", by_herd.index, ["level", "incidence"], {"size": by_herd["size"].to_numpy()})
    return lf.Model(real_models.cbpp(table).priors, cases, [herds]), {"incidence": by_herd["incidence"]}


# A name's first part is that of its table.
FORMS: dict[str, Callable[[pd.DataFrame], Case]] = {
    **{form.__name__: form for form in (kidiq, wells, ark, garch, mixture, lynx_hare, sleepstudy)},
    "penicillin__vector": penicillin,
    "cbpp__padded": cbpp,
}
