"""Each function returns a model with its table, which comes from the folder `data` or from its source."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

import lfgibbs_ray as lf
from benchmarks import sources
from examples import measles

Case = tuple[lf.Model, pd.DataFrame]
Values = dict[str, Any]
FIRST_LOG_WEIGHT = 3.71, 0.03  # These are the mean and sd among newly hatched chicks.


def read(data: Path | None, name: str) -> pd.DataFrame:
    return sources.table(f"process/{name}", data)


def _log_normal(median: float, log_sd: float) -> Any:
    return stats.lognorm(log_sd, scale=median)


def flu(data: Path | None, days: int = 14) -> Case:
    """`contact` scales the infections, and is there for a scenario."""

    def start() -> Values:
        return {"healthy": 762, "ill": 1}

    def step(rng: Any, healthy: Any, ill: Any, beta: Any, gamma: Any, contact: Any, dt: Any) -> Values:
        caught = rng.binomial(healthy, -np.expm1(-contact * beta * ill / 763 * dt))
        return {"healthy": healthy - caught, "ill": ill + caught - rng.binomial(ill, -np.expm1(-gamma * dt))}

    def observe(rng: Any, ill: Any, rho: Any, log_k: Any) -> Values:
        k = np.exp(log_k)
        return {"in_bed": rng.negative_binomial(k, k / (k + rho * ill + 0.1))}

    table = read(data, "flu").head(days).assign(contact=1.0)
    priors = {
        "beta": _log_normal(1.5, 1),
        "gamma": _log_normal(0.4, 1),
        "rho": stats.uniform(),
        "log_k": stats.norm(np.log(10), 1.5),
    }
    process = lf.Process(start, step, observe, table, ["in_bed"], time="day", origin=0, dt=0.25)
    return lf.Model(priors, process), table


def chicks(data: Path | None) -> Case:
    def start(rng: Any, size: int) -> Values:
        return {"x": rng.normal(*FIRST_LOG_WEIGHT, size)}

    def step(rng: Any, x: Any, limit: Any, k: Any, sigma: Any, dt: Any) -> Values:
        sd = sigma * np.sqrt(-np.expm1(-2 * k * dt) / (2 * k))
        return {"x": rng.normal(limit + (x - limit) * np.exp(-k * dt), sd)}

    def observe(rng: Any, x: Any, tau: Any) -> Values:
        return {"log_weight": rng.normal(x, tau)}

    table = read(data, "chicks")
    table["log_weight"] = np.log(table["weight"])
    medians = {"spread": 0.5, "k": 0.05, "sigma": 0.04, "tau": 0.03}
    priors = {name: _log_normal(median, 0.7) for name, median in medians.items()}
    priors |= {"mu": stats.norm(6.5, 1), "limit": lambda mu, spread: stats.norm(mu, spread)}
    process = lf.Process(start, step, observe, table, ["log_weight"], time="time", series="chick")
    return lf.Model(priors, process, [lf.Plate("chick", table["chick"].unique(), ["limit"])]), table


def learning(data: Path | None) -> Case:
    """`advantage` is what the next choice depends on: how much better the second of the pair seems."""

    def start() -> Values:
        return {"values": np.full((3, 2), 0.5), "advantage": 0.0}

    def step(
        values: Any, rate: Any, pair: Any, last_pair: Any, last_response: Any, last_feedback: Any
    ) -> Values:
        copies = np.arange(len(values))
        chosen = copies, last_pair, last_response
        values[chosen] += rate * (last_feedback - values[chosen])
        return {"values": values, "advantage": values[copies, pair, 1] - values[copies, pair, 0]}

    def observe(rng: Any, advantage: Any, b: Any) -> Values:
        return {"response": rng.binomial(1, special.expit(np.exp(b) * advantage))}

    table = read(data, "learning")
    priors = {
        "a_mean": stats.norm(-2, 1.5),
        "b_mean": stats.norm(1, 1),
        "a_sd": _log_normal(0.7, 0.5),
        "b_sd": _log_normal(0.7, 0.5),
        "a": lambda a_mean, a_sd: stats.norm(a_mean, a_sd),
        "b": lambda b_mean, b_sd: stats.norm(b_mean, b_sd),
    }
    previous = {f"last_{name}": name for name in ("pair", "response", "feedback")}
    process = lf.Process(start, step, observe, table, ["response"], series="subject", previous=previous)
    subjects = lf.Plate("subject", table["subject"].unique(), ["a", "b"])
    return lf.Model(priors, process, [subjects], derived={"rate": lambda a: special.expit(a)}), table


def contacts(data: Path | None) -> Case:
    def gamma(rng: Any, mean: Any, sd: Any) -> Any:
        return rng.gamma((mean / sd) ** 2, sd**2 / mean)

    def start(rng: Any, mu_X: Any, sigma_X: Any, mu_D: Any, sigma_D: Any) -> Values:
        return {"rate": gamma(rng, mu_X, sigma_X), "D": gamma(rng, mu_D, sigma_D), "C": 0.0}

    def step(rng: Any, rate: Any, mu_X: Any, sigma_X: Any, mu_R: Any) -> Values:
        months_left, total, changing = np.full(len(rate), 6.0), np.zeros(len(rate)), np.arange(len(rate))
        while len(changing):
            lasts = np.minimum(rng.exponential(1 / mu_R[changing]), months_left[changing])
            total[changing] += lasts * rate[changing]
            months_left[changing] -= lasts
            changing = changing[months_left[changing] > 0]
            rate[changing] = gamma(rng, mu_X[changing], sigma_X[changing])
        return {"rate": rate, "C": total}

    def observe(rng: Any, C: Any, D: Any, alpha: Any, period: Any) -> Values:
        size = np.maximum(D, 1e-8)
        return {"contacts": rng.poisson(rng.gamma(size, alpha ** (period - 1) * C / size))}

    table = read(data, "contacts")
    medians = {"mu_X": 2, "sigma_X": 2, "mu_D": 3, "sigma_D": 3, "mu_R": 0.05}
    priors = {name: _log_normal(median, 0.7) for name, median in medians.items()} | {
        "alpha": _log_normal(1, 0.2)
    }
    process = lf.Process(
        start, step, observe, table, ["contacts"], time="period", origin=0, series="individual"
    )
    return lf.Model(priors, process), table


def gompertz_table(series: int, steps: int = 100) -> pd.DataFrame:
    rng = np.random.default_rng(series)
    tau, x, y = 0.1 * np.exp(rng.normal(0, 0.3, series)), np.zeros(series), []
    for _ in range(steps):
        x = rng.normal(np.exp(-0.1) * x, 0.1)
        y.append(rng.normal(x, tau))
    unit, year = np.divmod(np.arange(series * steps), steps)
    return pd.DataFrame({"unit": unit, "year": year + 1, "y": np.transpose(y).ravel()})


def gompertz(data: Path | None, series: int, steps: int = 100) -> Case:
    def step(rng: Any, x: Any, log_r: Any, log_sigma: Any) -> Values:
        return {"x": rng.normal(np.exp(-np.exp(log_r)) * x, np.exp(log_sigma))}

    def observe(rng: Any, x: Any, log_tau: Any) -> Values:
        return {"y": rng.normal(x, np.exp(log_tau))}

    table = gompertz_table(series, steps)
    priors = dict[str, Any].fromkeys(("log_r", "log_sigma", "centre"), stats.norm(-2, 1))
    priors["log_tau"] = lambda centre: stats.norm(centre, 0.3)
    process = lf.Process(
        lambda: {"x": 0.0}, step, observe, table, ["y"], time="year", origin=0, series="unit"
    )
    return lf.Model(priors, process, [lf.Plate("unit", series, ["log_tau"])]), table


def measles_in(data: Path | None, towns: list[str] | None) -> Case:
    table = measles.weekly_table(read(data, "measles"), read(data, "measles_demography"), towns)
    return measles.model(table), table


MODELS: dict[str, Callable[[Path | None], Case]] = {
    "flu": flu,
    "flu-forecast": partial(flu, days=5),
    "chicks": chicks,
    "learning": learning,
    "contacts": contacts,
    "gompertz-50": partial(gompertz, series=50),
    "gompertz-1000": partial(gompertz, series=1000),
    "gompertz-long": partial(gompertz, series=50, steps=300),
    "london": partial(measles_in, towns=["London"]),
    "twenty-towns": partial(measles_in, towns=None),
}
