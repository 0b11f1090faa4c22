"""Observed series and hidden states, on data made from the models themselves, against exact posteriors."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

import lfgibbs_ray as lf
from benchmarks import exact_series
from benchmarks.aliases import Array, Json
from benchmarks.cases import accuracy, once, timed_run

Case = tuple[lf.Model, pd.DataFrame, Callable[[], Json]]


def short_series(groups: int) -> Case:
    """After the benchmark of compositional score matching (bayesflow-org/hierarchical-abi)."""
    rng = np.random.default_rng(0)
    alpha, beta, log_sigma = truth = rng.standard_normal(3)
    memory, y = (
        np.tanh((beta + np.exp(log_sigma) * rng.standard_normal(groups)) / 2),
        rng.normal(0, 0.1, (groups, 5)),
    )
    for t in range(1, 5):
        y[:, t] += alpha + memory * y[:, t - 1]
    table = pd.DataFrame({"group": np.repeat(np.arange(groups), 5), "y": y.ravel()})
    rows = lf.Rows(
        lambda rng, mean: {"y": rng.normal(mean, 0.1)}, table, ["y"], previous={"last": "y"}, series="group"
    )
    derived: dict[str, Any] = {
        "mean": lambda alpha, beta, log_sigma, z, last: (
            alpha + (2 * special.expit(beta + np.exp(log_sigma) * z) - 1) * last
        )
    }
    priors = dict.fromkeys(["alpha", "beta", "log_sigma", "z"], stats.norm())
    model = lf.Model(priors, rows, [lf.Plate("group", groups, ["z"])], derived=derived)
    return model, table, partial(exact_series.short_series, table, truth)


def _hidden(
    priors: dict[str, Any], first: Any, simulate: Any, y: Array, **derived: Any
) -> tuple[lf.Model, pd.DataFrame]:
    table = pd.DataFrame({"t": np.arange(len(y)), "y": y})
    plate = lf.Plate("t", len(y), ["state"], previous={"last": "state"}, first={"state": first})
    return lf.Model(priors, lf.Rows(simulate, table, ["y"]), [plate], derived=derived), table


def _exact(priors: dict[str, Any], steps: int, start: Sequence[float], moments: Any) -> Json:
    outer = [name for name in priors if name != "state"]

    def evaluate(theta: Array) -> tuple[Array, Array, Array]:
        heights = sum(priors[name].logpdf(value) for name, value in zip(outer, theta.T, strict=True))
        likelihood, means, squares = moments(np.where(np.isfinite(heights)[:, None], theta, start))
        return heights + likelihood, means, squares

    return exact_series.by_importance(
        evaluate, np.array(start), outer + [f"state[{t}]" for t in range(steps)]
    )


def _each(one: Callable[..., Any], theta: Array) -> list[Array]:
    return [np.array(part) for part in zip(*(one(*point) for point in theta), strict=True)]


def local_level(steps: int = 1000) -> Case:
    rng = np.random.default_rng(0)
    y = rng.normal(rng.normal(0, 0.3, steps).cumsum(), 1)
    y[(np.arange(steps) % 250 >= 100) & (np.arange(steps) % 250 < 140)] = np.nan
    priors = {
        "step": stats.halfnorm(scale=2),
        "noise": stats.halfnorm(scale=5),
        "state": lambda last, step: stats.norm(last, step),
    }
    case = _hidden(priors, stats.norm(0, 10), lambda rng, state, noise: {"y": rng.normal(state, noise)}, y)
    return *case, partial(
        _exact, priors, steps, [0.3, 1], lambda theta: exact_series.kalman(y, theta[:, 0], theta[:, 1], 10)
    )


def volatility(steps: int = 1000) -> Case:
    rng, state = np.random.default_rng(0), np.full(steps, -1.0)
    for t in range(1, steps):
        state[t] = rng.normal(-1 + 0.95 * (state[t - 1] + 1), 0.25)
    y, grid = rng.normal(0, np.exp(state / 2)), np.linspace(-6, 4, 170)
    priors = {
        "level": stats.norm(0, 3),
        "memory": stats.uniform(-1, 2),
        "step": stats.halfnorm(),
        "state": lambda last, level, memory, step: stats.norm(level + memory * (last - level), step),
    }
    seen = stats.norm.pdf(y[:, None], 0, np.exp(grid / 2))

    def one(level: float, memory: float, step: float) -> Any:
        return exact_series.on_a_grid(
            grid, stats.norm.pdf(grid, level, 1), level + memory * (grid - level), step, seen
        )

    case = _hidden(
        priors,
        lambda level: stats.norm(level, 1),
        lambda rng, state: {"y": rng.normal(0, np.exp(state / 2))},
        y,
    )
    return *case, partial(_exact, priors, steps, [-1, 0.95, 0.25], partial(_each, one))


def ricker(steps: int = 100) -> Case:
    """At the chaotic values of Wood (2010). The state is the log of the population."""
    rng, state = np.random.default_rng(0), np.zeros(steps)
    for t in range(1, steps):
        state[t] = rng.normal(3.8 + state[t - 1] - np.exp(state[t - 1]), 0.3)
    y, grid = rng.poisson(10 * np.exp(state)), np.linspace(-35, 4.2, 2600)
    priors = {
        "growth": stats.norm(3, 1),
        "step": stats.halfnorm(),
        "scale": stats.lognorm(1, scale=10),
        "state": lambda last, growth, step: stats.norm(growth + last - np.exp(last), step),
    }

    def one(growth: float, step: float, scale: float) -> Any:
        seen = np.exp(
            np.outer(y, grid + np.log(scale)) - scale * np.exp(grid) - special.gammaln(y + 1)[:, None]
        )
        return exact_series.on_a_grid(grid, stats.norm.pdf(grid), growth + grid - np.exp(grid), step, seen)

    # NumPy refuses a huge rate, which a wide proposal can reach.
    case = _hidden(
        priors,
        stats.norm(),
        lambda rng, rate: {"y": rng.poisson(np.minimum(rate, 1e12))},
        y,
        rate=lambda state, scale: scale * np.exp(state),
    )
    return *case, partial(_exact, priors, steps, [3.8, 0.3, 10], partial(_each, one))


CASES: dict[str, Callable[[], Case]] = {
    **{f"short-{groups}": partial(short_series, groups) for groups in (16, 256, 4096, 16_384)},
    "local-level": local_level,
    "volatility": volatility,
    "ricker": ricker,
    "local-level-tenfold": partial(local_level, 10_000),
}


def series_accuracy(
    names: Sequence[str], results: Path, seeds: int, store: str, seed: int, **options: Any
) -> Json:
    """Series and hidden states with `lf.sample`'s defaults, against exact posteriors."""

    def one(name: str, seed: int) -> Json:
        model, table, exact = CASES[name]()
        reference = pd.DataFrame(once(results / f"{name}-reference.json", exact)).set_index("parameter")
        run, costs = timed_run(model, table, store=f"{store}/{name}-{seed}", seed=seed, **options)
        return accuracy(run.summary(), reference) | costs

    return {
        f"{name}-{each}": once(results / f"{name}-{each}.json", partial(one, name, each))
        for each in range(seed, seed + seeds)
        for name in names or CASES
    }
