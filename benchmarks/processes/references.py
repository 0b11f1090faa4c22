"""The Gompertz panel's and the contacts' posteriors, and the measles' likelihood, without the package."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from examples import measles

_LOG_TAUS = np.linspace(-4.2, -0.8, 86)


def _moments(weights: Any, values: Any) -> tuple[Any, Any]:
    mean = weights @ values
    return mean, np.sqrt(weights @ np.square(values) - np.square(mean))


def _kalman(y: Any, log_r: float, log_sigma: float) -> Any:
    """Return the log likelihood of each series, at each of the `_LOG_TAUS`."""
    kept, variance = np.exp(-np.exp(log_r)), np.zeros(len(_LOG_TAUS))
    mean, total = np.zeros((2, len(y), len(_LOG_TAUS)))
    for column in y.T:
        mean, variance = kept * mean, kept**2 * variance + np.exp(2 * log_sigma)
        spread, surprise = variance + np.exp(2 * _LOG_TAUS), column[:, None] - mean
        total -= (np.log(spread) + np.square(surprise) / spread) / 2
        mean, variance = mean + variance / spread * surprise, variance * (1 - variance / spread)
    return total


def gompertz_posterior(table: pd.DataFrame) -> pd.DataFrame:
    """Integrate by quadrature. The grids reach about six sds to each side of the truth."""
    y = table["y"].to_numpy().reshape(table["unit"].nunique(), -1)
    reach = np.linspace(-6, 6, 21) / np.sqrt(len(y))
    log_rs, log_sigmas, centres = (np.log(0.1) + sd * reach for sd in (0.65, 0.17, 0.37))
    tau_prior, points, heights, taus = stats.norm(centres, 0.3).pdf(_LOG_TAUS[:, None]), [], [], []
    for log_r in log_rs:
        for log_sigma in log_sigmas:
            log_likelihood = _kalman(y, log_r, log_sigma)
            likelihood = np.exp(log_likelihood - (most := log_likelihood.max(axis=1, keepdims=True)))
            evidence = likelihood @ tau_prior
            points += [(log_r, log_sigma, centre) for centre in centres]
            heights.append((np.log(evidence) + most).sum(axis=0))
            taus.append([(likelihood * _LOG_TAUS**power @ tau_prior / evidence).T for power in (1, 2)])
    weights = special.softmax(np.ravel(heights) + stats.norm(-2, 1).logpdf(points).sum(axis=1))
    first, second = (weights @ np.concatenate(moments) for moments in zip(*taus, strict=True))
    means, sds = _moments(weights, np.array(points))
    names = ["log_r", "log_sigma", "centre", *(f"log_tau[{unit}]" for unit in range(len(y)))]
    return pd.DataFrame({"mean": np.r_[means, first], "sd": np.r_[sds, np.sqrt(second - first**2)]}, names)


def _gamma_log_density(mean: Any, sd: Any, count: Any, total: Any, log_total: Any) -> Any:
    """Return the log density of `count` values, from their sum and the sum of their logs."""
    shape, rate = np.square(mean / sd), mean / np.square(sd)
    return count * (shape * np.log(rate) - special.gammaln(shape)) + (shape - 1) * log_total - rate * total


class _Men:
    """These simulated men are reweighted to give the contacts' likelihood at any parameters near the mode."""

    WIDE = np.array([2.2, 3.8, 4.0, 5.2, 0.045])  # They are drawn with longer tails than the posterior has.

    def __init__(self, count: int, rng: np.random.Generator) -> None:
        mu_X, sigma_X, mu_D, sigma_D, mu_R = self.WIDE
        self.D = rng.gamma((mu_D / sigma_D) ** 2, sigma_D**2 / mu_D, count) + 1e-300
        changes = np.cumsum(rng.exponential(1 / mu_R, (count, 14)), axis=1)
        begins = np.column_stack([np.zeros(count), changes[:, :-1]])
        rates, used = rng.gamma((mu_X / sigma_X) ** 2, sigma_X**2 / mu_X, begins.shape) + 1e-300, begins < 24
        self.C = np.array(
            [
                (rates * np.clip(np.minimum(changes, end) - np.maximum(begins, end - 6), 0, None)).sum(axis=1)
                for end in (6, 12, 18, 24)
            ]
        )
        self.rates = used.sum(axis=1), (rates * used).sum(axis=1), (np.log(rates) * used).sum(axis=1)

    def log_density(self, parameters: Any) -> Any:
        mu_X, sigma_X, mu_D, sigma_D, mu_R = parameters.T[..., None]
        of_changes = (self.rates[0] - 1) * np.log(mu_R) - 24 * mu_R
        return (
            _gamma_log_density(mu_X, sigma_X, *self.rates)
            + _gamma_log_density(mu_D, sigma_D, 1, self.D, np.log(self.D))
            + of_changes
        )

    def likelihoods(self, patterns: Any, alpha: float) -> Any:
        C, (counts, at) = self.C * alpha ** np.arange(4)[:, None], np.unique(patterns, return_inverse=True)
        choices = (
            special.gammaln(counts[:, None] + self.D)
            - special.gammaln(self.D)
            - special.gammaln(counts[:, None] + 1)
        )
        log = patterns @ np.log(C / (C + self.D)) + (self.D * np.log(self.D / (C + self.D))).sum(axis=0)
        return np.exp(log + sum(choices[column] for column in at.reshape(patterns.shape).T)).astype(
            np.float32
        )


