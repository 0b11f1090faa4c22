"""Five tasks of Lueckmann and others (2021), *Benchmarking simulation-based inference*, and their score."""

import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

import lfgibbs_ray as lf
from benchmarks.aliases import Array, Arrays, Json, Rng

# Published C2ST at 100,000 simulations, as means over ten observations: NPE's, and the best method's.
PUBLISHED = {
    "two_moons": (0.542, 0.530),
    "gaussian_linear": (0.506, 0.506),
    "gaussian_mixture": (0.548, 0.536),
    "slcp": (0.831, 0.578),
    "bernoulli_glm": (0.559, 0.522),
}


def _box(half_width: float, size: int) -> Any:
    return stats.uniform(np.full(size, -half_width), 2 * half_width)


def _two_moons(rng: Rng, theta: Array) -> Arrays:
    angle, radius = rng.uniform(-np.pi / 2, np.pi / 2, len(theta)), rng.normal(0.1, 0.01, len(theta))
    across = radius * np.cos(angle) + 0.25 - np.abs(theta.sum(axis=1)) / np.sqrt(2)
    return {"x": np.column_stack([across, radius * np.sin(angle) + (theta[:, 1] - theta[:, 0]) / np.sqrt(2)])}


def _gaussian_linear(rng: Rng, theta: Array) -> Arrays:
    return {"x": rng.normal(theta, np.sqrt(0.1))}


def _gaussian_mixture(rng: Rng, theta: Array) -> Arrays:
    return {"x": rng.normal(theta, rng.choice([1.0, 0.1], (len(theta), 1)))}


def _slcp(rng: Rng, theta: Array) -> Arrays:
    sds, correlation = np.square(theta[:, 2:4]), np.tanh(theta[:, 4])
    covariance = sds[:, :, None] * sds[:, None] * np.where(
        np.eye(2), 1, correlation[:, None, None]
    ) + 1e-6 * np.eye(2)
    noise = rng.standard_normal((len(theta), 4, 2)) @ np.linalg.cholesky(covariance).swapaxes(1, 2)
    return {"x": (theta[:, None, :2] + noise).reshape(-1, 8)}


def _bernoulli_glm(folder: Path) -> lf.Model:
    def simulate(rng: Rng, beta: Array, f: Array, design: Array) -> Arrays:
        probabilities = special.expit(np.column_stack([beta, f]) @ design.T)
        return {"x": (rng.random(probabilities.shape) < probabilities) @ design}

    smoother = np.diag(1 + np.sqrt(np.arange(9) / 9)) - 2 * np.eye(9, k=-1) + np.eye(9, k=-2)
    priors = {
        "beta": stats.norm(0, np.sqrt(2)),
        "f": stats.multivariate_normal(cov=np.linalg.inv(smoother.T @ smoother)),
    }
    return lf.Model(
        priors, simulate, covariates={"design": pd.read_csv(folder / "design_matrix.csv").to_numpy()}
    )


MODELS: dict[str, Callable[[Path], lf.Model]] = {
    "two_moons": lambda _: lf.Model({"theta": _box(1, 2)}, _two_moons),
    "gaussian_linear": lambda _: lf.Model(
        {"theta": stats.norm(np.zeros(10), np.sqrt(0.1))}, _gaussian_linear
    ),
    "gaussian_mixture": lambda _: lf.Model({"theta": _box(10, 2)}, _gaussian_mixture),
    "slcp": lambda _: lf.Model({"theta": _box(3, 5)}, _slcp),
    "bernoulli_glm": _bernoulli_glm,
}


def c2st(draws: Array, reference: Array) -> float:
    """The five-fold accuracy of a classifier in telling the two samples apart. 0.5 is perfect."""
    from sklearn.model_selection import KFold, cross_val_score
    from sklearn.neural_network import MLPClassifier

    data = (np.vstack([reference, draws]) - reference.mean(axis=0)) / reference.std(axis=0)
    labels = np.repeat([0, 1], [len(reference), len(draws)])
    network = MLPClassifier((10 * data.shape[1],) * 2, max_iter=10_000, random_state=1)
    folds = KFold(5, shuffle=True, random_state=1)
    return float(cross_val_score(network, data.astype(np.float32), labels, cv=folds, n_jobs=-1).mean())


def run_tasks(names: Sequence[str], data: Path, store: str, **options: Any) -> Json:
    """C2ST on the benchmark tasks. `data` has a folder for each: its observation and reference draws."""
    results = {}
    for name in names or MODELS:
        observed = {"x": pd.read_csv(data / name / "observation.csv").to_numpy()[0]}
        began = time.perf_counter()
        run = lf.sample(
            MODELS[name](data / name), observed, store=f"{store}/{name}.zarr", draws=2500, warmup=0, **options
        )
        seconds = time.perf_counter() - began
        draws = np.hstack([value.values.reshape(10_000, -1) for value in run.posterior.values()])
        reference = pd.read_csv(data / name / "reference_posterior_samples.csv.bz2").to_numpy()
        npe, best = PUBLISHED[name]
        results[name] = {
            "c2st": c2st(draws, reference),
            "npe": npe,
            "best": best,
            "seconds": seconds,
            "warnings": run.warnings,
        }
    return results
