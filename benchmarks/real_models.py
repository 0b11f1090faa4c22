"""Public data sets as `lf.Rows` models, with the priors that a user would write. Each takes its table."""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import pandas as pd
from scipy import special, stats

import lfgibbs_ray as lf


def _normal(output: str) -> Callable[..., Any]:
    return lambda rng, mean, sigma: {output: rng.normal(mean, sigma)}


def _kidiq_mean(intercept: Any, b_hs: Any, b_iq: Any, mom_hs: Any, mom_iq: Any) -> Any:
    return intercept + b_hs * mom_hs + b_iq * mom_iq


def kidiq(table: pd.DataFrame, derive: bool = True) -> lf.Model:
    def raw(rng: Any, intercept: Any, b_hs: Any, b_iq: Any, sigma: Any, mom_hs: Any, mom_iq: Any) -> Any:
        return {"kid_score": rng.normal(_kidiq_mean(intercept, b_hs, b_iq, mom_hs, mom_iq), sigma)}

    priors = {
        "intercept": stats.norm(0, 50),
        "b_hs": stats.norm(0, 20),
        "b_iq": stats.norm(0, 1),
        "sigma": stats.halfnorm(scale=30),
    }
    rows = lf.Rows(_normal("kid_score") if derive else raw, table, ["kid_score"])
    return lf.Model(priors, rows, derived={"mean": _kidiq_mean} if derive else {})


def wells_log_odds(
    intercept: Any, b_dist: Any, b_arsenic: Any, b_educ: Any, dist: Any, arsenic: Any, educ: Any
) -> Any:
    return intercept + b_dist * dist / 100 + b_arsenic * arsenic + b_educ * educ / 4


def wells(table: pd.DataFrame, derive: bool = True) -> lf.Model:
    def switch(rng: Any, log_odds: Any) -> Any:
        return {"switched": rng.binomial(1, special.expit(log_odds))}

    def raw(
        rng: Any, intercept: Any, b_dist: Any, b_arsenic: Any, b_educ: Any, dist: Any, arsenic: Any, educ: Any
    ) -> Any:
        return switch(rng, wells_log_odds(intercept, b_dist, b_arsenic, b_educ, dist, arsenic, educ))

    priors = {"intercept": stats.norm(0, 2.5)} | dict.fromkeys(
        ["b_dist", "b_arsenic", "b_educ"], stats.norm(0, 1)
    )
    rows = lf.Rows(switch if derive else raw, table, ["switched"])
    return lf.Model(priors, rows, derived={"log_odds": wells_log_odds} if derive else {})


def mixture(table: pd.DataFrame) -> lf.Model:
    def draw(rng: Any, mu1: Any, mu2: Any, sigma1: Any, sigma2: Any, weight: Any) -> Any:
        first = rng.random(len(weight)) < weight
        return {"y": rng.normal(np.where(first, mu1, mu2), np.where(first, sigma1, sigma2))}

    priors = {
        "mu1": stats.norm(0, 2),
        "mu2": lambda mu1: stats.truncnorm(mu1 / 2, np.inf, 0, 2),
        "sigma1": stats.halfnorm(scale=2),
        "sigma2": stats.halfnorm(scale=2),
        "weight": stats.beta(5, 5),
    }
    return lf.Model(priors, lf.Rows(draw, table, ["y"]))


def slope_given_intercept(
    intercept: Any, mu_intercept: Any, mu_slope: Any, sd_intercept: Any, sd_slope: Any, rho: Any
) -> tuple[Any, Any]:
    """Return the mean and sd of a subject's slope in `sleepstudy`'s prior."""
    return mu_slope + rho * sd_slope * (intercept - mu_intercept) / sd_intercept, sd_slope * np.sqrt(
        1 - rho**2
    )


