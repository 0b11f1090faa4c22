"""Each function takes a real table, and returns its exact posterior.

The priors are those of the benchmarked model. A prior with parents is written out here, as one of the terms.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import special, stats

from benchmarks import real_models, whole_tables
from benchmarks.aliases import Array
from benchmarks.exact.metropolis import normal, sample, summary
from benchmarks.one_subject import trial_log_densities
from examples import decisions


def _columns(table: pd.DataFrame, *names: str) -> list[Array]:
    return [table[name].to_numpy() for name in names]


def _members(column: pd.Series) -> tuple[list[object], Array, Array]:
    """Return the labels, each row's member, and the matrix that adds up each member's rows."""
    index, labels = pd.factorize(column, sort=True)
    return list(labels), index, np.eye(len(labels))[index]


def _binomial(successes: Array, trials: Array | int, log_odds: Array) -> Array:
    return successes * log_odds - trials * np.logaddexp(0, log_odds)


def kidiq(table: pd.DataFrame) -> pd.DataFrame:
    score, school, iq = _columns(table, "kid_score", "mom_hs", "mom_iq")

    def rows(intercept: Array, b_hs: Array, b_iq: Array, sigma: Array) -> Array:
        return normal(score, intercept + b_hs * school + b_iq * iq, sigma)

    start = {"intercept": score.mean(), "b_hs": 0, "b_iq": 0, "sigma": score.std()}
    return summary(sample(real_models.kidiq(table).priors, [rows], start))


def wells(table: pd.DataFrame) -> pd.DataFrame:
    switched, *covariates = _columns(table, "switched", "dist", "arsenic", "educ")

    def rows(intercept: Array, b_dist: Array, b_arsenic: Array, b_educ: Array) -> Array:
        log_odds = real_models.wells_log_odds(intercept, b_dist, b_arsenic, b_educ, *covariates)
        return _binomial(switched, 1, log_odds)

    priors = real_models.wells(table).priors
    return summary(sample(priors, [rows], dict.fromkeys(priors, 0), chains=64))


def ark(table: pd.DataFrame) -> pd.DataFrame:
    """The first five values are taken as given."""
    y = table["y"].to_numpy()
    lagged = np.array([y[5 - lag : -lag] for lag in range(1, 6)])

    def rows(
        alpha: Array, beta1: Array, beta2: Array, beta3: Array, beta4: Array, beta5: Array, sigma: Array
    ) -> Array:
        return normal(y[5:], alpha + np.hstack([beta1, beta2, beta3, beta4, beta5]) @ lagged, sigma)

    priors = real_models.ark(table).priors
    return summary(sample(priors, [rows], dict.fromkeys(priors, 0) | {"sigma": y.std()}, warmup=600))


def garch(table: pd.DataFrame) -> pd.DataFrame:
    y = table["y"].to_numpy()

    def series(mu: Array, alpha0: Array, alpha1: Array, beta1: Array) -> Array:
        variances = [np.full(mu.shape, whole_tables.FIRST_GARCH_VARIANCE)]
        for last in y[:-1]:
            variances.append(alpha0 + alpha1 * np.square(last - mu) + beta1 * variances[-1])
        return normal(y, mu, np.sqrt(np.hstack(variances)))

    terms: list[Callable[..., Array]] = [
        series,
        lambda beta1, alpha1: stats.uniform.logpdf(beta1, 0, 1 - alpha1),
    ]
    start = {"mu": y.mean(), "alpha0": y.var() / 3, "alpha1": 1 / 3, "beta1": 1 / 3}
    return summary(sample(whole_tables.garch(table)[0].priors, terms, start, chains=256))


def mixture(table: pd.DataFrame) -> pd.DataFrame:
    y = table["y"].to_numpy()

    def rows(mu1: Array, mu2: Array, sigma1: Array, sigma2: Array, weight: Array) -> Array:
        return np.logaddexp(
            np.log(weight) + normal(y, mu1, sigma1), np.log1p(-weight) + normal(y, mu2, sigma2)
        )

    def second_mean(mu1: Array, mu2: Array) -> Array:
        return np.where(mu2 > mu1, normal(mu2, 0, 2) - special.log_ndtr(-mu1 / 2), -np.inf)

    low, high = np.quantile(y, [0.25, 0.75])
    start = {"mu1": low, "mu2": high, "sigma1": 1, "sigma2": 1, "weight": 0.5}
    return summary(sample(real_models.mixture(table).priors, [rows, second_mean], start, chains=64))


def lynx_hare(table: pd.DataFrame) -> pd.DataFrame:
    """The posterior has minor modes with other periods, so the chains start at a cycle of ten years."""
    pelts = table[["hare", "lynx"]].to_numpy()

    def rows(
        alpha: Array,
        beta: Array,
        gamma: Array,
        delta: Array,
        hare0: Array,
        lynx0: Array,
        sigma_hare: Array,
        sigma_lynx: Array,
    ) -> Array:
        rates, first = np.hstack([alpha, beta, gamma, delta]), np.hstack([hare0, lynx0])
        path = real_models.log_populations(rates, first, len(pelts))
        return normal(np.log(pelts), path, np.stack([sigma_hare, sigma_lynx], axis=-1)).sum(axis=-1)

    rate, (mean_hare, mean_lynx) = 2 * np.pi / 10, pelts.mean(axis=0)
    start = {"alpha": rate, "beta": rate / mean_lynx, "gamma": rate, "delta": rate / mean_hare}
    start |= {"hare0": pelts[0, 0], "lynx0": pelts[0, 1], "sigma_hare": 0.5, "sigma_lynx": 0.5}
    return summary(sample(real_models.lynx_hare(table).priors, [rows], start, warmup=600, sweeps=600))


def sleepstudy(table: pd.DataFrame) -> pd.DataFrame:
    reaction, days = _columns(table, "reaction", "days")
    subjects, subject, totals = _members(table["subject"])

    def rows(intercept: Array, slope: Array, sigma: Array) -> Array:
        return normal(reaction, intercept[:, subject] + slope[:, subject] * days, sigma) @ totals

    def lines(
        intercept: Array,
        slope: Array,
        mu_intercept: Array,
        mu_slope: Array,
        sd_intercept: Array,
        sd_slope: Array,
        rho: Array,
    ) -> Array:
        given = real_models.slope_given_intercept(
            intercept, mu_intercept, mu_slope, sd_intercept, sd_slope, rho
        )
        return normal(intercept, mu_intercept, sd_intercept) + normal(slope, *given)

    slopes, intercepts = np.transpose([np.polyfit(days[own], reaction[own], 1) for own in totals.T > 0])
    shared = {"mu_intercept": intercepts.mean(), "mu_slope": slopes.mean(), "rho": 0}
    shared |= {"sd_intercept": intercepts.std(), "sd_slope": slopes.std(), "sigma": reaction.std()}
    members = {"intercept": intercepts, "slope": slopes}
    draws = sample(real_models.sleepstudy(table).priors, [rows, lines], shared, members, sweeps=1500)
    return summary(draws, intercept=subjects, slope=subjects)


def penicillin(table: pd.DataFrame) -> pd.DataFrame:
    """The six samples' effects move with the shared parameters, since they trade off against `mu`."""
    diameter = table["diameter"].to_numpy()
    (plates, plate, totals), (samples, of_row, _) = _members(table["plate"]), _members(table["sample"])

    def rows(mu: Array, plate_effect: Array, sample_effect: Array, sigma: Array) -> Array:
        return normal(diameter, mu + plate_effect[:, plate] + sample_effect[:, of_row], sigma) @ totals

    terms: list[Callable[..., Array]] = [
        rows,
        lambda plate_effect, sd_plate: normal(plate_effect, 0, sd_plate),
        lambda sample_effect, sd_sample: normal(sample_effect, 0, sd_sample),
    ]
    by_plate, by_sample = (
        np.bincount(index, diameter) / np.bincount(index) - diameter.mean() for index in (plate, of_row)
    )
    shared = {"mu": diameter.mean(), "sd_plate": 1, "sd_sample": 1, "sigma": 1, "sample_effect": by_sample}
    priors = real_models.penicillin(table).priors
    draws = sample(priors, terms, shared, {"plate_effect": by_plate}, warmup=600, sweeps=2000)
    return summary(draws, plate_effect=plates, sample_effect=samples)


