"""A prior's log density for inner loops. SciPy's checks of its arguments cost several times the formula."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import stats

from lfgibbs_ray.arrays import Array
from lfgibbs_ray.model.distributions import Elementwise
from lfgibbs_ray.model.linked import Series
from lfgibbs_ray.model.priors import Prior


def log_density(distribution: Any, value: Array) -> Array:
    """Through the methods that SciPy documents for subclasses. It may be NaN where SciPy gives −inf."""
    if isinstance(distribution, Series):
        return distribution.log_density(value, log_density)
    if not isinstance(distribution, Elementwise):
        return distribution.log_density(value)
    family = distribution.family
    if type(family) is type(stats.norm):
        _, location, scale = family._parse_args(*distribution.args, **distribution.keywords)
        z = (value - location) / scale
        return -0.5 * z * z - np.log(scale * np.sqrt(2 * np.pi))
    ours = getattr(type(family), "logpdf", None) is stats.rv_continuous.logpdf
    if not (ours and family.name in vars(stats)):
        return distribution.log_density(value)
    shapes, location, scale = family._parse_args(*distribution.args, **distribution.keywords)
    z, (low, high) = (value - location) / scale, family._get_support(*shapes)
    if not ((z > low) & (z < high) & family._argcheck(*shapes)).all():
        return distribution.log_density(value)
    shapes = [own.reshape(1) if own.size == 1 else np.broadcast_to(own, z.shape).ravel() for own in shapes]
    return family._logpdf(z.ravel(), *shapes).reshape(z.shape) - np.log(scale)


class QuickDensity:
    def __init__(self, prior: Prior) -> None:
        self.prior = prior
        # An elementwise distribution with no parents broadcasts over any batch.
        fixed = prior.given({}, 1) if type(prior) is Prior and not prior.parents else None
        self._fixed = fixed if isinstance(fixed, Elementwise) else None

    def __call__(self, values: Mapping[str, Array]) -> Array:
        value = values[self.prior.name]
        return log_density(self._fixed or self.prior.given(values, len(value)), value)
