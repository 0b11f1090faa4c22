"""One subject's decisions (Boelts and others, 2022): `lf.Rows` beside sbi's MNLE."""

import tempfile
import time
from collections.abc import Callable
from contextlib import chdir
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

import lfgibbs_ray as lf
from benchmarks.aliases import Array, Arrays, Json, Rng
from benchmarks.cases import once, timed_run
from benchmarks.sbi_tasks import c2st
from examples.decisions import walk

NAMES, LOW, HIGH = (
    ("drift", "boundary", "start", "delay"),
    np.array([-2, 0.5, 0.3, 0.2]),
    np.array([2, 2, 0.7, 1.8]),
)
_TRIALS, _DATASETS, _SIMULATIONS, _DRAWS = 100, 10, 100_000, 4000


def decide(rng: Rng, drift: Array, boundary: Array, start: Array, delay: Array) -> Arrays:
    response, walked = walk(rng, drift, boundary, start)
    return {"response": response, "rt": walked + delay}


def _datasets() -> list[tuple[Array, Arrays]]:
    rng = np.random.default_rng(2022)
    truths = rng.uniform(LOW, HIGH, (_DATASETS, 4))
    return [(truth, decide(rng, *np.repeat(truth[:, None], _TRIALS, axis=1))) for truth in truths]


def trial_log_densities(
    drift: Array, boundary: Array, start: Array | float, delay: Array, response: Array, rt: Array
) -> Array:
    """The two series of Navarro and Fuss (2009), as (draws, trials)."""
    drift, start = np.where(response, -drift, drift), np.where(response, 1 - start, start)
    elapsed = np.maximum(rt - delay, 1e-9)
    u, near, far = elapsed / boundary**2, np.arange(-2, 3)[:, None, None], np.arange(1, 5)[:, None, None]
    early = ((start + 2 * near) * np.exp(-np.square(start + 2 * near) / (2 * u))).sum(axis=0) / np.sqrt(
        2 * np.pi * u**3
    )
    late = np.pi * (far * np.exp(-np.square(far * np.pi) * u / 2) * np.sin(far * np.pi * start)).sum(axis=0)
    logs = np.log(np.maximum(np.where(u < 0.4, early, late), 1e-300) / boundary**2)
    return logs - drift * boundary * start - drift**2 * elapsed / 2


def exact_log_likelihood(theta: Array, data: Arrays) -> Array:
    """`theta` is (draws, 4)."""
    drift, boundary, start, delay = theta.T[..., None]
    return trial_log_densities(drift, boundary, start, delay, data["response"], data["rt"]).sum(axis=1)


def _metropolis(log_likelihood: Callable[[Array], Array], truth: Array, chains: int, thin: int) -> Array:
    """Random walks from the truth, whose steps follow the chains' spread during the warm-up."""
    rng, warmup = np.random.default_rng(0), 200
    state, kept = np.tile(truth, (chains, 1)), []
    height, root = log_likelihood(state), np.diag((HIGH - LOW) / 100)
    for step in range(warmup + _DRAWS // chains * thin):
        tried = state + rng.standard_normal(state.shape) @ root.T
        new = np.where(
            ((tried > LOW) & (tried < HIGH)).all(axis=1), log_likelihood(np.clip(tried, LOW, HIGH)), -np.inf
        )
        taken = np.log(rng.random(chains)) < new - height
        state, height = np.where(taken[:, None], tried, state), np.where(taken, new, height)
        if step < warmup and step % 10 == 9:
            root = 1.1 * np.linalg.cholesky(np.cov(state.T) + 1e-10 * np.eye(4))
        if step >= warmup and (step - warmup) % thin == thin - 1:
            kept.append(state)
    return np.concatenate(kept)


def _scores(samples: list[Array], results: Path) -> Json:
    def exact() -> list[Array]:
        return [
            _metropolis(partial(exact_log_likelihood, data=data), truth, 200, 30)
            for truth, data in _datasets()
        ]

    references = once(results / "one-subject-reference.json", exact)
    each = [c2st(draws, np.array(reference)) for draws, reference in zip(samples, references, strict=True)]
    return {"c2st": np.mean(each), "each": np.round(each, 3)}


def _ours(results: Path, **options: Any) -> Json:
    observed = [data for _, data in _datasets()]
    priors = {name: stats.uniform(low, high - low) for name, low, high in zip(NAMES, LOW, HIGH, strict=True)}
    model = lf.Model(priors, lf.Rows(decide, observed[0], ["response", "rt"]))
    run, costs = timed_run(model, observed, simulations=_SIMULATIONS, **options)
    draws = np.stack([run.posterior[name].values.reshape(_DRAWS, _DATASETS).T for name in NAMES], axis=-1)
    return _scores(list(draws), results) | costs


def _mnle(results: Path, seed: int) -> Json:
    """sbi's defaults, with times in logs. Its likelihood goes to the sampler above."""
    import torch
    from sbi.inference import MNLE
    from sbi.neural_nets import likelihood_nn

    def tensor(*columns: Array) -> Any:
        return torch.as_tensor(np.column_stack(columns), dtype=torch.float32)

    began, rng = time.perf_counter(), np.random.default_rng(seed)
    torch.manual_seed(seed)
    theta = rng.uniform(LOW, HIGH, (_SIMULATIONS, 4))
    made = decide(rng, *np.ascontiguousarray(theta.T))
    with tempfile.TemporaryDirectory() as folder, chdir(folder):  # it writes logs
        trainer = MNLE(
            density_estimator=likelihood_nn("mnle", log_transform_x=True), show_progress_bars=False
        )
        estimator = trainer.append_simulations(tensor(theta), tensor(made["rt"], made["response"])).train()
    training = time.perf_counter() - began

    def learned(theta: Array, data: Arrays) -> Array:
        x = tensor(data["rt"], data["response"])[:, None].expand(-1, len(theta), -1)
        with torch.no_grad():
            return estimator.log_prob(x, condition=tensor(theta)).sum(dim=0).numpy()

    samples = [_metropolis(partial(learned, data=data), truth, 100, 8) for truth, data in _datasets()]
    costs = {"training_seconds": training, "wall_seconds": time.perf_counter() - began}
    return _scores(samples, results) | costs


def one_subject(results: Path, seeds: int, store: str, seed: int, **options: Any) -> Json:
    """C2ST against the exact posterior, on ten data sets. MNLE runs once, and needs the `peers` extra."""
    found = {
        f"lfgibbs-{each}": once(
            results / f"one-subject-{each}.json",
            partial(_ours, results, store=f"{store}/{each}", seed=each, **options),
        )
        for each in range(seed, seed + seeds)
    }
    try:
        return found | {"mnle": once(results / "one-subject-mnle.json", partial(_mnle, results, seed))}
    except ImportError as error:
        raise lf.Error(
            f"MNLE needs the `peers` extra ({error}). Our results are kept in {results}."
        ) from error
