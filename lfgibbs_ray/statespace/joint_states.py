"""Given Gaussian observations of λ, all the states are jointly Gaussian. This module draws them at once.

Each day's states depend only on the days next to it, so their precision is banded, and its Cholesky
factorisation takes time in proportion to the number of days.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from lfgibbs_ray.arrays import Array, Rng
from lfgibbs_ray.errors import Error
from lfgibbs_ray.statespace.dynamics import LEVEL, SEASON, WEEKDAY, G, initial_precision, loadings

_STATES = 36
_BANDS = _STATES + 2  # G reaches one place below its diagonal.
_SEEN = np.array([9 * parameter + state for parameter in range(4) for state in (LEVEL, WEEKDAY, SEASON)])
_ROW, _COLUMN = np.tril_indices(len(_SEEN))
_WHOLE_G = np.kron(np.eye(4), G)


def _bands(lower: Array) -> Array:
    """Convert a (72, 36) block column of the precision to LAPACK's lower band storage."""
    column = np.arange(_STATES)[:, None]
    return np.vstack([lower, np.zeros((2, _STATES))])[column + np.arange(_BANDS), column]


@dataclass(frozen=True)
class Smoothed:
    """The states' posterior is Gaussian, with precision L Lᵀ and mean L⁻ᵀ `whitened`. L is `factor`."""

    factor: Array
    whitened: Array
    log_evidence: float  # This is log p(observations | variances), up to a constant.

    def _solve(self, right: Array) -> Array:
        return lapack.dtbtrs(self.factor, right, uplo="L", trans="T")[0].reshape(-1, 4, 9)

    def mean(self) -> Array:
        """Return the posterior means of θ₀ to θ_T."""
        return self._solve(self.whitened)

    def draw(self, rng: Rng) -> Array:
        return self._solve(self.whitened + rng.standard_normal(self.whitened.shape))


class Observations:
    """λ is observed as `values` (days, 4), whose `precisions` (days, 4, 4) are zero on unobserved days."""

    def __init__(self, values: Array, precisions: Array, in_season: Array) -> None:
        self.values, self.precisions, self.in_season = values, precisions, in_season

    def inflated(self, inflations: Array) -> "Observations":
        return Observations(self.values, self.precisions / inflations[:, None, None], self.in_season)

    def smooth(self, variances: Array) -> Smoothed:
        f, precisions = np.tile(loadings(self.in_season), 4)[:, _SEEN], self.precisions
        entries = f[:, _ROW] * f[:, _COLUMN] * precisions[:, _SEEN[_ROW] // 9, _SEEN[_COLUMN] // 9]
        right = np.zeros((len(self.values) + 1, _STATES))
        right[1:, _SEEN] = f * np.einsum("tpq,tq->tp", precisions, self.values)[:, _SEEN // 9]
        days, step_precision = len(self.values), np.diag(1 / variances.ravel())
        ahead = _WHOLE_G.T @ step_precision @ _WHOLE_G
        below = -step_precision @ _WHOLE_G
        first = np.diag(np.tile(initial_precision(self.in_season), 4))
        bands = np.empty((days + 1, _STATES, _BANDS))
        bands[0] = _bands(np.vstack([first + ahead, below]))
        bands[1:-1] = _bands(np.vstack([step_precision + ahead, below]))
        bands[-1] = _bands(np.vstack([step_precision, 0 * below]))
        bands[1:, _SEEN[_COLUMN], _SEEN[_ROW] - _SEEN[_COLUMN]] += entries
        factor, failed = lapack.dpbtrf(bands.reshape(-1, _BANDS).T, lower=1, overwrite_ab=1)
        if failed:
            raise Error(
                "The data do not determine every state. Each weekday, and each side of the season, needs "
                "observed days."
            )
        whitened = lapack.dtbtrs(factor, right.reshape(-1, 1), uplo="L")[0]
        evidence = (
            0.5 * np.square(whitened).sum() - np.log(factor[0]).sum() - 0.5 * days * np.log(variances).sum()
        )
        return Smoothed(factor, whitened, float(evidence))
