"""A parameter may be regressed on another scale, since a bounded or skewed one is seldom linear as it stands.

A value y becomes z. On the scale "support", z = log(y − low) − log(high − y), without any end that is
infinite. On the scale "prior", z = Φ⁻¹(F(y)), where F is the prior's distribution function given its parents.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from lfgibbs_ray.arrays import Array, Rng
from lfgibbs_ray.conditionals.laws import LOG_ROOT_TWO_PI, unbounded
from lfgibbs_ray.model.distributions import Elementwise
from lfgibbs_ray.notes import Limits

_TINY = 1e-300  # This keeps the log finite for a value that lies on a bound.
_NO_BOUNDS = np.array(-np.inf), np.array(np.inf)


def narrowed(low: Array, high: Array, limits: Limits | None, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Return the support, less any range in which the simulator always fails."""
    if limits is None:
        return low, high
    below, above = (np.array(ends, float).reshape(shape) for ends in (limits["low"], limits["high"]))
    return np.fmax(low, below), np.fmin(high, above)


@dataclass(frozen=True)
class Scale:
    """`kind` is "identity", "support" (log or logit), "prior" (normal scores) or "classes".

    On the first two an integer k stands for the interval k ± ½.
    """

    kind: str
    low: Array
    high: Array
    integer: bool
    prior: Elementwise | None = None

    def select(self, index: Any, shape: tuple[int, ...]) -> "Scale":
        """Return the scale of `value[index]`, for a value of `shape`."""
        low, high = (np.broadcast_to(end, shape)[index] for end in (self.low, self.high))
        return Scale(self.kind, low, high, self.integer, self.prior and self.prior.select(index))

    @property
    def _ends(self) -> tuple[Array, Array]:
        return (self.low - 0.5, self.high + 0.5) if self.integer else (self.low, self.high)

    def _gaps(self, y: Array) -> tuple[Array, Array]:
        """Return the distance to each end, or 1 where there is no such end."""
        low, high = self._ends
        return tuple(np.where(np.isfinite(gap), np.maximum(gap, _TINY), 1.0) for gap in (y - low, high - y))  # type: ignore[return-value]

    def forward(self, y: Array, rng: Rng) -> tuple[Array, Array]:
        """Return the regressed value z, and log |dz/dy|."""
        if self.prior is not None:
            z = self.prior.to_scores(y, rng)
            return z, self.prior.log_density(y) + 0.5 * np.square(z) + LOG_ROOT_TWO_PI
        if self.integer and self.kind != "classes":
            y = y + rng.uniform(-0.5, 0.5, y.shape)
        if self.kind != "support":
            return y.astype(float), np.zeros(y.shape)
        (below, above), has_low, has_high = self._gaps(y), np.isfinite(self.low), np.isfinite(self.high)
        slope = np.where(has_low | has_high, has_low / below + has_high / above, 1.0)
        return np.where(has_low | has_high, np.log(below) - np.log(above), y), np.log(slope)

    def bounds(self) -> tuple[Array, Array]:
        """Return the bounds of z."""
        if self.prior is None:
            return _NO_BOUNDS if self.kind == "support" else self._ends
        low, high = self.prior.support
        if self.integer or not ((self.low > low).any() or (self.high < high).any()):
            return _NO_BOUNDS
        rng = np.random.default_rng(0)  # The prior is continuous, so nothing is drawn.
        return self.prior.to_scores(self.low, rng), self.prior.to_scores(self.high, rng)

    def inverse(self, z: Array) -> Array:
        y = z
        if self.prior is not None:
            y = self.prior.from_scores(z)
        elif self.kind == "support":
            low, high = self._ends
            has_low, has_high, safe = np.isfinite(low), np.isfinite(high), np.clip(z, -700, 700)
            with np.errstate(invalid="ignore"):
                between = low + (high - low) * special.expit(z)
                y = np.where(has_high, high - np.exp(-safe), z)
                y = np.where(has_low, np.where(has_high, between, low + np.exp(safe)), y)
        if self.integer:
            return np.clip(
                np.rint(y), np.maximum(self.low, -(2.0**62)), np.minimum(self.high, 2.0**62)
            ).astype(np.int64)
        if unbounded(self.low, self.high):
            return y
        # Only rounding can have put a draw on a bound.
        return np.clip(y, np.nextafter(self.low, np.inf), np.nextafter(self.high, -np.inf))
