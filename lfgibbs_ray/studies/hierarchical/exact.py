"""The samplers are scored against the exact posterior, which this module computes.

Given both precisions, μ and the group means are Gaussian in closed form. The two log precisions are
integrated by quadrature on a grid.
"""

from dataclasses import dataclass

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays
from lfgibbs_ray.studies.hierarchical.model import GROUP_SIZE

_POINTS, _SPAN = 64, 8.0


@dataclass(frozen=True)
class ExactPosterior:
    mean: Arrays
    sd: Arrays
    tau_x: Array  # These are the grid's points.
    tau_x_density: Array
    weights: Array  # Each cell of the grid has a weight, and a Gaussian for the first group's mean.
    first_means: Array
    first_sds: Array


def _given_precisions(
    tau_mu: Array, tau_x: Array, means: Array, squares: float, sizes: Array
) -> tuple[Array, ...]:
    """Return the log posterior of both log precisions, and μ's mean and variance given them."""
    precision = 1 / (1 / tau_mu[..., None] + 1 / (sizes * tau_x[..., None]))
    total, weighted = 1 + precision.sum(axis=-1), precision @ means
    log_density = 0.5 * (
        np.log(precision).sum(axis=-1) - np.log(total) - precision @ means**2 + weighted**2 / total
    )
    log_density += 0.5 * (sizes - 1).sum() * np.log(tau_x) - 0.5 * squares * tau_x
    return log_density + np.log(tau_mu * tau_x) - tau_mu - tau_x, weighted / total, 1 / total


def exact_posterior(means: Array, squares: float, sizes: Array) -> ExactPosterior:
    """Return the posterior, given each group's mean and size, and the sum of squares within groups."""
    centres, spans = np.zeros(2), np.full(2, 12.0)
    for _ in range(4):  # Each pass centres the grid on what the last one found.
        axes = centres[:, None] + spans[:, None] * np.linspace(-1, 1, _POINTS)
        tau_mu, tau_x = np.exp(np.meshgrid(*axes, indexing="ij"))
        log_density, mu, mu_variance = _given_precisions(tau_mu, tau_x, means, squares, sizes)
        weights = np.exp(log_density - log_density.max())
        weights /= weights.sum()
        margins = np.stack([weights.sum(axis=1), weights.sum(axis=0)])
        centres = (margins * axes).sum(axis=1)
        spans = _SPAN * np.maximum(
            np.sqrt((margins * (axes - centres[:, None]) ** 2).sum(axis=1)), spans / _POINTS
        )
    total = tau_mu[..., None] + sizes * tau_x[..., None]
    pull = tau_mu[..., None] / total
    levels = pull * mu[..., None] + (1 - pull) * means
    level_variances = 1 / total + pull**2 * mu_variance[..., None]
    given = {
        "mu": (mu, mu_variance),
        "tau_mu": (tau_mu, 0),
        "tau_x": (tau_x, 0),
        "mu_u": (levels, level_variances),
    }
    mean = {name: np.tensordot(weights, m, 2) for name, (m, _) in given.items()}
    sd = {
        name: np.sqrt(np.tensordot(weights, (m - mean[name]) ** 2 + v, 2)) for name, (m, v) in given.items()
    }
    density = margins[1] / (tau_x[0] * (axes[1, 1] - axes[1, 0]))
    return ExactPosterior(
        mean,
        sd,
        tau_x[0],
        density,
        weights.ravel(),
        levels[..., 0].ravel(),
        np.sqrt(level_variances[..., 0]).ravel(),
    )


def posterior_of(observed: Arrays) -> ExactPosterior:
    squares = float(((GROUP_SIZE - 1) / observed["precision"]).sum())
    return exact_posterior(observed["mean"], squares, np.full(len(observed["mean"]), GROUP_SIZE))
