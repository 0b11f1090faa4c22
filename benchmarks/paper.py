"""The settings, exact conditionals and features of the paper's samplers for the hierarchical model."""

from typing import Any

import numpy as np

import lfgibbs_ray as lf
from benchmarks.aliases import Array, Json, Rng
from benchmarks.hierarchical import GROUP_SIZE

DEFAULT_SAMPLERS = ("exact", "simple-global", "simple-local", "flexible-global", "abc-pass")
WARMUP = 200
TREES: Json = {"trees": 60, "depth": 4, "learning_rate": 0.2}
FLEXIBLE_ROWS = 18_000  # four groups of each near simulation; more hardly help
TOLERANCES = {"mu_u": 0.5, "tau_x": 2.0}


def level_conditional(mu: Array, tau_mu: Array, tau_x: Array, mean: Array) -> tuple[Array, Array]:
    """μ_u's mean and sd."""
    precision = tau_mu + GROUP_SIZE * tau_x
    return (mu * tau_mu + GROUP_SIZE * tau_x * mean) / precision, precision**-0.5


def precision_conditional(mu_u: Array, mean: Array, precision: Array) -> tuple[float, Array]:
    """τ_x's shape and scale."""
    squares = ((GROUP_SIZE - 1) / precision + GROUP_SIZE * np.square(mean - mu_u)).sum(axis=-1)
    return 1 + mu_u.shape[-1] * GROUP_SIZE / 2, 1 / (1 + squares / 2)


def draw_mu(rng: Rng, mu_u: Array, tau_mu: Array) -> Array:
    precision = 1 + mu_u.shape[-1] * tau_mu
    return (
        tau_mu * mu_u.sum(axis=-1) + rng.standard_normal(np.shape(tau_mu)) * np.sqrt(precision)
    ) / precision


def draw_tau_mu(rng: Rng, mu_u: Array, mu: Array) -> Array:
    rate = 1 + np.square(mu_u - np.asarray(mu)[..., None]).sum(axis=-1) / 2
    return rng.standard_gamma(1 + mu_u.shape[-1] / 2, np.shape(mu)) / rate


def draw_mu_u(rng: Rng, mu: Array, tau_mu: Array, tau_x: Array, mean: Array) -> Array:
    centre, sd = level_conditional(mu, tau_mu, tau_x, mean)
    return centre + sd * rng.standard_normal(centre.shape)


def draw_tau_x(rng: Rng, mu_u: Array, mean: Array, precision: Array) -> Array:
    shape, scale = precision_conditional(mu_u, mean, precision)
    return rng.standard_gamma(shape, np.shape(scale)) * scale


def _mean_and_precision(values: Array) -> list[Array]:
    mean = values.sum(axis=-1) / values.shape[-1]
    deviations = values - mean[..., None]
    return [mean, (values.shape[-1] - 1) / np.vecdot(deviations, deviations)]


def symmetric(mean: Array, precision: Array) -> list[Array]:
    """S_τ: the mean and the precision, across groups, of each summary."""
    return [*_mean_and_precision(mean), *_mean_and_precision(precision)]


def level_features(mu: Array, tau_mu: Array, tau_x: Array, mean: Array, precision: Array) -> list[Array]:
    return [mu, tau_mu, tau_x, mean, precision]


def precision_features(mu_u: Array, mean: Array, precision: Array) -> list[Array]:
    return [*_mean_and_precision(mu_u), *symmetric(mean, precision)]


def logged_level_features(
    mu: Array, tau_mu: Array, tau_x: Array, mean: Array, precision: Array
) -> list[Array]:
    """The same information, with positive quantities in logs and the mean taken from μ."""
    return [mean, mean - mu, np.log(tau_mu), np.log(tau_x), np.log(precision), np.log(tau_x / tau_mu)]


def logged_precision_features(mu_u: Array, mean: Array, precision: Array) -> list[Array]:
    level, level_precision, centre, centre_precision, average, steadiness = precision_features(
        mu_u, mean, precision
    )
    logs = [np.log(level_precision / centre_precision), np.log(centre_precision), np.log(average)]
    return [centre, level - centre, *logs, np.log(steadiness * average**2)]


def global_updates(*, flexible: bool) -> list[Any]:
    """The simple-global or the flexible-global sampler."""
    options: Json = {"kernel": lf.Kernel(nearest=0.5, on=symmetric)}
    if flexible:
        options |= {"family": lf.families.Boosted(**TREES), "max_rows": FLEXIBLE_ROWS}
        level = lf.Regression("mu_u", logged_level_features, **options)
        precision = lf.Regression("tau_x", logged_precision_features, transform="support", **options)
    else:
        level = lf.Regression("mu_u", level_features, **options)
        precision = lf.Regression("tau_x", precision_features, **options)
    return [level, precision, lf.Exact("mu", draw_mu), lf.Exact("tau_mu", draw_tau_mu)]
