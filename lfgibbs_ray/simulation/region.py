"""The part of the prior that a later round simulates from: a turned box in the priors' normal scores.

Along any axes those are independent and standard normal. The prior within a box is then drawn exactly, has a
known mass, and needs no weights. See `scores.py` for the columns.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from lfgibbs_ray.arrays import Array, Arrays, Rng, flat_rows
from lfgibbs_ray.conditionals.laws import log_normal_mass, truncated_normal
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.simulation.scores import values_at

FURTHEST_SCORE, _LEAST_MARGIN, _OPEN = 6.0, 4.0, 40.0
_NO_BANDS = np.zeros(0, int)
_DRAWS_PER_AXIS = 15  # with fewer, the draws cannot tell how to turn a box


@dataclass(frozen=True)
class Region:
    axes: Array  # orthonormal columns; those of the bands are not turned
    low: Array
    high: Array
    members: Array  # in each band

    @classmethod
    def of(cls, arrays: Arrays) -> "Region | None":
        """None stands for the whole prior."""
        if "axes" not in arrays:
            return None
        return cls(arrays["axes"], arrays["low"], arrays["high"], arrays.get("members", _NO_BANDS))

    @classmethod
    def core(cls, scores: Array, sds: float, members: Array = _NO_BANDS) -> "Region":
        """So many sds each way along the principal axes. A skewed side goes by its own tail."""
        scores, axes = np.clip(scores, -FURTHEST_SCORE, FURTHEST_SCORE), np.eye(scores.shape[1])
        if 1 < (size := len(axes) - 2 * len(members)) <= len(scores) / _DRAWS_PER_AXIS:
            axes[:size, :size] = np.linalg.eigh(np.cov(scores[:, :size].T))[1]
        low, middle, high = np.quantile(scores @ axes, special.ndtr([-2, 0, 2]), axis=0)
        below, above = (
            np.where(high - low > 1e-12, gap / 2 + 0.01 * (high - low), 0.1)
            for gap in (middle - low, high - middle)
        )
        return cls(axes, middle - sds * below, middle + sds * above, members)

    @classmethod
    def around(cls, scores: Array, margin: float, members: Array = _NO_BANDS) -> "Region":
        """It holds them all. Its margin is less where the prior climbs, or most draws would lie there."""
        wide, tight = (cls.core(scores, own, members) for own in (margin, max(2 * margin / 3, _LEAST_MARGIN)))
        low, high = (
            np.where(near**2 - far**2 > 1, near, far)
            for near, far in ((tight.low, wide.low), (tight.high, wide.high))
        )
        along = np.clip(scores, -FURTHEST_SCORE, FURTHEST_SCORE) @ wide.axes
        room = 0.7 * along.std(axis=0)
        low, high = np.minimum(low, along.min(axis=0) - room), np.maximum(high, along.max(axis=0) + room)
        # A band that leaves a member most of its prior gains nothing.
        lowest, highest = wide._bands
        ends = np.minimum(low[lowest], low[highest]), np.maximum(high[lowest], high[highest])
        loose = log_normal_mass(*ends) > np.log(0.5)
        low[lowest] = low[highest] = np.where(loose, -_OPEN, ends[0])
        high[lowest] = high[highest] = np.where(loose, _OPEN, ends[1])
        return replace(wide, low=low, high=high)

    @property
    def _outer(self) -> slice:
        return slice(len(self.low) - 2 * len(self.members))

    @property
    def _bands(self) -> tuple[slice, slice]:
        middle = len(self.low) - len(self.members)
        return slice(self._outer.stop, middle), slice(middle, None)

    def distances(self, scores: Array) -> Array:
        """From its middle, in half widths, outside the plates."""
        gaps = (2 * scores @ self.axes - self.low - self.high) / (self.high - self.low)
        return np.linalg.norm(gaps[:, self._outer], axis=1)

    def _log_masses(self) -> tuple[float, Array]:
        lowest, highest = self._bands
        outer = log_normal_mass(self.low[self._outer], self.high[self._outer])
        return float(outer.sum()), log_normal_mass(self.low[lowest], self.high[highest])

    @property
    def log_mass(self) -> float:
        outer, bands = self._log_masses()
        return outer + float(bands @ self.members)

    @property
    def log_breadth(self) -> float:
        """Its log mass as one member sees it, which is what a pooled fit gains by."""
        outer, bands = self._log_masses()
        return outer + float(bands.sum())

    def holds(self, scores: Array, room: Array | float = 0.0) -> Array:
        along = scores @ self.axes
        return np.asarray(
            ((along >= self.low + room - 1e-9) & (along <= self.high - room + 1e-9)).all(axis=1)
        )

    def scores(self, rng: Rng, rows: int) -> Array:
        centre = np.zeros((rows, len(self.low)))
        along, (lowest, highest) = truncated_normal(rng, centre, np.ones(1), self.low, self.high), self._bands
        along[:, lowest], along[:, highest] = self.low[lowest], self.high[highest]
        return along @ self.axes.T

    def covers(self, other: "Region") -> bool:
        return bool(self.holds(other.scores(np.random.default_rng(0), 1000)).mean() > 0.98)


def draw_within(
    graph: Graph, region: Region | None, rng: Rng, rows: int, given: Arrays | None = None
) -> Arrays:
    return values_at(graph, region.scores(rng, rows), rng, given) if region else graph.draw(rng, rows, given)


def outer_quantiles(graph: Graph, draws: Arrays) -> Array:
    """The 5, 50 and 95 % points of each scalar outside the plates, as declared, to show how rounds settle."""
    outer = [flat_rows(draws[name]) for name in graph.declared if name not in graph.plate_of]
    return np.quantile(np.hstack(outer), [0.05, 0.5, 0.95], axis=0) if outer else np.zeros((3, 0))
