"""The paper's sampler updates the states one day at a time, given the days on either side.

Days of equal parity are independent given the others, so each half is one batch.
"""

from collections.abc import Callable

import numpy as np

from lfgibbs_ray.arrays import Array, Rng
from lfgibbs_ray.statespace.dynamics import G, initial_precision, loadings

# This takes f and q, each (chains, days, 4), and those days' indices, and returns a draw of λ − f.
DrawShift = Callable[[Array, Array, Array], Array]


def _gaussian(rng: Rng, precision: Array, shift: Array) -> tuple[Array, Array, Array]:
    """Return the means, draws and covariance of N(P⁻¹ b, P⁻¹).

    The precisions P are shaped (chains, 4, 9, 9), and the shifts b (chains, times, 4, 9).
    """
    root = np.linalg.inv(np.linalg.cholesky(precision))
    covariance = root.swapaxes(-1, -2) @ root
    mean = shift.swapaxes(1, 2) @ covariance
    return mean.swapaxes(1, 2), (mean + rng.standard_normal(mean.shape) @ root).swapaxes(1, 2), covariance


def sweep_states(
    rng: Rng, states: Array, variances: Array, in_season: Array, observed: Array, draw_shift: DrawShift
) -> Array:
    """Update every state once. `states` are θ₀ to θ_{T+1}, shaped (chains, days + 2, 4, 9)."""
    states, tau, f_all = states.copy(), 1 / variances[:, None], loadings(in_season)
    ahead = (G.T * tau[:, 0, :, None, :]) @ G
    first = ahead + np.diag(initial_precision(in_season))
    states[:, :1] = _gaussian(rng, first, (tau * states[:, 1:2]) @ G)[1]
    for parity in (0, 1):
        days = np.arange(parity, len(in_season), 2)
        shift = tau * (states[:, days] @ G.T) + (tau * states[:, days + 2]) @ G
        mean, free, covariance = _gaussian(rng, ahead + tau[:, 0, :, None, :] * np.eye(9), shift)
        if (seen := observed[days]).any():
            f = f_all[days[seen]][:, None]
            gain = (f[:, 0] @ covariance).swapaxes(1, 2)
            centre, q = (mean[:, seen] * f).sum(axis=-1), (gain * f).sum(axis=-1)
            linked = centre + draw_shift(centre, q, days[seen])
            # A free draw, moved along R F until Fᵀθ = λ, is a draw of θ given λ.
            free[:, seen] += gain * ((linked - (free[:, seen] * f).sum(axis=-1)) / q)[..., None]
        states[:, days + 1] = free
    states[:, -1] = states[:, -2] @ G.T + np.sqrt(variances) * rng.standard_normal(variances.shape)
    return states
