"""Twelve models of real tables, centred and with wide priors, as a user would write them.

Each function returns the model and its table. The row's function simulates its output, or with `exact`
returns the output's SciPy distribution. The two non-linear mixed models leave their curve in that function.
"""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import special, stats

import lfgibbs_ray as lf
from benchmarks import real_models
from benchmarks.aliases import Arrays
from benchmarks.mixing import tables

Case: TypeAlias = tuple[lf.Model, Arrays]


def _normal_rows(table: Arrays, output: str, exact: bool) -> lf.Rows:
    def row(rng: Any, mean: Any, sigma: Any) -> Any:
        return {output: stats.norm(mean, sigma) if exact else rng.normal(mean, sigma)}

    return lf.Rows(row, table, [output])


def _poisson_rows(table: Arrays, output: str, exact: bool) -> lf.Rows:
    def row(rng: Any, log_rate: Any) -> Any:
        return {output: stats.poisson(np.exp(log_rate)) if exact else rng.poisson(np.exp(log_rate))}

    return lf.Rows(row, table, [output])


def _logistic_rows(table: Arrays, output: str, exact: bool) -> lf.Rows:
    def row(rng: Any, log_odds: Any) -> Any:
        chance = special.expit(log_odds)
        return {output: stats.bernoulli(chance) if exact else rng.binomial(1, chance)}

    return lf.Rows(row, table, [output])


def _plate(table: Arrays, name: str, *members: str) -> lf.Plate:
    return lf.Plate(name, np.unique(table[name]), members)


def _linear(intercept: Any, beta: Any, x: Any) -> Any:
    return intercept + (beta * x).sum(axis=-1)


def grouseticks(data: Path | None, exact: bool) -> Case:
    """Negative binomial counts, with a penalised spline and two levels of random effects."""
    table = tables.grouseticks(data)

    def log_mean(
        beta: Any, spline: Any, location_effect: Any, brood_effect: Any, design: Any, basis: Any
    ) -> Any:
        return (beta * design).sum(axis=-1) + (spline * basis).sum(axis=-1) + location_effect + brood_effect

    def row(rng: Any, log_mean: Any, shape: Any) -> Any:
        chance = shape / (shape + np.exp(log_mean))
        return {"ticks": stats.nbinom(shape, chance) if exact else rng.negative_binomial(shape, chance)}

    priors = {
        "beta": stats.norm(np.zeros(6), 2),
        "shape": stats.lognorm(1, scale=2),
        **dict.fromkeys(["sd_spline", "sd_location", "sd_brood"], stats.halfnorm()),
        "spline": lambda sd_spline: stats.norm(np.zeros(8), sd_spline[..., None]),
        "location_effect": lambda sd_location: stats.norm(0, sd_location),
        "brood_effect": lambda sd_brood: stats.norm(0, sd_brood),
    }
    plates = [_plate(table, "location", "location_effect"), _plate(table, "brood", "brood_effect")]
    return lf.Model(priors, lf.Rows(row, table, ["ticks"]), plates, derived={"log_mean": log_mean}), table


def chicks(data: Path | None, exact: bool) -> Case:
    """Each chick's hidden log weight is an Ornstein-Uhlenbeck process, which tends to a limit of its own."""
    table = tables.chicks(data)
    gaps = table.pop("gap")

    def step(last: Any, limit: Any, k: Any, sigma: Any, gap: Any) -> Any:
        variance = -np.expm1(-2 * k * gap) / (2 * k)
        return stats.norm(limit + (last - limit) * np.exp(-k * gap), sigma * np.sqrt(variance))

    def row(rng: Any, state: Any, tau: Any) -> Any:
        return {"log_weight": stats.norm(state, tau) if exact else rng.normal(state, tau)}

    medians = {"spread": 0.5, "k": 0.05, "sigma": 0.04, "tau": 0.03}
    priors = {
        "mu": stats.norm(6.5, 1),
        **{name: stats.lognorm(0.7, scale=median) for name, median in medians.items()},
        "limit": lambda mu, spread: stats.norm(mu, spread),
        "state": step,
    }
    weighings = lf.Plate(
        "weighing",
        table["weighing"],
        ["state"],
        {"gap": gaps},
        within={"chick": table["chick"]},
        previous={"last": "state"},
        first={"state": stats.norm(3.71, 0.03)},
        order="given",
    )
    plates = [_plate(table, "chick", "limit"), weighings]
    return lf.Model(priors, lf.Rows(row, table, ["log_weight"]), plates), table


def sleepstudy(data: Path | None, exact: bool) -> Case:
    """Each subject has an intercept and a slope, which are correlated."""
    table = tables.sleepstudy(data)
    model = real_models.sleepstudy(pd.DataFrame(table))
    return replace(model, simulator=_normal_rows(table, "reaction", exact)), table


