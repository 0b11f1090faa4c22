"""sbi's neural posterior estimation and pyABC beside ours, on the hierarchical model.

All get the same summaries and the same number of simulations. The peers work on log precisions and
log summary precisions. They need the `peers` extra.
"""

import logging
import sys
import tempfile
import time
from contextlib import chdir, redirect_stdout
from typing import Any

import numpy as np
from scipy import stats

import lfgibbs_ray as lf
from benchmarks.aliases import Array, Arrays, Json, Rng
from benchmarks.hierarchical import (
    SCORED,
    Targets,
    hierarchical_model,
    make_targets,
    score,
    score_run,
    simulate,
)

Samples = list[tuple[Array, Array]]  # each data set's draws and weights
_DRAWS, _POPULATION = 4000, 500


def _prior_draws(rng: Rng, rows: int, groups: int) -> Array:
    """Columns μ, log τ_μ, log τ_x, then the groups' means."""
    mu, precisions = rng.normal(size=(rows, 1)), rng.exponential(size=(rows, 2))
    return np.hstack([mu, np.log(precisions), rng.normal(mu, precisions[:, :1] ** -0.5, (rows, groups))])


def _vector(summaries: Arrays) -> Array:
    return np.concatenate([summaries["mean"], np.log(summaries["precision"])], axis=-1)


def _scores(samples: Samples, targets: Targets) -> Json:
    scores = {}
    for name in SCORED:
        rows = []
        for draws, weights in samples:
            values = np.exp(draws[:, 2:3]) if name == "tau_x" else draws[:, 3:]
            mean = np.average(values, 0, weights)
            ends = np.quantile(values, [0.05, 0.95], axis=0, weights=weights, method="inverted_cdf")
            rows.append([mean, np.sqrt(np.average(np.square(values - mean), 0, weights)), *ends])
        estimate = dict(zip(("mean", "sd", "low", "high"), np.swapaxes(rows, 0, 1), strict=True))
        scores[name] = score(name, estimate, targets)
    return scores


def _npe(targets: Targets, simulations: int, seed: int) -> tuple[Samples, Json]:
    import torch
    from sbi.inference import NPE

    began = time.perf_counter()
    torch.manual_seed(seed)
    rng = np.random.default_rng(seed)
    theta = _prior_draws(rng, simulations, targets.truth["mu_u"].shape[1])
    x = _vector(simulate(rng, theta[:, 3:], np.exp(theta[:, 2])))
    inference = NPE(show_progress_bars=False)
    estimator = inference.append_simulations(
        *(torch.as_tensor(v, dtype=torch.float32) for v in (theta, x))
    ).train()
    costs = {"training_seconds": time.perf_counter() - began}
    with torch.no_grad():  # the support is unbounded, so the flow's draws are the posterior's
        conditions = (torch.as_tensor(_vector(data)[None], dtype=torch.float32) for data in targets.observed)
        return [
            (estimator.sample((_DRAWS,), condition=c)[:, 0].double().numpy(), np.ones(_DRAWS))
            for c in conditions
        ], costs


def _pyabc(targets: Targets, simulations: int, seed: int) -> tuple[Samples, Json]:
    """ABC-SMC with an adaptive distance. It finishes the generation in which the budget runs out."""
    import pyabc

    logging.getLogger("ABC").setLevel(logging.ERROR)
    groups, rng = targets.truth["mu_u"].shape[1], np.random.default_rng(seed)
    names = [f"p{index:05}" for index in range(3 + groups)]
    np.random.seed(seed)

    class Prior(pyabc.DistributionBase):
        def rvs(self, *args: Any, **options: Any) -> Any:
            return pyabc.Parameter(**dict(zip(names, _prior_draws(rng, 1, groups)[0], strict=True)))

        def pdf(self, x: Any) -> float:
            theta = np.array([x[name] for name in names])
            logs = stats.norm.logpdf(theta[3:], theta[0], np.exp(-theta[1] / 2)).sum() - theta[0] ** 2 / 2
            return float(np.exp(logs + (theta[1:3] - np.exp(theta[1:3])).sum()))

    def model(parameter: Any) -> Arrays:
        theta = np.array([[parameter[name] for name in names]])
        return {"x": _vector(simulate(rng, theta[:, 3:], np.exp(theta[:, 2])))[0]}

    samples, spent, breakdowns = [], [], 0
    for index, data in enumerate(targets.observed):
        distance = pyabc.AdaptivePNormDistance(p=2, scale_function=pyabc.distance.median_absolute_deviation)
        abc = pyabc.ABCSMC(
            model, Prior(), distance, population_size=_POPULATION, sampler=pyabc.SingleCoreSampler()
        )
        abc.new(f"sqlite:///abc-{index}.db", {"x": _vector(data)})
        try:
            abc.run(max_total_nr_simulations=simulations)
        except AssertionError:  # in a hundred dimensions its weights become NaN; its last generation stands
            breakdowns += 1
        draws, weights = abc.history.get_distribution()
        spent.append(abc.history.total_nr_simulations)
        samples.append((draws[names].to_numpy(), weights))
    return samples, {"simulations": spent, "breakdowns": breakdowns}


def against_peers(
    store: str, groups: int, n: int, abc_n: int, simulations: int, seed: int, **options: Any
) -> Json:
    """Ours and NPE train once for all `n` data sets. pyABC starts anew for each of the first `abc_n`."""
    try:
        import pyabc  # noqa: F401
        import sbi  # noqa: F401
    except ImportError as error:
        raise lf.Error(f"This benchmark needs the `peers` extra ({error}).") from error
    targets, began = make_targets(n, groups, seed), time.perf_counter()
    run = lf.sample(
        hierarchical_model(groups),
        targets.observed,
        store=store,
        simulations=simulations,
        seed=seed,
        **options,
    )
    results = {
        "lfgibbs": score_run(run, targets) | {"datasets": n, "wall_seconds": time.perf_counter() - began}
    }
    for name, method, count in (("npe", _npe, n), ("pyabc", _pyabc, abc_n)):
        its_targets, began = make_targets(count, groups, seed), time.perf_counter()
        with (
            tempfile.TemporaryDirectory() as folder,
            chdir(folder),
            redirect_stdout(sys.stderr),
        ):  # both write logs
            samples, costs = method(its_targets, simulations, seed)
        results[name] = {"datasets": count, "wall_seconds": time.perf_counter() - began} | costs
        results[name] |= _scores(samples, its_targets)
    return results
