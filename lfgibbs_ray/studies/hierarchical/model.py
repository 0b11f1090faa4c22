"""This module defines the paper's hierarchical model. Its summaries are each group's mean and precision.

x ~ N(μ_u, 1/τ_x), μ_u ~ N(μ, 1/τ_μ), μ ~ N(0, 1), and both precisions are Gamma(1, 1).
"""

import numpy as np
from scipy import stats

import lfgibbs_ray as lf
from lfgibbs_ray.arrays import Array, Arrays, Rng

GROUP_SIZE = 10


def simulate(rng: Rng, mu_u: Array, tau_x: Array) -> Arrays:
    """The summaries have known sampling distributions, but a simulator is not supposed to know that."""
    x = rng.standard_normal((GROUP_SIZE, *mu_u.shape))
    return {
        "mean": mu_u + x.mean(axis=0) / np.sqrt(tau_x)[:, None],
        "precision": tau_x[:, None] / x.var(axis=0, ddof=1),
    }


def hierarchical_model(groups: int = 10) -> lf.Model:
    return lf.Model(
        priors={
            "mu": stats.norm(0, 1),
            "tau_mu": stats.gamma(1),
            "tau_x": stats.gamma(1),
            "mu_u": lambda mu, tau_mu: stats.norm(mu, tau_mu**-0.5),
        },
        simulator=simulate,
        plates=[lf.Plate("group", groups, members=["mu_u", "mean", "precision"])],
    )


def draw_data(seed: int, replicate: int, groups: int = 10) -> tuple[Arrays, Array]:
    """Return a data set and its true group means, with μ = 0 and τ_μ = τ_x = 1 as in the paper."""
    rng = np.random.default_rng([seed, replicate])
    mu_u = rng.standard_normal((1, groups))
    return {name: value[0] for name, value in simulate(rng, mu_u, np.ones(1)).items()}, mu_u[0]