def horseshoe(data: Path | None, exact: bool) -> Case:
    """A linear regression on 50 predictors. Each coefficient has a half-Cauchy scale of its own."""
    table = tables.diabetes(data)
    priors = {
        "intercept": stats.norm(0, 2),
        "sigma": stats.halfnorm(scale=2),
        "tau": stats.halfcauchy(),
        "local": stats.halfcauchy(np.zeros(50)),
        "beta": lambda tau, local: stats.norm(0, tau[..., None] * local),
    }
    return lf.Model(priors, _normal_rows(table, "progress", exact), derived={"mean": _linear}), table


def gaussian_process(data: Path | None, exact: bool) -> Case:
    """Poisson counts, whose log rate is a Gaussian process with a squared exponential kernel."""
    table = tables.discoveries(data)
    distances = np.subtract.outer(table["period"], table["period"])

    def curve(amplitude: Any, length: Any) -> Any:
        correlation = np.exp(-0.5 * (distances / length) ** 2) + 1e-6 * np.eye(50)
        return stats.multivariate_normal(np.zeros(50), amplitude**2 * correlation)

    priors = {
        "level": stats.norm(0, 3),
        "amplitude": stats.halfnorm(),
        "length": stats.lognorm(1, scale=5),
        "curve": curve,
    }
    derived = {"log_rate": lambda level, curve, period: level + curve[:, 0, period]}
    return lf.Model(priors, _poisson_rows(table, "count", exact), derived=derived), table


def car(data: Path | None, exact: bool) -> Case:
    """A disease map, with a proper conditional autoregression for the counties' log relative risks."""
    table = tables.sids(data)
    neighbours = table.pop("neighbours")
    # As for NUTS, one eigendecomposition gives the inverse of (degrees − dependence × neighbours) each time.
    roots = np.sqrt(neighbours.sum(axis=1))
    eigenvalues, eigenvectors = np.linalg.eigh(neighbours / np.outer(roots, roots))
    basis = eigenvectors / roots[:, None]

    def spatial(scale: Any, dependence: Any) -> Any:
        covariance = basis * (scale**2 / (1 - dependence * eigenvalues)) @ basis.T
        return stats.multivariate_normal(np.zeros(len(neighbours)), covariance)

    def log_rate(intercept: Any, slope: Any, spatial: Any, county: Any, expected: Any, nonwhite: Any) -> Any:
        return np.log(expected) + intercept + slope * nonwhite + spatial[:, 0, county]

    priors = {
        "intercept": stats.norm(0, 2),
        "slope": stats.norm(0, 1),
        "scale": stats.halfnorm(),
        "dependence": stats.uniform(),
        "spatial": spatial,
    }
    return lf.Model(priors, _poisson_rows(table, "deaths", exact), derived={"log_rate": log_rate}), table


def item_response(data: Path | None, exact: bool) -> Case:
    """The two-parameter logistic model, with hierarchical priors for the items."""
    table = tables.aggression(data)
    priors = {
        "mu_difficulty": stats.norm(0, 3),
        "sd_difficulty": stats.halfnorm(scale=2),
        "mu_discrimination": stats.norm(0, 1),
        "sd_discrimination": stats.halfnorm(),
        "ability": stats.norm(0, 1),
        "difficulty": lambda mu_difficulty, sd_difficulty: stats.norm(mu_difficulty, sd_difficulty),
        "discrimination": lambda mu_discrimination, sd_discrimination: stats.lognorm(
            sd_discrimination, scale=np.exp(mu_discrimination)
        ),
    }
    plates = [_plate(table, "person", "ability"), _plate(table, "item", "difficulty", "discrimination")]
    derived = {
        "log_odds": lambda ability, difficulty, discrimination: discrimination * (ability - difficulty)
    }
    return lf.Model(priors, _logistic_rows(table, "agreed", exact), plates, derived=derived), table


def schools(data: Path | None, exact: bool) -> Case:
    """The eight schools, with their effects as a vector outside any plate."""
    table = tables.schools(data)

    def row(rng: Any, mean: Any, error: Any) -> Any:
        return {"estimate": stats.norm(mean, error) if exact else rng.normal(mean, error)}

    priors = {
        "mu": stats.norm(0, 5),
        "tau": stats.halfnorm(scale=5),
        "theta": lambda mu, tau: stats.norm(mu[..., None] + np.zeros(8), tau[..., None]),
    }
    derived = {"mean": lambda theta, school: theta[:, 0, school]}
    return lf.Model(priors, lf.Rows(row, table, ["estimate"]), derived=derived), table


