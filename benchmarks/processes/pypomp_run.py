"""pypomp on `flu` and on London, as a program of its own. It works until it meets our own targets.

Both cases start at the priors' medians, and use the exact density of a report, which our runs must learn.
The clock includes compiling, but not the checks of whether the result has been reached.
"""

import json
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp as pp
from arviz_stats.base import array_stats
from jax.scipy import special, stats
from pypomp.types import (
    CovarDict,
    InitialTimeFloat,
    ObservationDict,
    ParamDict,
    RNGKey,
    StateDict,
    StepSizeFloat,
    TimeFloat,
)

from benchmarks import sources
from benchmarks.aliases import Json
from benchmarks.processes.models import MODELS
from examples import measles

_CHAINS, _FLU_PARTICLES, _SWEEPS_AT_ONCE = 4, 100, 2000
_MOST_R_HAT, _LEAST_ESS = 1.01, 400
# These are the usual settings of iterated filtering, with few enough particles for a CPU.
_MEASLES_PARTICLES, _ITERATIONS_AT_ONCE, _RANDOM_WALK_SD, _HALVED_AFTER = 1000, 10, 0.02, 50
_SCORING_PARTICLES, _MOST_SHORTFALL = 5000, 5
_FLU_MEDIANS = {"log_beta": np.log(1.5), "log_gamma": np.log(0.4), "logit_rho": 0.0, "log_k": np.log(10)}


def _start(theta_: ParamDict, key: RNGKey, covars: CovarDict, t0: InitialTimeFloat) -> Any:
    return {"healthy": 762.0, "ill": 1.0}


def _step(
    X_: StateDict, theta_: ParamDict, key: RNGKey, covars: CovarDict, t: TimeFloat, dt: StepSizeFloat
) -> Any:
    healthy, ill = X_["healthy"], X_["ill"]
    rates = jnp.array([jnp.exp(theta_["log_beta"]) * ill / 763, jnp.exp(theta_["log_gamma"])])
    caught, recovered = pp.random.fast_binomial(key, jnp.array([healthy, ill]), -jnp.expm1(-rates * dt))
    return {"healthy": healthy - caught, "ill": ill + caught - recovered}


def _log_density(
    Y_: ObservationDict, X_: StateDict, theta_: ParamDict, covars: CovarDict, t: TimeFloat
) -> Any:
    size, mean = jnp.exp(theta_["log_k"]), special.expit(theta_["logit_rho"]) * X_["ill"] + 0.1
    return stats.nbinom.logpmf(Y_["in_bed"], size, size / (size + mean))


def _log_prior(theta_: ParamDict) -> Any:
    sds = {"log_beta": 1, "log_gamma": 1, "log_k": 1.5}
    normals = sum(stats.norm.logpdf(theta_[name], _FLU_MEDIANS[name], sd) for name, sd in sds.items())
    return normals + stats.logistic.logpdf(theta_["logit_rho"])


