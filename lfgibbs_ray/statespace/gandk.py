"""The g-and-k distribution has no closed-form density, so this module estimates it by L-moments.

The estimator is that of Peters, Chen and Gerlach (2016).

Q(z) = A + B (1 + c tanh(g z / 2)) (1 + z²)ᵏ z, with z standard normal and c = 0.8. Parameters are
the last axis of an array, as (A, B, g, k), or on the link scale as (A, log B, g, log(k + ½)).
"""

import numpy as np
from scipy import special

from lfgibbs_ray.arrays import Array, Rng
from lfgibbs_ray.numerics.compiling import compiled

C = 0.8
NAMES = ("A", "B", "g", "k")
_Z = np.linspace(-10, 10, 161)
_NEWTON_STEPS, _LARGEST_G, _LARGEST_K = 40, 10.0, 5.0
# Beyond this normal score lies 0.1 % of the mass, so a turn of Q out there changes little.
_INCREASING_UNTIL = 3.1


def _legendre(u: Array) -> Array:
    return np.stack(
        [np.ones_like(u), 2 * u - 1, 6 * u**2 - 6 * u + 1, 20 * u**3 - 30 * u**2 + 12 * u - 1], axis=-1
    )


# The trapezoid rule converges geometrically for an integrand so smooth and so quick to vanish.
_QUADRATURE = (
    _legendre(special.ndtr(_Z)) * (np.exp(-(_Z**2) / 2) / np.sqrt(2 * np.pi) * (_Z[1] - _Z[0]))[:, None]
)


def to_link(parameters: Array) -> Array:
    a, b, g, k = np.moveaxis(parameters, -1, 0)
    return np.stack([a, np.log(b), g, np.log(k + 0.5)], axis=-1)


def from_link(linked: Array) -> Array:
    a, log_b, g, kappa = np.moveaxis(linked, -1, 0)
    return np.stack([a, np.exp(log_b), g, np.exp(kappa) - 0.5], axis=-1)


def quantile(z: Array, parameters: Array) -> Array:
    """Return Q at the normal scores `z`, which run along a new last axis."""
    a, b, g, k = np.moveaxis(parameters[..., None], -2, 0)
    return a + b * (1 + C * np.tanh(g * z / 2)) * np.exp(k * np.log1p(z * z)) * z


def is_valid(parameters: Array) -> Array:
    """Return whether Q increases, which for k < 0 it need not."""
    curve = quantile(np.linspace(-_INCREASING_UNTIL, _INCREASING_UNTIL, 63), parameters)
    return np.asarray((np.diff(curve) > 0).all(axis=-1))


@compiled(nogil=True, error_model="numpy")
def _of_ordered(ordered: Array) -> Array:
    """Return the unbiased sample L-moments (Hosking, 1990). The values are centred to keep precision."""
    n = len(ordered)
    middle, b0, b1, b2, b3 = ordered[n // 2], 0.0, 0.0, 0.0, 0.0
    for rank in range(n):
        value = ordered[rank] - middle
        once = value * rank
        twice = once * (rank - 1)
        b0, b1, b2, b3 = b0 + value, b1 + once, b2 + twice, b3 + twice * (rank - 2)
    pairs = n * (n - 1.0)
    b0, b1, b2, b3 = b0 / n, b1 / pairs, b2 / (pairs * (n - 2)), b3 / (pairs * (n - 2) * (n - 3))
    return np.array([middle + b0, 2 * b1 - b0, 6 * b2 - 6 * b1 + b0, 20 * b3 - 30 * b2 + 12 * b1 - b0])


def l_moments(values: Array) -> Array:
    """Return the first four sample L-moments. There must be at least four values."""
    return _of_ordered(np.sort(np.asarray(values, float)))


def _standard_moments(g: Array, k: Array) -> Array:
    """Return the L-moments at A = 0 and B = 1, and their derivatives in g and in k."""
    tilt, logs = np.tanh(g[:, None] * _Z / 2), np.log1p(_Z**2)
    tails = np.exp(k[:, None] * logs) * _Z
    curve = (1 + C * tilt) * tails
    return np.stack([curve, C * (1 - tilt**2) * _Z / 2 * tails, curve * logs]) @ _QUADRATURE


def estimate(moments: Array) -> Array:
    """Solve for each row's parameters by Newton's method. They are NaN if no valid g-and-k matches."""
    with np.errstate(all="ignore"):
        target = moments[:, 2:] / moments[:, 1:2]
        shape, solved = np.zeros((len(moments), 2)), np.full((len(moments), 4), np.nan)
        active = np.flatnonzero(np.isfinite(target).all(axis=1) & (moments[:, 1] > 0))
        for _ in range(_NEWTON_STEPS):
            value, *slopes = _standard_moments(*shape[active].T)
            ratios = value[:, 2:] / value[:, 1:2]
            miss = target[active] - ratios
            done = (np.abs(miss) < 1e-10).all(axis=1)
            b = moments[active[done], 1] / value[done, 1]
            solved[active[done]] = np.column_stack(
                [moments[active[done], 0] - b * value[done, 0], b, shape[active[done]]]
            )
            (gg, gk), (kg, kk) = (
                ((slope[:, 2:] - ratios * slope[:, 1:2]) / value[:, 1:2]).T for slope in slopes
            )
            step = (
                np.column_stack([kk * miss[:, 0] - kg * miss[:, 1], gg * miss[:, 1] - gk * miss[:, 0]])
                / (gg * kk - kg * gk)[:, None]
            )
            step /= np.maximum(np.abs(step).max(axis=1, keepdims=True) / 0.5, 1)
            shape[active] = np.clip(
                shape[active] + np.nan_to_num(step), [-_LARGEST_G, -0.4999], [_LARGEST_G, _LARGEST_K]
            )
            if not len(active := active[~done]):
                break
        standard = np.column_stack([np.zeros(len(shape)), np.ones(len(shape)), shape])
        return np.where(is_valid(standard)[:, None], solved, np.nan)


def simulate_estimates(rng: Rng, linked: Array, sizes: Array) -> Array:
    """Simulate a day of `sizes` values at each row of `linked`, and return its link-scale estimate."""
    days = zip(from_link(linked), sizes, strict=True)
    return to_link(
        estimate(np.array([l_moments(quantile(rng.standard_normal(int(n)), day)) for day, n in days]))
    )
