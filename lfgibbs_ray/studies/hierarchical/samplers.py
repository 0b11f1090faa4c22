"""This module writes the paper's samplers for the hierarchical model as options for `lf.sample`."""

from typing import Any

import numpy as np
from scipy import stats

import lfgibbs_ray as lf
from lfgibbs_ray.arrays import Array, Json, Rng
from lfgibbs_ray.studies.hierarchical.model import GROUP_SIZE

DEFAULT_SAMPLERS = ("exact", "simple-global", "simple-local", "flexible-global", "abc-pass")
SAMPLERS = (*DEFAULT_SAMPLERS, "flexible-quantile", "flexible-neural", "auto")
PAPER_ACCEPTANCE = {"mu_u": 0.20, "tau_x": 0.18}
TREES: Json = {"trees": 60, "depth": 4, "learning_rate": 0.2}
FLEXIBLE_ROWS = 18_000  # This takes four groups of each near simulation. More hardly help.
TOLERANCES = {"mu_u": 0.5, "tau_x": 2.0}


def level_conditional(mu: Array, tau_mu: Array, tau_x: Array, mean: Array) -> tuple[Array, Array]:
    """Return the mean and sd of μ_u's normal full conditional."""
    precision = tau_mu + GROUP_SIZE * tau_x
    return (mu * tau_mu + GROUP_SIZE * tau_x * mean) / precision, precision**-0.5


def precision_conditional(mu_u: Array, mean: Array, precision: Array) -> tuple[float, Array]:
    """Return the shape and scale of τ_x's gamma full conditional."""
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
    """Return S_τ, which holds the mean and the precision, across groups, of each summary."""
    return [*_mean_and_precision(mean), *_mean_and_precision(precision)]


def level_features(mu: Array, tau_mu: Array, tau_x: Array, mean: Array, precision: Array) -> list[Array]:
    return [mu, tau_mu, tau_x, mean, precision]


def precision_features(mu_u: Array, mean: Array, precision: Array) -> list[Array]:
    return [*_mean_and_precision(mu_u), *symmetric(mean, precision)]


def precision_coordinates(mu_u: Array, mean: Array, precision: Array) -> list[Array]:
    """Return τ_x's features with the positive ones in logs, since long tails choose poor neighbours."""
    features = precision_features(mu_u, mean, precision)
    return [value if index in (0, 2) else np.log(value) for index, value in enumerate(features)]


def logged_level_features(
    mu: Array, tau_mu: Array, tau_x: Array, mean: Array, precision: Array
) -> list[Array]:
    """Return the information in `level_features`, with positive quantities in logs and with mean − μ."""
    return [mean, mean - mu, np.log(tau_mu), np.log(tau_x), np.log(precision), np.log(tau_x / tau_mu)]


def logged_precision_features(mu_u: Array, mean: Array, precision: Array) -> list[Array]:
    level, level_precision, centre, centre_precision, average, steadiness = precision_features(
        mu_u, mean, precision
    )
    logs = [np.log(level_precision / centre_precision), np.log(centre_precision), np.log(average)]
    return [centre, level - centre, *logs, np.log(steadiness * average**2)]


def _propose_level(mu: Array, tau_mu: Array, tau_x: Array, mean: Array) -> Any:
    return stats.norm(*level_conditional(mu, tau_mu, tau_x, mean))


def _propose_precision(mu_u: Array, mean: Array, precision: Array) -> Any:
    shape, scale = precision_conditional(mu_u, mean, precision)
    return stats.gamma(shape, scale=scale)


def _updates(sampler: str) -> list[Any]:
    """Return the sampler's updates of μ_u and τ_x."""
    if sampler == "exact":
        return [lf.Exact("mu_u", draw_mu_u), lf.Exact("tau_x", draw_tau_x)]
    if sampler == "abc-pass":
        return [
            lf.AbcPass("mu_u", ["mean", "precision"], tolerance=TOLERANCES["mu_u"], proposal=_propose_level),
            lf.AbcPass("tau_x", symmetric, tolerance=TOLERANCES["tau_x"], proposal=_propose_precision),
        ]
    half: Json = {"kernel": lf.Kernel(nearest=0.5, on=symmetric)}
    if sampler == "simple-global":
        return [
            lf.Regression("mu_u", level_features, **half),
            lf.Regression("tau_x", precision_features, **half),
        ]
    if sampler == "simple-local":
        near, near_in_logs = lf.Kernel(nearest=0.1), lf.Kernel(nearest=0.1, on=precision_coordinates)
        return [
            # Each simulation gives one group.
            lf.Regression("mu_u", level_features, local=near, max_rows=1, **half),
            lf.Regression("tau_x", precision_features, local=near_in_logs, **half),
        ]
    families = {
        "flexible-global": lf.families.Boosted(**TREES),
        "flexible-quantile": lf.families.BoostedQuantiles(**TREES),
    }
    half["max_rows"] = FLEXIBLE_ROWS
    half["family"] = families.get(sampler) or lf.families.Neural(width=32, steps=2000)
    return [
        lf.Regression("mu_u", logged_level_features, **half),
        lf.Regression("tau_x", logged_precision_features, transform="support", **half),
    ]


def sampler_options(sampler: str, simulations: int) -> Json:
    if sampler == "auto":
        return {"simulations": simulations}
    return {
        "updates": [*_updates(sampler), lf.Exact("mu", draw_mu), lf.Exact("tau_mu", draw_tau_mu)],
        "simulations": simulations,
        "separate_simulations": True,
    }
