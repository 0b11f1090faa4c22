"""A later round simulates from only a part of the prior: a rotated box in the priors' normal scores.

Along any orthonormal axes the scores are independent and standard normal. So the prior within a box can be
drawn exactly, has the known mass Π (Φ(high) − Φ(low)), and needs no weights. See `scores.py` for the columns.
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
_DRAWS_PER_AXIS = 15  # With fewer, the draws cannot tell how to rotate a box.


@dataclass(frozen=True)
class Region:
    axes: Array  # The columns are orthonormal. The bands' axes are not rotated.
    low: Array
    high: Array
    members: Array  # This counts the members in each band.

    @classmethod
    def of(cls, arrays: Arrays) -> "Region | None":
        """Rebuild a region from its stored arrays. None stands for the whole prior."""
        if "axes" not in arrays:
            return None
        return cls(arrays["axes"], arrays["low"], arrays["high"], arrays.get("members", _NO_BANDS))

    @classmethod
    def core(cls, scores: Array, sds: float, members: Array = _NO_BANDS) -> "Region":
        """Return the box that reaches `sds` sds each way from the median, along the principal axes.

        Each side's sd is taken from the tail on that side, which allows for skewness.
        """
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
        """Return a box that holds all the scores, with a margin.

        The margin is smaller on a side where the prior density rises, or most new draws would lie there.
        """
        wide, tight = (cls.core(scores, sds, members) for sds in (margin, max(2 * margin / 3, _LEAST_MARGIN)))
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
        """Return each row's distance from the box's middle, in half widths, ignoring the plates."""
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
        """Return the log mass with one member in each band, which measures what a pooled fit gains."""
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
    """Return the 5, 50 and 95 % points of each scalar outside the plates, to show how rounds settle."""
    outer = [flat_rows(draws[name]) for name in graph.declared if name not in graph.plate_of]
    return np.quantile(np.hstack(outer), [0.05, 0.5, 0.95], axis=0) if outer else np.zeros((3, 0))