def sleepstudy(table: pd.DataFrame) -> lf.Model:
    def line(mu_intercept: Any, mu_slope: Any, sd_intercept: Any, sd_slope: Any, rho: Any) -> Any:
        shared = rho * sd_intercept * sd_slope
        return stats.multivariate_normal(
            [mu_intercept, mu_slope], [[sd_intercept**2, shared], [shared, sd_slope**2]]
        )

    priors = {
        "mu_intercept": stats.norm(300, 100),
        "mu_slope": stats.norm(0, 20),
        "sd_intercept": stats.halfnorm(scale=50),
        "sd_slope": stats.halfnorm(scale=10),
        "rho": stats.uniform(-1, 2),
        "sigma": stats.halfnorm(scale=50),
        "line": line,
    }
    derived: dict[str, Any] = {
        "intercept": lambda line: line[..., 0],
        "slope": lambda line: line[..., 1],
        "mean": lambda intercept, slope, days: intercept + slope * days,
    }
    plate = lf.Plate("subject", table["subject"].unique(), ["line"])
    return lf.Model(priors, lf.Rows(_normal("reaction"), table, ["reaction"]), [plate], derived=derived)


def penicillin(table: pd.DataFrame, derive: bool = True) -> lf.Model:
    def mean(mu: Any, plate_effect: Any, sample_effect: Any) -> Any:
        return mu + plate_effect + sample_effect

    def raw(rng: Any, mu: Any, plate_effect: Any, sample_effect: Any, sigma: Any) -> Any:
        return {"diameter": rng.normal(mean(mu, plate_effect, sample_effect), sigma)}

    priors = {
        "mu": stats.norm(20, 10),
        **dict.fromkeys(["sd_plate", "sd_sample", "sigma"], stats.halfnorm(scale=3)),
        "plate_effect": lambda sd_plate: stats.norm(0, sd_plate),
        "sample_effect": lambda sd_sample: stats.norm(0, sd_sample),
    }
    plates = [lf.Plate(name, table[name].unique(), [f"{name}_effect"]) for name in ("plate", "sample")]
    rows = lf.Rows(_normal("diameter") if derive else raw, table, ["diameter"])
    return lf.Model(priors, rows, plates, derived={"mean": mean} if derive else {})


def cbpp_log_odds(level: Any, period2: Any, period3: Any, period4: Any, period: Any) -> Any:
    return level + period2 * (period == 2) + period3 * (period == 3) + period4 * (period == 4)


def cbpp(table: pd.DataFrame) -> lf.Model:
    def cases(rng: Any, log_odds: Any, size: Any) -> Any:
        return {"incidence": rng.binomial(size, special.expit(log_odds))}

    priors = {
        "mu": stats.norm(0, 2.5),
        **{f"period{k}": stats.norm(0, 1.5) for k in (2, 3, 4)},
        "sd_herd": stats.halfnorm(scale=1),
        "level": lambda mu, sd_herd: stats.norm(mu, sd_herd),
    }
    plate = lf.Plate("herd", table["herd"].unique(), ["level"])
    return lf.Model(
        priors, lf.Rows(cases, table, ["incidence"]), [plate], derived={"log_odds": cbpp_log_odds}
    )


@numba.njit
def log_populations(rates: Any, start: Any, years: int) -> Any:
    """By Runge-Kutta steps of a twentieth of a year."""
    path, step = np.empty((len(rates), years, 2)), 0.05
    for row in range(len(rates)):
        (alpha, beta, gamma, delta), (hare, lynx) = rates[row], np.log(start[row])
        for year in range(years):
            path[row, year] = hare, lynx
            for _ in range(20):
                dh = dl = total_h = total_l = 0.0
                for ahead, weight in ((0.0, 1.0), (0.5, 2.0), (0.5, 2.0), (1.0, 1.0)):
                    dh, dl = (
                        alpha - beta * math.exp(lynx + ahead * step * dl),
                        delta * math.exp(hare + ahead * step * dh) - gamma,
                    )
                    total_h, total_l = total_h + weight * dh, total_l + weight * dl
                hare, lynx = hare + step / 6 * total_h, lynx + step / 6 * total_l
    return path