def contacts_posterior(table: pd.DataFrame, seed: int = 0, men: int = 500_000) -> pd.DataFrame:
    """Weight draws from a Student's t, at a grid of `alpha`, by their mean likelihood over simulated men."""
    rng, medians = np.random.default_rng(seed), np.log([2, 2, 3, 3, 0.05, 1])
    patterns, repeats = np.unique(
        table.pivot(index="individual", columns="period", values="contacts"), axis=0, return_counts=True
    )
    mean = np.log([1.75, 2.67, 3.81, 4.42, 0.04, 0.9])
    covariance = np.diag(np.square([0.06, 0.06, 0.2, 0.3, 0.12, 0.02]))
    for draws, share in ((150, 0.1), (150, 0.1), (400, 1.0)):
        log_alphas = mean[5] + np.sqrt(covariance[5, 5]) * np.linspace(-4, 4, 7)
        proposal = stats.multivariate_t(mean[:5], 1.3 * covariance[:5, :5], df=10)
        points, totals = proposal.rvs(draws * 4, random_state=rng), np.zeros((7, len(patterns), draws * 4))
        for _ in range(int(share * men) // 25_000):
            some = _Men(25_000, rng)
            weights = np.exp(
                np.maximum(some.log_density(np.exp(points)) - some.log_density(some.WIDE), -30)
            ).astype(np.float32)
            totals += [
                np.maximum(some.likelihoods(patterns, np.exp(x)), 1e-22) @ weights.T for x in log_alphas
            ]
        joint = np.array([[*point, x] for x in log_alphas for point in points])
        log_prior = stats.norm(medians, [0.7] * 5 + [0.2]).logpdf(joint).sum(axis=1)
        weights = special.softmax((repeats @ np.log(totals) - proposal.logpdf(points)).ravel() + log_prior)
        mean, covariance = weights @ joint, np.cov(joint.T, aweights=weights)
    means, sds = _moments(weights, np.exp(joint))
    return pd.DataFrame({"mean": means, "sd": sds}, ["mu_X", "sigma_X", "mu_D", "sigma_D", "mu_R", "alpha"])


def measles_log_likelihood(weeks: pd.DataFrame, values: dict[str, float], particles: int, seed: int) -> float:
    """Run a plain particle filter through one town, with the published density of a report."""
    rng, total, ones = np.random.default_rng(seed), 0.0, np.ones(particles)
    of_steps = {
        name: x
        for name, x in values.items()
        if name not in ("log_S_0", "log_E_0", "log_I_0", "logit_rho", "log_psi")
    }
    state = measles.start(
        weeks["pop"].iloc[0] * ones, values["log_S_0"], values["log_E_0"], values["log_I_0"]
    )
    for week in weeks.to_dict("records"):
        columns, state["C"] = {name: week[name] for name in ("pop", "births", "typical_pop")}, 0
        for day in range(7, 0, -1):
            state = measles.step(
                rng,
                **state,
                **columns,
                time=week["time"] - day * measles.DAY,
                dt=measles.DAY * ones,
                **of_steps,
            )
        if not np.isnan(y := week["cases"]):
            mean, sd = measles.report_mean_and_sd(state["C"], values["logit_rho"], values["log_psi"])
            below = special.ndtr((y - 0.5 - mean) / (sd + 1e-18)) if y else 0
            weights = special.ndtr((y + 0.5 - mean) / (sd + 1e-18)) - below + 1e-18
            total += np.log(weights.mean())
            picks = np.searchsorted(
                np.cumsum(weights) / weights.sum(), (np.arange(particles) + rng.random()) / particles
            )
            state = {name: x[np.minimum(picks, particles - 1)] for name, x in state.items()}
    return float(total)
