"""The shape of the posterior as far as it is known, from which the kernels make their proposals.

With θ for the coordinates outside the plates and x for the members, it is q(θ) q(x | θ). Both factors are
Gaussian. They change only between windows of the warm-up, and a poor one costs speed but not correctness.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng
from lfgibbs_ray.kernels.climbing import outer_curvature, typical_scores
from lfgibbs_ray.kernels.gaussian import Gaussian, Stencils
from lfgibbs_ray.kernels.multiple_try import one_unit, propose
from lfgibbs_ray.model.derived import GLOBAL


@dataclass(frozen=True)
class OuterGaussian:
    """q(θ), for each chain."""

    mean: Array  # (chains, size)
    precision: Array  # (chains, size, size)
    _roots: dict[tuple[int, ...], tuple[Array, Array]] = field(default_factory=dict)  # only a cache

    @cached_property
    def widest_sds(self) -> Array:
        """Return each element's marginal sd, in the chain where it is largest."""
        return np.sqrt(np.diagonal(np.linalg.inv(self.precision), axis1=1, axis2=2).max(axis=0))

    def propose(
        self, rng: Rng, coordinates: Array, part: list[int], log_step_size: Array, count: int
    ) -> tuple[Array, Array]:
        """Propose the elements in `part` given the rest. Return candidates and their log references."""
        if (key := tuple(part)) not in self._roots:
            inverse = np.linalg.inv(np.linalg.cholesky(self.precision[:, part][:, :, part]))
            self._roots[key] = inverse @ self.precision[:, part], inverse @ np.eye(coordinates.shape[1])[part]
        whitening, colouring = self._roots[key]
        z = (whitening @ (coordinates - self.mean)[..., None])[..., 0]
        scores, log_reference = propose(rng, z, one_unit(len(part)), log_step_size, count)
        return coordinates[:, None] + (scores - z[:, None]) @ colouring, log_reference[..., 0]


@dataclass(frozen=True)
class Geometry:
    members: Gaussian
    outer: OuterGaussian | None  # It is None where no continuous parameter lies outside the plates.


@dataclass(frozen=True)
class SampleCovariance:
    """The covariance of θ in one window of the warm-up, and the effective number of draws behind it."""

    covariance: Array
    effective_draws: Array


def _copies(arrays: Arrays) -> Arrays:
    """Sums depend on memory order in their last bits, and a checkpoint restores C order."""
    return {name: np.array(value, order="C") for name, value in arrays.items()}


def geometry_at(
    rng: Rng, stencils: Stencils, centre: Arrays, steps: Arrays, seen: SampleCovariance | None = None
) -> Geometry:
    """Expand the target about `centre`. The more draws were `seen`, the more q(θ) follows them instead."""
    members = Gaussian(stencils, _copies(centre), _copies(steps))
    if not (size := members.levels[GLOBAL].size):
        return Geometry(members, None)
    covariance = outer_curvature(members, typical_scores(members, rng)).covariance(steps[GLOBAL])
    if seen:
        weight = (seen.effective_draws / (seen.effective_draws + 5 + size**2 / 2))[:, None, None]
        covariance = weight * seen.covariance + (1 - weight) * covariance
    sds = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    scale = sds[:, :, None] * sds[:, None]
    # On a rough density, rounding can leave the correlations indefinite.
    sizes, axes = np.linalg.eigh(covariance / scale)
    precision = (axes / (np.abs(sizes) + 1e-10)[:, None]) @ axes.mT / scale
    mean = members.centre[GLOBAL]
    return Geometry(members, OuterGaussian(np.array(mean, order="C"), np.array(precision, order="C")))
