"""This module defines the paper's mixture model, and the true conditionals that fits are checked against.

s ~ N(((1 − 2b₁)θ₁, (1 − 2b₂)θ₂), Σ), with unit variances, correlation ρ, and P(b = 0) = ω.
"""

import numpy as np
from scipy import special, stats

import lfgibbs_ray as lf
from lfgibbs_ray.arrays import Array, Arrays, Rng

OMEGA, RHO = 0.3, 0.7
SD = np.sqrt(1 - RHO**2)
OBSERVED = {"s1": 2.5, "s2": 2.5}
MODES = ((0, 0), (0, 1), (1, 0), (1, 1))
TRUE_WEIGHTS = [OMEGA ** (2 - sum(mode)) * (1 - OMEGA) ** sum(mode) for mode in MODES]
# These are the coefficients of θ₁'s conditional mean. Every other term's is zero.
TRUE_COEFFICIENTS = {
    "s1": 1.0,
    "s2": -RHO,
    "theta2": RHO,
    "s1*b1": -2.0,
    "s2*b1": 2 * RHO,
    "theta2*b1": -2 * RHO,
    "theta2*b2": -2 * RHO,
    "theta2*b1*b2": 4 * RHO,
}


def simulate(rng: Rng, theta1: Array, theta2: Array, b1: Array, b2: Array) -> Arrays:
    first, second = rng.standard_normal((2, len(theta1)))
    return {"s1": (1 - 2 * b1) * theta1 + first, "s2": (1 - 2 * b2) * theta2 + RHO * first + SD * second}


def mixture_model() -> lf.Model:
    location, sign = stats.uniform(-20, 60), stats.bernoulli(1 - OMEGA)
    return lf.Model({"theta1": location, "theta2": location, "b1": sign, "b2": sign}, simulate)


def true_mean(s1: Array, s2: Array, theta2: Array, b1: Array, b2: Array) -> Array:
    """Return θ₁'s conditional mean, before truncation to its prior's support."""
    return (1 - 2 * b1) * (s1 - RHO * (s2 - (1 - 2 * b2) * theta2))


def true_probability(s1: Array, s2: Array, theta1: Array, theta2: Array, b2: Array) -> Array:
    """Return the conditional probability that b₁ = 1."""
    return special.expit(
        np.log((1 - OMEGA) / OMEGA) - 2 * theta1 * (s1 - RHO * (s2 - (1 - 2 * b2) * theta2)) / SD**2
    )


def true_density(theta1: Array, theta2: Array) -> Array:
    noise = stats.multivariate_normal(list(OBSERVED.values()), [[1, RHO], [RHO, 1]])
    means = (np.stack([(1 - 2 * b1) * theta1, (1 - 2 * b2) * theta2], axis=-1) for b1, b2 in MODES)
    return np.tensordot(TRUE_WEIGHTS, [noise.pdf(mean) for mean in means], 1)