def lynx_hare(table: pd.DataFrame) -> lf.Model:
    def logs(alpha: Any, beta: Any, gamma: Any, delta: Any, hare0: Any, lynx0: Any, year: Any) -> Any:
        path = log_populations(
            np.hstack([alpha, beta, gamma, delta]), np.hstack([hare0, lynx0]), np.ptp(year) + 1
        )
        return path[:, year - year.min()]

    def pelts(rng: Any, logs: Any, sigma_hare: Any, sigma_lynx: Any) -> Any:
        return {"hare": rng.lognormal(logs[:, 0], sigma_hare), "lynx": rng.lognormal(logs[:, 1], sigma_lynx)}

    rate, contact = stats.truncnorm(-2, np.inf, 1, 0.5), stats.truncnorm(-1, np.inf, 0.05, 0.05)
    start, noise = stats.lognorm(1, scale=10), stats.lognorm(1, scale=np.exp(-1))
    priors = {"alpha": rate, "beta": contact, "gamma": rate, "delta": contact, "hare0": start, "lynx0": start}
    priors |= {"sigma_hare": noise, "sigma_lynx": noise}
    return lf.Model(priors, lf.Rows(pelts, table, ["hare", "lynx"]), derived={"logs": logs})


def ark(table: pd.DataFrame) -> lf.Model:
    def mean(
        alpha: Any,
        beta1: Any,
        beta2: Any,
        beta3: Any,
        beta4: Any,
        beta5: Any,
        y1: Any,
        y2: Any,
        y3: Any,
        y4: Any,
        y5: Any,
    ) -> Any:
        return alpha + beta1 * y1 + beta2 * y2 + beta3 * y3 + beta4 * y4 + beta5 * y5

    def step(
        rng: Any,
        alpha: Any,
        beta1: Any,
        beta2: Any,
        beta3: Any,
        beta4: Any,
        beta5: Any,
        sigma: Any,
        y1: Any,
        y2: Any,
        y3: Any,
        y4: Any,
        y5: Any,
    ) -> Any:
        return {"y": rng.normal(mean(alpha, beta1, beta2, beta3, beta4, beta5, y1, y2, y3, y4, y5), sigma)}

    priors = {
        "alpha": stats.norm(0, 1),
        **{f"beta{k}": stats.norm(0, 0.5) for k in range(1, 6)},
        "sigma": stats.halfnorm(),
    }
    previous = {"y1": "y"} | {f"y{k}": f"y{k - 1}" for k in range(2, 6)}
    return lf.Model(priors, lf.Rows(step, table, ["y"], previous=previous))


def insteval(table: pd.DataFrame) -> lf.Model:
    def rate(rng: Any, centre: Any, cuts: Any) -> Any:
        return {"rating": 1 + (rng.normal(centre)[:, None] > cuts).sum(axis=1)}

    priors = {
        "sd_student": stats.halfnorm(),
        "sd_lecturer": stats.halfnorm(),
        "b": stats.norm(0, 1),
        "first_cut": stats.norm(-1, 1),
        "gaps": stats.halfnorm(np.zeros(3)),
        "student_effect": lambda sd_student: stats.norm(0, sd_student),
        "lecturer_effect": lambda sd_lecturer: stats.norm(0, sd_lecturer),
    }
    derived: dict[str, Any] = {
        "centre": lambda student_effect, lecturer_effect, b, service: (
            student_effect + lecturer_effect + b * service
        ),
        "cuts": lambda first_cut, gaps: np.concatenate([first_cut[..., None], gaps], axis=-1).cumsum(axis=-1),
    }
    plates = [lf.Plate(name, np.unique(table[name]), [f"{name}_effect"]) for name in ("student", "lecturer")]
    return lf.Model(priors, lf.Rows(rate, table, ["rating"]), plates, derived=derived)