def _flu(table: pd.DataFrame, data: Path | None, seed: int) -> Iterator[tuple[float, bool, Json]]:
    """Run particle marginal Metropolis. The first batch of sweeps tunes the proposal, and is dropped."""
    names, began = list(_FLU_MEDIANS), time.perf_counter()
    model = pp.Pomp(
        table.set_index(table["day"].astype(float))[["in_bed"]].astype(float),
        pp.PompParameters([_FLU_MEDIANS] * _CHAINS),
        ["healthy", "ill"],
        0.0,
        _start,
        _step,
        dmeas=_log_density,
        dprior=_log_prior,
        nstep=4,
    )
    model.fresh_key = jax.random.key(seed)

    def swept(proposal: Any) -> Any:
        model.pmcmc(_FLU_PARTICLES, _SWEEPS_AT_ONCE, proposal)
        return model.results_history[-1].traces_da.sel(variable=names).values[:, 1:]

    tuning = swept(pp.MVNRWAdaptive(dict.fromkeys(names, 0.1)))[:, _SWEEPS_AT_ONCE // 2 :]
    covariance = 2.38**2 / len(names) * np.cov(tuning.reshape(-1, len(names)).T)
    draws = tuning[:, :0]
    while True:
        draws = np.concatenate([draws, swept(pp.MVNRWFull(covariance, names))], axis=1)
        seconds = time.perf_counter() - began
        r_hat, ess = array_stats.rhat(draws, 0, 1).max(), array_stats.ess(draws, 0, 1).min()
        log_beta, log_gamma, logit_rho, log_k = draws.reshape(-1, len(names)).T
        natural = np.exp(log_beta), np.exp(log_gamma), 1 / (1 + np.exp(-logit_rho)), log_k
        means = dict(zip(("beta", "gamma", "rho", "log_k"), np.mean(natural, axis=1).tolist(), strict=True))
        figures = {"r_hat": float(r_hat), "ess": float(ess), "means": means}
        yield seconds, r_hat <= _MOST_R_HAT and ess >= _LEAST_ESS, figures
        began = time.perf_counter()


def _measles_medians(population: float) -> dict[str, float]:
    """Return the medians of the example's priors, under pypomp's names and on its scales."""
    medians: dict[str, Any] = {"mu": measles.DEATH_RATE}
    for name, (mean, _) in measles.PRIORS.items():
        scale, _, plain = name.partition("_")
        medians[plain or name] = {"log": np.exp(mean), "logit": 1 / (1 + np.exp(-mean))}.get(scale, mean)
    immune = 1 - medians["S_0"] - medians["E_0"] - medians["I_0"]
    return medians | {"iota": medians["iota"] * population, "R_0": immune}


def _london(table: pd.DataFrame, data: Path | None, seed: int) -> Iterator[tuple[float, bool, Json]]:
    """Run iterated filtering, which gives a maximum and no posterior."""
    published, began = sources.measles_estimates(data)["loglik"]["London"], time.perf_counter()
    medians = _measles_medians(table["pop"].mean())
    model = pp.models.UKMeasles.pomp("London", pp.PompParameters(medians), model="001")
    model.ys["cases"], model.fresh_key = table["cases"].to_numpy(float), jax.random.key(seed)
    # The exponent alpha lies within a few hundredths of 1, and the starting shares are perturbed only once.
    starting = ["S_0", "E_0", "I_0", "R_0"]
    sds = dict.fromkeys(medians, _RANDOM_WALK_SD) | dict.fromkeys(starting, 10 * _RANDOM_WALK_SD)
    walk = pp.RWSigma(sds | {"mu": 0.0, "alpha": _RANDOM_WALK_SD / 10}, starting).geometric_cooling(0.5)
    iterations = 0
    while True:
        model.mif(_MEASLES_PARTICLES, _ITERATIONS_AT_ONCE, walk.cooled(0.5 ** (iterations / _HALVED_AFTER)))
        seconds, iterations = time.perf_counter() - began, iterations + _ITERATIONS_AT_ONCE
        model.pfilter(_SCORING_PARTICLES)
        score = float(model.theta.logLik[0])
        yield seconds, score >= published - _MOST_SHORTFALL, {"filter": score, "iterations": iterations}
        began = time.perf_counter()


CASES = {"flu": _flu, "london": _london}


@click.command()
@click.argument("name", type=click.Choice(list(CASES)))
@click.option("--data", type=Path)
@click.option("--seed", default=0)
@click.option("--patience", required=True, type=float, help="Give up after so many seconds of work.")
@click.option("--json", "json_file", required=True, type=Path)
def main(name: str, data: Path | None, seed: int, patience: float, json_file: Path) -> None:
    seconds, batches = 0.0, []
    for spent, reached, figures in CASES[name](MODELS[name](data)[1], data, seed):
        seconds += spent
        batches.append({"seconds": seconds} | figures)
        click.echo(batches[-1], err=True)
        if reached or seconds > patience:
            break
    json_file.write_text(json.dumps({"reached": bool(reached), "batches": batches}), encoding="utf-8")


if __name__ == "__main__":
    main()
