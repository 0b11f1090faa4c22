"""Small models with exact posteriors, and a comparison whose tolerance is the Monte Carlo error."""

import hashlib
import importlib
import pkgutil
import tempfile
from pathlib import Path

import numpy as np
from scipy import stats

import lfgibbs_ray as lf

QUICK = {"simulations": 1000, "chains": 4, "draws": 60, "warmup": 10, "progress": False}


def noisy(rng, theta):
    return {"x": rng.normal(theta, 1)}


def normal_model(simulator=noisy, **options):
    """Given x, θ ~ N(x / 2, 1 / 2)."""
    return lf.Model({"theta": stats.norm(0, 1)}, simulator, **options)


NORMAL = [lf.Regression("theta", ["x"])]


def grouped(rng, level):
    return {"y": rng.normal(level, 1)}


def group_model(labels=3):
    priors = {"mu": stats.norm(0, 1), "level": lambda mu: stats.norm(mu, 1)}
    return lf.Model(priors, grouped, [lf.Plate("group", labels, ["level", "y"])])


GROUPS = [lf.Regression("level", ["mu", "y"])]
Y = {"y": [0.5, -1.0, 2.0]}


def gaussian_posterior(prior, design, noise, observed):
    """Return the means and sds for θ ~ N(0, prior) and observed ~ N(design θ, diag(noise))."""
    covariance = np.linalg.inv(np.linalg.inv(prior) + design.T / noise @ design)
    return covariance @ (design.T / noise) @ np.asarray(observed), np.sqrt(np.diag(covariance))


def group_posterior(y):
    count = len(y)
    return gaussian_posterior(1 + np.diag([0] + [1] * count), np.eye(count + 1)[1:], 1, y)


def grid_moments(log_density, *axes):
    """Return the means and sds on an even grid."""
    weights = np.exp(log_density - log_density.max())
    means = np.array([np.average(axis, weights=weights) for axis in axes])
    return means, np.sqrt([np.average(axis**2, weights=weights) for axis in axes] - means**2)


def errors(summary, mean, sd, rows, terms=4):
    """Return the worst error in a mean or an sd, in standard errors.

    These come from the chains' ESS, and from fitting about `terms` coefficients on `rows` rows.
    """
    noise = np.sqrt(1 / summary["ess"].to_numpy() + terms / rows)
    return max(
        np.abs((summary["mean"] - mean) / sd / noise).max(), np.abs((summary["sd"] / sd - 1) / noise).max()
    )


def contents(folder):
    return {
        str(path): hashlib.sha256(path.read_bytes()).hexdigest()
        for path in Path(folder).rglob("*")
        if path.is_file()
    }


def mentions(run, text):
    return any(text in warning for warning in run.warnings)


_QUICK_RUNS = tempfile.TemporaryDirectory()


def quick_run(model, observed, **options):
    """Make a run whose few draws only have to exist, for tests of what is done with them."""
    sizes = {"simulations": 300, "rounds": 1, "chains": 1, "draws": 4, "warmup": 0, "progress": False}
    store = tempfile.mkdtemp(dir=_QUICK_RUNS.name)
    return lf.sample(model, observed, store=store, address="inline", **sizes | options)


def descendants(base):
    """Return the package's classes that descend from `base` and that take a step themselves."""
    for package in ("auto", "kernels", "updates"):
        path = importlib.import_module(f"lfgibbs_ray.{package}").__path__
        for module in pkgutil.walk_packages(path, f"lfgibbs_ray.{package}."):
            importlib.import_module(module.name)
    found, waiting = set(), [base]
    while waiting:
        found.update(children := waiting.pop().__subclasses__())
        waiting += children
    return {
        kind for kind in found if kind.__module__.startswith("lfgibbs_ray.") and kind.step is not base.step
    }