def ridge(data: Path | None, exact: bool) -> Case:
    """A logistic regression on 30 collinear predictors, whose coefficients share an unknown scale."""
    table = tables.tumours(data)
    priors = {
        "intercept": stats.norm(0, 2.5),
        "scale": stats.halfnorm(scale=2),
        "beta": lambda scale: stats.norm(np.zeros(30), scale[..., None]),
    }
    return lf.Model(priors, _logistic_rows(table, "benign", exact), derived={"log_odds": _linear}), table


def student(data: Path | None, exact: bool) -> Case:
    """Growth lines with Student's t errors of unknown degrees of freedom. The slopes hardly vary."""
    table = tables.orthodont(data)

    def mean(level: Any, slope: Any, girl_level: Any, girl_slope: Any, years: Any, girl: Any) -> Any:
        return level + girl_level * girl + (slope + girl_slope * girl) * years

    def row(rng: Any, mean: Any, sigma: Any, nu: Any) -> Any:
        return {"distance": stats.t(nu, mean, sigma) if exact else mean + sigma * rng.standard_t(nu)}

    priors = {
        "mu_level": stats.norm(25, 10),
        "mu_slope": stats.norm(0, 2),
        "girl_level": stats.norm(0, 5),
        "girl_slope": stats.norm(0, 1),
        "sd_level": stats.halfnorm(scale=5),
        "sd_slope": stats.halfnorm(),
        "sigma": stats.halfnorm(scale=5),
        "nu": stats.gamma(2, scale=10),
        "level": lambda mu_level, sd_level: stats.norm(mu_level, sd_level),
        "slope": lambda mu_slope, sd_slope: stats.norm(mu_slope, sd_slope),
    }
    plates = [_plate(table, "child", "level", "slope")]
    return lf.Model(priors, lf.Rows(row, table, ["distance"]), plates, derived={"mean": mean}), table


def theophylline(data: Path | None, exact: bool) -> Case:
    """One compartment with first-order absorption. Each subject has a rate, a clearance and a volume."""
    table = tables.theophylline(data)

    def row(rng: Any, log_ka: Any, log_cl: Any, log_v: Any, sigma: Any, dose: Any, hours: Any) -> Any:
        ka, ke = np.exp(log_ka), np.exp(log_cl - log_v)
        mean = dose / np.exp(log_v) * ka / (ka - ke) * (np.exp(-ke * hours) - np.exp(-ka * hours))
        return {"concentration": stats.norm(mean, sigma) if exact else rng.normal(mean, sigma)}

    priors = {
        "mu_ka": stats.norm(0, 1),
        "mu_cl": stats.norm(-3, 1),
        "mu_v": stats.norm(-1, 1),
        **dict.fromkeys(["sd_ka", "sd_cl", "sd_v"], stats.halfnorm()),
        "sigma": stats.halfnorm(scale=2),
        "log_ka": lambda mu_ka, sd_ka: stats.norm(mu_ka, sd_ka),
        "log_cl": lambda mu_cl, sd_cl: stats.norm(mu_cl, sd_cl),
        "log_v": lambda mu_v, sd_v: stats.norm(mu_v, sd_v),
    }
    plates = [_plate(table, "subject", "log_ka", "log_cl", "log_v")]
    return lf.Model(priors, lf.Rows(row, table, ["concentration"]), plates), table


def orange(data: Path | None, exact: bool) -> Case:
    """Logistic growth. Each tree has a final girth, and an age at which it reaches half of that."""
    table = tables.orange(data)

    def row(rng: Any, final: Any, midpoint: Any, duration: Any, sigma: Any, age: Any) -> Any:
        mean = final * special.expit((age - midpoint) / duration)
        return {"girth": stats.norm(mean, sigma) if exact else rng.normal(mean, sigma)}

    priors = {
        "mu_final": stats.norm(200, 100),
        "sd_final": stats.halfnorm(scale=50),
        "mu_midpoint": stats.norm(700, 300),
        "sd_midpoint": stats.halfnorm(scale=100),
        "duration": stats.lognorm(1, scale=300),
        "sigma": stats.halfnorm(scale=20),
        "final": lambda mu_final, sd_final: stats.norm(mu_final, sd_final),
        "midpoint": lambda mu_midpoint, sd_midpoint: stats.norm(mu_midpoint, sd_midpoint),
    }
    plates = [_plate(table, "tree", "final", "midpoint")]
    return lf.Model(priors, lf.Rows(row, table, ["girth"]), plates), table


MODELS: dict[str, Callable[[Path | None, bool], Case]] = {
    model.__name__: model
    for model in (
        grouseticks,
        chicks,
        sleepstudy,
        horseshoe,
        gaussian_process,
        car,
        item_response,
        schools,
        ridge,
        student,
        theophylline,
        orange,
    )
}
# These test the learned density and not the chains, so the benchmark runs them only from their simulators.
UNDERIVED = ("theophylline", "orange")
