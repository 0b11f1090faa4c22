"""Nine tasks of Lueckmann and others (2021), *Benchmarking simulation-based inference*, and their score."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, special, stats
from threadpoolctl import threadpool_limits

import lfgibbs_ray as lf
from benchmarks.aliases import Array, Arrays, Json, Rng
from benchmarks.cases import once, timed_run
from benchmarks.sources import package_folder

# The best published C2ST of eight methods, as a mean over ten observations, by the number of simulations.
PUBLISHED = {
    "two_moons": {10_000: 0.554, 100_000: 0.530},
    "gaussian_linear": {10_000: 0.536, 100_000: 0.506},
    "gaussian_linear_uniform": {10_000: 0.527, 100_000: 0.506},
    "gaussian_mixture": {10_000: 0.551, 100_000: 0.531},
    "slcp": {10_000: 0.713, 100_000: 0.578},
    "bernoulli_glm": {10_000: 0.553, 100_000: 0.522},
    "bernoulli_glm_raw": {10_000: 0.658, 100_000: 0.552},
    "sir": {10_000: 0.561, 100_000: 0.547},
    "lotka_volterra": {10_000: 0.738, 100_000: 0.695},
}
_NPE_AT_100_000 = dict(
    zip(PUBLISHED, (0.542, 0.506, 0.509, 0.548, 0.831, 0.559, 0.607, 0.585, 0.981), strict=True)
)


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


def _read(task: str, file: str, data: Path | None) -> Array:
    """Read a file of the task's first observation, from the folder `data` or from the package sbibm."""
    if data:
        return pd.read_csv(data / task / file).to_numpy()
    return pd.read_csv(package_folder("sbibm") / "tasks" / task / "files/num_observation_1" / file).to_numpy()


def _glm_design(data: Path | None) -> Array:
    """Return ones, and nine lags of white noise. sbibm's copy needs PyTorch, so this follows its recipe."""
    if data:
        return _read("bernoulli_glm", "design_matrix.csv", data)
    stimulus = np.random.RandomState(42).randn(100).astype(np.float32)
    return np.column_stack([np.ones(100), linalg.toeplitz(stimulus, np.zeros(9))])


def _bernoulli_glm(data: Path | None, *, raw: bool = False) -> lf.Model:
    def simulate(rng: Rng, beta: Array, f: Array, design: Array) -> Arrays:
        probabilities = special.expit(np.column_stack([beta, f]) @ design.T)
        spikes = rng.random(probabilities.shape) < probabilities
        return {"x": spikes if raw else spikes @ design}

    smoother = np.diag(1 + np.sqrt(np.arange(9) / 9)) - 2 * np.eye(9, k=-1) + np.eye(9, k=-2)
    priors = {
        "beta": stats.norm(0, np.sqrt(2)),
        "f": stats.multivariate_normal(cov=np.linalg.inv(smoother.T @ smoother)),
    }
    return lf.Model(priors, simulate, covariates={"design": _glm_design(data)})


def _solved(slope: Callable[[Array], Array], state: Array, gap: float, steps: int) -> Array:
    """(simulations, variables, 10 times), by Runge and Kutta's rule in `steps` steps between two times."""
    path, h = [state], gap / steps
    for step in range(1, 9 * steps + 1):
        k1 = slope(state)
        k2 = slope(state + h / 2 * k1)
        k3 = slope(state + h / 2 * k2)
        state = state + h / 6 * (k1 + 2 * k2 + 2 * k3 + slope(state + h * k3))
        path += [state] * (step % steps == 0)
    return np.transpose(path, (2, 1, 0))


def _sir(rng: Rng, beta: Array, gamma: Array) -> Arrays:
    def slope(logs: Array) -> Array:  # of the shares that are susceptible and infected
        return np.array([-beta * np.exp(logs[1]), beta * np.exp(logs[0]) - gamma])

    logs = _solved(slope, np.log([[1 - 1e-6], [1e-6]]) + 0 * beta, 17, 40)
    return {"x": rng.binomial(1000, np.minimum(np.exp(logs[:, 1]), 1))}


