"""Everyday models whose likelihood is known, written as a newcomer would: most return their raw data."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats

import lfgibbs_ray as lf
from benchmarks.aliases import Array, Arrays, Rng


@dataclass(frozen=True)
class Case:
    """`log_likelihood(y, **parameters)` is (chains, ...), with a plate's axis next where there is one."""

    model: lf.Model
    log_likelihood: Callable[..., Array]


def elementwise(priors: dict[str, Any], data: Callable[..., Any], *plates: lf.Plate) -> Case:
    """From `data`, which takes the parameters that the simulator takes and returns y's distribution."""

    def simulate(rng: Rng, **parameters: Array) -> Arrays:
        return {"y": data(**parameters).rvs(random_state=rng)}

    simulate.__signature__ = _with_rng(data)  # type: ignore[attr-defined]

    def log_likelihood(y: Array, **parameters: Array) -> Array:
        law = data(**parameters)
        return law.logpmf(y) if hasattr(law.dist, "pmf") else law.logpdf(y)

    return Case(lf.Model(priors, simulate, plates), log_likelihood)


def _with_rng(function: Callable[..., Any]) -> Any:
    signature = inspect.signature(function)
    rng = inspect.Parameter("rng", inspect.Parameter.POSITIONAL_ONLY)
    return signature.replace(parameters=[rng, *signature.parameters.values()])


def repeated(value: Array, count: int) -> Array:
    return np.repeat(value[..., None], count, axis=-1)


def _sample() -> Case:
    priors = {"centre": stats.norm(0, 3), "scale": stats.lognorm(0.7)}
    return elementwise(priors, lambda centre, scale: stats.norm(repeated(centre, 30), scale[:, None]))


def _skewed_sample() -> Case:
    priors = {"shape": stats.uniform(0.5, 6), "scale": stats.lognorm(0.7)}
    return elementwise(priors, lambda shape, scale: stats.gamma(repeated(shape, 40), scale=scale[:, None]))


def _heavy_tailed_sample() -> Case:
    priors = {"centre": stats.norm(0, 3), "scale": stats.lognorm(0.7)}
    return elementwise(priors, lambda centre, scale: stats.t(2, repeated(centre, 25), scale[:, None]))


def _regression() -> Case:
    design = np.column_stack([np.ones(40), np.random.default_rng(0).normal(size=(40, 2))])
    priors = {"slopes": stats.norm(np.zeros(3), 2), "scale": stats.lognorm(0.7)}
    return elementwise(priors, lambda slopes, scale: stats.norm(slopes @ design.T, scale[:, None]))


def _growth_curve() -> Case:
    times = np.linspace(0, 12, 30)

    def data(rate: Array, capacity: Array, noise: Array) -> Any:
        size = capacity[:, None] / (1 + (capacity[:, None] - 1) * np.exp(-rate[:, None] * times))
        return stats.lognorm(noise[:, None], scale=size)

    priors = {
        "rate": stats.lognorm(0.4, scale=0.8),
        "capacity": stats.lognorm(0.5, scale=50),
        "noise": stats.lognorm(0.5, scale=0.15),
    }
    return elementwise(priors, data)


def _autoregression() -> Case:
    def simulate(rng: Rng, memory: Array, scale: Array) -> Arrays:
        y = rng.standard_normal((60, len(scale))) * scale
        for t in range(1, len(y)):
            y[t] += memory * y[t - 1]
        return {"y": y.T}

    def log_likelihood(y: Array, memory: Array, scale: Array) -> Array:
        return stats.norm.logpdf(y, memory[:, None] * np.r_[0, y[:-1]], scale[:, None])

    priors = {"memory": stats.uniform(-0.9, 1.8), "scale": stats.lognorm(0.7)}
    return Case(lf.Model(priors, simulate), log_likelihood)


def _levels(**others: Any) -> dict[str, Any]:
    return {
        "centre": stats.norm(0, 1),
        "spread": stats.lognorm(0.5, scale=0.7),
        "level": lambda centre, spread: stats.norm(centre, spread),
        **others,
    }


def _grouped_samples() -> Case:
    return elementwise(
        _levels(scale=stats.lognorm(0.5)),
        lambda level, scale: stats.norm(repeated(level, 8), scale[:, None, None]),
        lf.Plate("group", 30, ["level", "y"]),
    )


def _varying_slopes() -> Case:
    def data(level: Array, slope: Array, scale: Array, x: Array) -> Any:
        return stats.norm(level[..., None] + slope[..., None] * x, scale[:, None, None])

    priors = _levels(
        trend=stats.norm(0, 1), slope=lambda trend: stats.norm(trend, 0.5), scale=stats.lognorm(0.5)
    )
    x = np.random.default_rng(0).normal(size=(20, 8))
    return elementwise(priors, data, lf.Plate("group", 20, ["level", "slope", "y"], {"x": x}))


def _dose_response() -> Case:
    return elementwise(
        _levels(potency=stats.lognorm(0.7)),
        lambda level, potency, dose: stats.binom(30, special.expit(level - potency[:, None] * dose)),
        lf.Plate("tray", 20, ["level", "y"], {"dose": np.tile([0, 0.5, 1, 2], 5)}),
    )


def _overdispersed_counts() -> Case:
    def data(base: Array, effect: Array, clumping: Array, x: Array) -> Any:
        mean = np.exp(base[:, None] + effect[:, None] * x)
        return stats.nbinom(clumping[:, None], clumping[:, None] / (clumping[:, None] + mean))

    priors = {
        "base": stats.norm(1.5, 0.7),
        "effect": stats.norm(0, 0.7),
        "clumping": stats.lognorm(0.7, scale=3),
    }
    return elementwise(priors, data, lf.Plate("plot", 100, ["y"], {"x": np.linspace(-1, 2, 100)}))


def _outliers() -> Case:
    priors = {"base": stats.norm(0, 2), "effect": stats.norm(0, 1), "scale": stats.lognorm(0.5)}
    return elementwise(
        priors,
        lambda base, effect, scale, x: stats.t(3, base[:, None] + effect[:, None] * x, scale[:, None]),
        lf.Plate("unit", 60, ["y"], {"x": np.linspace(-1, 2, 60)}),
    )


def _failure_rates() -> Case:
    priors = {
        "shape": stats.lognorm(0.5, scale=2),
        "scale": stats.lognorm(0.7, scale=0.5),
        "rate": lambda shape, scale: stats.gamma(shape, scale=scale),
    }
    return elementwise(
        priors,
        lambda rate, hours: stats.poisson(rate * hours),
        lf.Plate("pump", 25, ["rate", "y"], {"hours": np.geomspace(1, 60, 25)}),
    )


CASES: dict[str, Callable[[], Case]] = {
    "sample": _sample,
    "skewed-sample": _skewed_sample,
    "heavy-tailed-sample": _heavy_tailed_sample,
    "regression": _regression,
    "growth-curve": _growth_curve,
    "autoregression": _autoregression,
    "grouped-samples": _grouped_samples,
    "varying-slopes": _varying_slopes,
    "dose-response": _dose_response,
    "overdispersed-counts": _overdispersed_counts,
    "outliers": _outliers,
    "failure-rates": _failure_rates,
}
