"""The replicate study as one would write it first: one process, NumPy and XGBoost, one replicate at a time.

It does the work of the five default samplers at their settings, but for the checks and the store.
It is not slowed on purpose: all groups are updated in one vectorised call, neighbours are found by
partition, local fits solve the normal equations, and XGBoost predicts in place.
"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import xgboost
from scipy import special

from benchmarks import paper
from benchmarks.aliases import Array, Arrays, Json, Rng
from benchmarks.hierarchical import draw_data, simulate

Predict = Callable[[Array], tuple[Array, Any]]
Update = Callable[[Rng, Arrays], None]
_POSITIVE = np.array([False, True, False, True, True, True])


def _columns(items: list[Array]) -> Array:
    return np.stack(np.broadcast_arrays(*items), axis=-1).reshape(-1, len(items))


def _spread(x: Array) -> Array:
    return 1.4826 * np.median(np.abs(x - np.median(x, axis=0)), axis=0)


def _nearest_half(rng: Rng, observed: Arrays, simulations: int) -> Arrays:
    mu, tau_mu, tau_x = rng.normal(size=simulations), *rng.exponential(size=(2, simulations))
    mu_u = rng.normal(mu[:, None], tau_mu[:, None] ** -0.5, (simulations, len(observed["mean"])))
    summaries = simulate(rng, mu_u, tau_x)
    where = _columns(paper.symmetric(**summaries))
    distances = np.square((where - _columns(paper.symmetric(**observed))) / _spread(where)).sum(axis=1)
    near = np.argpartition(distances, simulations // 2)[: simulations // 2]
    table = {"mu": mu[:, None], "tau_mu": tau_mu[:, None], "tau_x": tau_x[:, None], "mu_u": mu_u, **summaries}
    return {name: value[near] for name, value in table.items()}


def _linear(x: Array, y: Array) -> Predict:
    design = np.column_stack([np.ones(len(x)), x])
    beta = np.linalg.lstsq(design, y)[0]
    sd = (y - design @ beta).std()
    return lambda query: (beta[0] + query @ beta[1:], sd)


def _local(x: Array, y: Array) -> Predict:
    def located(features: Array) -> Array:
        if features.shape[1] < 6:
            return features
        return np.where(_POSITIVE, np.log(np.abs(features)), features)  # τ_x's, as in the study

    spread, count = _spread(located(x)), len(x) // 10
    where = located(x) / spread
    norms, data = np.square(where).sum(axis=1), np.column_stack([np.ones(len(x)), x, y])

    def predict(query: Array) -> tuple[Array, Array]:
        distances = norms - 2 * (located(query) / spread) @ where.T
        near = data[np.argpartition(distances, count, axis=1)[:, :count]]
        moments = near.swapaxes(1, 2) @ near
        beta = np.linalg.solve(moments[:, :-1, :-1], moments[:, :-1, -1:])[..., 0]
        variance = (moments[:, -1, -1] - (beta * moments[:, :-1, -1]).sum(axis=1)) / (count - beta.shape[1])
        return beta[:, 0] + (query * beta[:, 1:]).sum(axis=1), np.sqrt(variance)

    return predict


def _trees(x: Array, y: Array, **objective: Any) -> Any:
    cut = int(0.85 * len(x))
    train, check = xgboost.DMatrix(x[:cut], y[:cut], nthread=1), xgboost.DMatrix(x[cut:], y[cut:], nthread=1)
    settings = {
        "max_depth": paper.TREES["depth"],
        "eta": paper.TREES["learning_rate"],
        "max_bin": 64,
        "min_child_weight": 20,
        "nthread": 1,
        **objective,
    }
    booster = xgboost.train(
        settings,
        train,
        paper.TREES["trees"],
        evals=[(check, "check")],
        early_stopping_rounds=8,
        verbose_eval=False,
    )
    return booster[: booster.best_iteration + 1]


def _boosted(x: Array, y: Array) -> Predict:
    line = _linear(x, y)
    mean = _trees(x, y - line(x)[0])
    variance = _trees(x, np.square(y - line(x)[0] - mean.inplace_predict(x)) + 1e-10, objective="reg:gamma")
    return lambda query: (
        line(query)[0] + mean.inplace_predict(query),
        np.sqrt(variance.inplace_predict(query)),
    )


def _learned(sampler: str, table: Arrays, observed: Arrays) -> Update:
    flexible = sampler == "flexible-global"
    fit = {"simple-global": _linear, "simple-local": _local, "flexible-global": _boosted}[sampler]
    of_level = paper.logged_level_features if flexible else paper.level_features
    of_precision = paper.logged_precision_features if flexible else paper.precision_features
    groups = slice(
        {"simple-local": 1, "flexible-global": -(-paper.FLEXIBLE_ROWS // len(table["mu"]))}.get(sampler)
    )
    inner = (table[name][:, groups] for name in ("mu", "tau_mu", "tau_x", "mean", "precision"))
    level = fit(_columns(of_level(*inner)), table["mu_u"][:, groups].ravel())
    tau_x = np.log(table["tau_x"][:, 0]) if flexible else table["tau_x"][:, 0]
    precision = fit(_columns(of_precision(table["mu_u"], table["mean"], table["precision"])), tau_x)

    def update(rng: Rng, state: Arrays) -> None:
        state["mu_u"] = rng.normal(
            *level(_columns(of_level(state["mu"], state["tau_mu"], state["tau_x"], **observed)))
        )
        mean, sd = precision(_columns(of_precision(state["mu_u"], **observed)))
        z = special.ndtri(rng.uniform(0 if flexible else special.ndtr(-mean / sd), 1))
        state["tau_x"] = (np.exp(mean + sd * z) if flexible else mean + sd * z)[0]

    return update


def _exact(observed: Arrays) -> Update:
    def update(rng: Rng, state: Arrays) -> None:
        state["mu_u"] = paper.draw_mu_u(rng, state["mu"], state["tau_mu"], state["tau_x"], observed["mean"])
        state["tau_x"] = paper.draw_tau_x(rng, state["mu_u"], **observed)

    return update


def _abc_pass(observed: Arrays) -> Update:
    target = np.array(paper.symmetric(**observed))

    def update(rng: Rng, state: Arrays) -> None:
        mu, tau_mu, tau_x, old = (state[name] for name in ("mu", "tau_mu", "tau_x", "mu_u"))
        centre, sd = paper.level_conditional(mu, tau_mu, tau_x, observed["mean"])
        new = rng.normal(centre, sd)
        ratio = tau_mu * ((old - mu) ** 2 - (new - mu) ** 2) / 2 + (
            (new - centre) ** 2 - (old - centre) ** 2
        ) / (2 * sd**2)
        made = simulate(rng, new[None], np.array([tau_x]))
        near = np.hypot(*(made[name][0] - observed[name] for name in observed)) <= paper.TOLERANCES["mu_u"]
        state["mu_u"] = np.where(near & (np.log(rng.random(len(new))) < ratio), new, old)
        shape, scale = paper.precision_conditional(state["mu_u"], **observed)
        proposed = rng.gamma(shape, scale)
        ratio = (tau_x - proposed) * (1 - 1 / scale) + (shape - 1) * np.log(tau_x / proposed)
        gap = np.ravel(paper.symmetric(**simulate(rng, state["mu_u"][None], np.array([proposed])))) - target
        if np.linalg.norm(gap) <= paper.TOLERANCES["tau_x"] and np.log(rng.random()) < ratio:
            state["tau_x"] = np.asarray(proposed)

    return update


def run_replicate(seed: int, replicate: int, sweeps: int, simulations: int) -> Json:
    """For each sampler: its seconds, and its posterior means of τ_x and μ_u."""
    observed, rng, results = draw_data(seed, replicate)[0], np.random.default_rng([seed, replicate, 1]), {}
    began = time.perf_counter()
    table = _nearest_half(rng, observed, simulations)  # once, for all samplers
    for sampler in paper.DEFAULT_SAMPLERS:
        makers = {"exact": _exact, "abc-pass": _abc_pass}
        update = makers[sampler](observed) if sampler in makers else _learned(sampler, table, observed)
        state = {"mu": np.zeros(()), "tau_mu": np.ones(()), "tau_x": np.ones(()), "mu_u": observed["mean"]}
        draws = np.empty((paper.WARMUP + sweeps, 1 + len(observed["mean"])))
        for row in draws:
            update(rng, state)
            state["mu"] = paper.draw_mu(rng, state["mu_u"], state["tau_mu"])
            state["tau_mu"] = paper.draw_tau_mu(rng, state["mu_u"], state["mu"])
            row[0], row[1:] = state["tau_x"], state["mu_u"]
        results[sampler] = {
            "seconds": time.perf_counter() - began,
            "means": draws[paper.WARMUP :].mean(axis=0).tolist(),
        }
        began = time.perf_counter()
    return results
