"""The part of the trust suite that no threshold was chosen on."""

from functools import partial
from typing import Any

import numpy as np
from scipy import special, stats

import lfgibbs_ray as lf
from benchmarks.aliases import Array, Arrays, Rng
from benchmarks.everyday import Case, elementwise, repeated
from benchmarks.trust_cases import Maker, decay, drawn, enzyme, lifetimes, on_a_grid, starved, trials

_X = np.random.default_rng(7).normal(size=(2, 80))


def _logistic() -> Case:
    return elementwise(
        {"base": stats.norm(0, 2), "slopes": stats.norm(np.zeros(2), 2)},
        lambda base, slopes: stats.bernoulli(special.expit(base[:, None] + slopes @ _X)),
    )


def _poisson_trend() -> Case:
    return elementwise(
        {"base": stats.norm(1, 2), "trend": stats.norm(0, 1)},
        lambda base, trend: stats.poisson(np.exp(base[:, None] + trend[:, None] * np.linspace(-1, 1, 24))),
    )


def _sample_of(family: Any, count: int) -> Case:
    priors = {"centre": stats.norm(0, 5), "scale": stats.lognorm(1)}
    return elementwise(priors, lambda centre, scale: family(repeated(centre, count), scale[:, None]))


def _shares() -> Case:
    priors = {"a": stats.lognorm(0.7, scale=4), "b": stats.lognorm(0.7, scale=4)}
    return elementwise(priors, lambda a, b: stats.beta(repeated(a, 35), b[:, None]))


def _moving_average() -> Case:
    def simulate(rng: Rng, echo: Array, scale: Array) -> Arrays:
        shocks = rng.normal(0, scale[:, None], (len(scale), 101))
        return {"y": shocks[:, 1:] + echo[:, None] * shocks[:, :-1]}

    def log_likelihood(y: Array, echo: Array, scale: Array) -> Array:
        """By the innovations algorithm."""
        mean, variance, total = 0 * echo, 1 + echo**2, 0 * echo
        for value in y:
            total = total - np.log(variance * scale**2) / 2 - (value - mean) ** 2 / (2 * variance * scale**2)
            mean, variance = echo / variance * (value - mean), 1 + echo**2 - echo**2 / variance
        return total

    return Case(lf.Model({"echo": stats.uniform(-1, 2), "scale": stats.lognorm(1)}, simulate), log_likelihood)


_SIZES = np.arange(1, 2001)
HELD_BACK: dict[str, Maker] = {
    "logistic": partial(drawn, _logistic),
    "poisson-trend": partial(drawn, _poisson_trend),
    "laplace-sample": partial(drawn, partial(_sample_of, stats.laplace, 45)),
    "lifetimes": partial(drawn, lifetimes),
    "shares": partial(drawn, _shares),
    "enzyme": partial(drawn, enzyme),
    "trials": partial(drawn, trials),
    "moving-average": partial(drawn, _moving_average),
    "far-maxima": partial(drawn, partial(_sample_of, stats.gumbel_r, 30), far="centre"),
    "far-trials": partial(drawn, trials, far="mean"),
    "far-shares": partial(drawn, _shares, far="a"),
    "wide-lifetimes": partial(drawn, lifetimes, widen=True),
    "wide-logistic": partial(drawn, _logistic, widen=True),
    "starved-decay": partial(starved, partial(drawn, decay), 600),
    "one-accident": lambda _: on_a_grid(
        stats.expon(),
        lambda rng, rate: rng.poisson(5000 * rate),
        1,
        lambda rate: stats.poisson.pmf(1, 5000 * rate),
        np.linspace(0, 0.01, 20_001),
    ),
    "unknown-total": lambda _: on_a_grid(
        stats.randint(1, 2001),
        lambda rng, n: rng.binomial(n, 0.3),
        4,
        lambda n: stats.binom.pmf(4, n, 0.3),
        _SIZES,
    ),
}
