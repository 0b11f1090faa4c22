"""The innovation scales redrawn with the standardised innovations held fixed (Yu and Meng, 2011).

Given the states, a small variance can hardly move. Given the standardised innovations, λ is linear
in θ₀ and in the 36 scales, and there a small one moves freely. Doing both mixes in either case.
"""

import math

import numpy as np
from scipy import linalg, signal

from lfgibbs_ray.arrays import Array, Rng
from lfgibbs_ray.statespace.dynamics import RATE, SEASON, SHAPE, WEEKDAY, initial_precision
from lfgibbs_ray.statespace.joint_states import Observations

_PASSES = 3
_LOG_SCALES = math.log(math.sqrt(RATE) / 4), 0.0  # where the second proposal looks
# Which of level, weekday effect and season effect each state feeds.
_FEEDS = np.eye(3)[[0, 0, 1, 1, 1, 1, 1, 1, 2]]


def responses(shocks: Array) -> Array:
    """What each state's own shocks (times, 4, 9) add to the level, weekday or season effect."""
    paths = np.cumsum(shocks, axis=0)
    paths[1:, :, 1], paths[0, :, 1] = np.cumsum(paths[:-1, :, 1], axis=0), 0
    for lag in range(6):
        # A shock to the lag-th weekday state enters the next 6 − lag sums.
        numerator = [1.0] if lag == 0 else [0.0, *[-1.0] * (6 - lag)]
        paths[:, :, WEEKDAY + lag] = signal.lfilter(
            numerator, np.ones(7), shocks[:, :, WEEKDAY + lag], axis=0
        )
    return paths


def _log_prior(scale: float) -> float:
    """Of log |scale|."""
    return -2 * SHAPE * math.log(abs(scale)) - RATE / (scale * scale)


def draw_scales(rng: Rng, scales: Array, precision: Array, shift: Array) -> Array:
    """Metropolis steps for signed scales with log likelihood shiftᵀσ − σᵀ precision σ / 2.

    One proposal follows the likelihood and one the prior, since either can dominate.
    """
    scales, count = scales.copy(), len(scales)
    for _ in range(_PASSES):
        normals = rng.standard_normal(count).tolist()
        thresholds = (-rng.standard_exponential((count, 2))).tolist()
        wide = (np.exp(rng.uniform(*_LOG_SCALES, count)) * rng.choice([-1, 1], count)).tolist()
        for i in range(count):
            own, scale = float(precision[i, i]), float(scales[i])
            linear = float(shift[i] - precision[i] @ scales) + own * scale
            if own > 0:
                new = linear / own + normals[i] / math.sqrt(own)
                if thresholds[i][0] < _log_prior(new) - _log_prior(scale) - math.log(abs(new / scale)):
                    scale = new
            new = wide[i]
            gain = (new - scale) * (linear - own * (new + scale) / 2) + _log_prior(new) - _log_prior(scale)
            reachable = _LOG_SCALES[0] < math.log(abs(scale)) < _LOG_SCALES[1]
            scales[i] = new if reachable and thresholds[i][1] < gain else scale
    return scales


def interweave(rng: Rng, observations: Observations, steps: Array, variances: Array) -> tuple[Array, Array]:
    """New variances, and the level, weekday and season effect that go with them, as (days, 4, 3)."""
    scales, days = np.sqrt(variances), len(steps)
    impulse = np.zeros((days + 1, 4, 9))
    impulse[0] = 1
    paths = np.stack([responses(impulse)[1:], responses(steps / scales)], axis=1)  # (days, 2, 4, 9)
    seen = paths.copy()
    seen[..., SEASON] *= observations.in_season[:, None, None]
    # Each row of the weighted design belongs to one g-and-k parameter of one day.
    weighted = (observations.precisions[:, :, None, :, None] * seen[:, None]).reshape(days, 4, 72)
    precision = np.stack([seen[:, :, p].reshape(days, 18).T @ weighted[:, p] for p in range(4)])
    precision = precision.reshape(4, 2, 9, 72).swapaxes(0, 1).reshape(72, 72)
    shift = observations.values.ravel() @ weighted.reshape(-1, 72)
    # θ₀ is integrated out while the scales move, and drawn afterwards.
    root = linalg.cholesky(
        precision[:36, :36] + np.diag(np.tile(initial_precision(observations.in_season), 4)), lower=True
    )
    cross, start_shift = (
        linalg.solve_triangular(root, part, lower=True) for part in (precision[:36, 36:], shift[:36])
    )
    signed = draw_scales(
        rng, scales.ravel(), precision[36:, 36:] - cross.T @ cross, shift[36:] - cross.T @ start_shift
    )
    start = linalg.solve_triangular(root.T, start_shift - cross @ signed + rng.standard_normal(36))
    effects = (paths * np.stack([start, signed]).reshape(2, 4, 9)).sum(axis=1) @ _FEEDS
    return np.square(signed).reshape(4, 9), effects
