"""A regression's options combine in many ways. This module builds the one family that carries them out."""

from typing import Any

from lfgibbs_ray.conditionals.chained import Chained
from lfgibbs_ray.conditionals.linear import Linear
from lfgibbs_ray.conditionals.local import LocalLeastSquares, LocalRefit
from lfgibbs_ray.conditionals.multivariate import LinearBayes, MultivariateGaussian
from lfgibbs_ray.conditionals.protocol import Family
from lfgibbs_ray.conditionals.residuals import WithResiduals
from lfgibbs_ray.model.kernel import Kernel


def assemble(chosen: Any, residuals: str, local: Kernel | None, targets: int, coordinates: int) -> Family:
    """Return the family to fit. The last `coordinates` columns of x only locate a row for a local fit."""
    family: Any = chosen or Linear()
    empirical = residuals == "empirical"
    least_squares = type(family) in (Linear, LinearBayes, MultivariateGaussian)
    if local and least_squares and not getattr(family, "heteroscedastic", False):
        interactions, intercept = getattr(family, "interactions", 1), not isinstance(family, LinearBayes)
        return LocalLeastSquares(local, coordinates, interactions, intercept, empirical)
    multivariate = getattr(family, "multivariate", False)
    if empirical:
        family = WithResiduals(family)
    if targets > 1 and not multivariate:
        family = Chained(family, targets)
    return LocalRefit(local, coordinates, family) if local else family