def cbpp(table: pd.DataFrame) -> pd.DataFrame:
    cases, size, period = _columns(table, "incidence", "size", "period")
    herds, herd, totals = _members(table["herd"])

    def rows(level: Array, period2: Array, period3: Array, period4: Array) -> Array:
        log_odds = real_models.cbpp_log_odds(level[:, herd], period2, period3, period4, period)
        return _binomial(cases, size, log_odds) @ totals

    terms: list[Callable[..., Array]] = [rows, lambda level, mu, sd_herd: normal(level, mu, sd_herd)]
    levels = special.logit((cases @ totals + 0.5) / (size @ totals + 1))
    shared = {"mu": levels.mean(), "period2": 0, "period3": 0, "period4": 0, "sd_herd": 1}
    draws = sample(real_models.cbpp(table).priors, terms, shared, {"level": levels}, sweeps=1500)
    return summary(draws, level=herds)


def cavanagh(table: pd.DataFrame) -> pd.DataFrame:
    response, rt = _columns(table, "response", "rt")
    (subjects, subject, totals), (stimuli, stimulus, _) = _members(table["subj_idx"]), _members(table["stim"])
    of_lapse = decisions.LAPSES * stats.uniform.pdf(rt, 0, 5) / 2

    def trials(drift: Array, log_boundary: Array, log_delay: Array) -> Array:
        boundary, delay = np.exp(log_boundary)[:, subject], np.exp(log_delay)[:, subject]
        of_walk = np.exp(trial_log_densities(drift[:, subject, stimulus], boundary, 0.5, delay, response, rt))
        return np.log((1 - decisions.LAPSES) * of_walk + of_lapse) @ totals

    terms: list[Callable[..., Array]] = [
        trials,
        lambda drift, drift_mean, drift_sd: normal(drift, drift_mean[:, None], drift_sd[:, None]).sum(-1),
        lambda log_boundary, log_boundary_mean, log_boundary_sd: normal(
            log_boundary, log_boundary_mean, log_boundary_sd
        ),
        lambda log_delay, log_delay_mean, log_delay_sd: normal(log_delay, log_delay_mean, log_delay_sd),
    ]
    priors = decisions.model(table).priors
    shared = {name: prior.median() for name, prior in priors.items() if not callable(prior)}
    # With no drift, a walk takes a quarter of the squared boundary on average.
    times = table.groupby("subj_idx")["rt"]
    delays = 0.7 * times.quantile(0.05).to_numpy()
    members = {
        "drift": np.zeros((len(subjects), len(stimuli))),
        "log_boundary": np.log(4 * (times.mean().to_numpy() - delays)) / 2,
        "log_delay": np.log(delays),
    }
    draws = sample(priors, terms, shared, members, chains=48, sweeps=800)
    return summary(draws, **dict.fromkeys(members, subjects))


POSTERIORS = {
    posterior.__name__: posterior
    for posterior in (kidiq, wells, ark, garch, mixture, lynx_hare, sleepstudy, penicillin, cbpp, cavanagh)
}