def _lotka_volterra(rng: Rng, alpha: Array, beta: Array, gamma: Array, delta: Array) -> Arrays:
    def slope(logs: Array) -> Array:
        return np.array([alpha - beta * np.exp(logs[1]), delta * np.exp(logs[0]) - gamma])

    logs = _solved(slope, np.log([[30.0], [1.0]]) + 0 * alpha, 2.1, 60).reshape(-1, 20)
    return {"x": rng.lognormal(np.clip(logs, np.log(1e-10), np.log(1e4)), 0.1)}


_RATE, _CONTACT = stats.lognorm(0.5, scale=np.exp(-0.125)), stats.lognorm(0.5, scale=np.exp(-3))
MODELS: dict[str, Callable[[Path | None], lf.Model]] = {
    "two_moons": lambda _: lf.Model({"theta": _box(1, 2)}, _two_moons),
    "gaussian_linear": lambda _: lf.Model(
        {"theta": stats.norm(np.zeros(10), np.sqrt(0.1))}, _gaussian_linear
    ),
    "gaussian_linear_uniform": lambda _: lf.Model({"theta": _box(1, 10)}, _gaussian_linear),
    "gaussian_mixture": lambda _: lf.Model({"theta": _box(10, 2)}, _gaussian_mixture),
    "slcp": lambda _: lf.Model({"theta": _box(3, 5)}, _slcp),
    "bernoulli_glm": _bernoulli_glm,
    "bernoulli_glm_raw": partial(_bernoulli_glm, raw=True),
    "sir": lambda _: lf.Model(
        {"beta": stats.lognorm(0.5, scale=0.4), "gamma": stats.lognorm(0.2, scale=0.125)}, _sir
    ),
    "lotka_volterra": lambda _: lf.Model(
        {"alpha": _RATE, "beta": _CONTACT, "gamma": _RATE, "delta": _CONTACT}, _lotka_volterra
    ),
}


def c2st(draws: Array, reference: Array) -> float:
    """The five-fold accuracy of a classifier in telling the two samples apart. 0.5 is perfect."""
    from sklearn.model_selection import KFold, cross_val_score
    from sklearn.neural_network import MLPClassifier

    data = (np.vstack([reference, draws]) - reference.mean(axis=0)) / reference.std(axis=0)
    labels = np.repeat([0, 1], [len(reference), len(draws)])
    network = MLPClassifier((10 * data.shape[1],) * 2, max_iter=10_000, random_state=1)
    folds = KFold(5, shuffle=True, random_state=1)
    with threadpool_limits(1):  # on a busy machine, more threads only wait for each other
        return float(cross_val_score(network, data.astype(np.float32), labels, cv=folds).mean())


def observation_and_reference(name: str, data: Path | None) -> tuple[Array, Array]:
    task, form, _ = name.partition("_raw")
    return _read(task, f"observation{form}.csv", data)[0], _read(
        task, "reference_posterior_samples.csv.bz2", data
    )


def _one_task(name: str, data: Path | None, simulations: int, **options: Any) -> Json:
    """Draws are thinned, since the classifier would notice a value that a chain repeats."""
    (x, reference), model = observation_and_reference(name, data), MODELS[name](data)
    run, costs = timed_run(model, {"x": x}, simulations=simulations, chains=40, draws=250, thin=3, **options)
    draws = np.hstack([run.posterior[parameter].values.reshape(10_000, -1) for parameter in model.priors])
    return costs | {
        "c2st": c2st(draws, reference),
        "npe": _NPE_AT_100_000[name],
        "best": PUBLISHED[name].get(simulations),
        "rounds": run.info["rounds"],
        "seconds": costs["wall_seconds"],
    }


def run_tasks(
    names: Sequence[str],
    data: Path | None,
    results: Path | None,
    store: str,
    simulations: int,
    seed: int,
    **options: Any,
) -> Json:
    """C2ST on the benchmark tasks. Their observations and reference draws come with the package sbibm."""
    return {
        name: once(
            (results or Path(store)) / f"{name}-{simulations}-{seed}.json",
            partial(_one_task, name, data, simulations, store=f"{store}/{name}.zarr", seed=seed, **options),
        )
        for name in names or MODELS
    }
