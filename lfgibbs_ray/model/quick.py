"""SciPy's families without their checks, which in a sweep cost several times the formulas."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special, stats

from lfgibbs_ray.arrays import Array

_METHODS = ("logpdf", "cdf", "sf", "ppf", "isf")


def quick_call(
    family: Any, method: str, x: Array, args: Sequence[Array], keywords: Mapping[str, Array]
) -> Array | None:
    """Call the formula that SciPy documents for subclasses. Return None if any value needs its checks."""
    original: Any = getattr(stats, family.name, family.name)
    if method not in _METHODS or type(family) is not type(original):
        return None
    if getattr(type(family), method, None) is not getattr(stats.rv_continuous, method):
        return None  # This family overrides the public method, which may do more than call the formula.
    shapes, location, scale = family._parse_args(*args, **keywords)
    inverse = method in ("ppf", "isf")
    z = np.asarray(x if inverse else (x - location) / scale, float)
    low, high = (0, 1) if inverse else family._get_support(*shapes)
    ordinary = (z > low) & (z < high) & (family._argcheck(*shapes) & (scale > 0))
    if not (ordinary.ndim and ordinary.size and ordinary.all()):
        return None
    flat = [
        (a if a.shape == ordinary.shape else np.broadcast_to(a, ordinary.shape)).ravel() for a in (z, *shapes)
    ]
    result = np.asarray(getattr(family, f"_{method}")(*flat)).reshape(ordinary.shape)
    if inverse:
        return result * scale + location
    return result - np.log(scale) if method == "logpdf" else result


def _log_choose(n: Array, k: Array) -> Array:
    return special.gammaln(n + 1) - special.gammaln(k + 1) - special.gammaln(n - k + 1)


def _unrepeated(argument: Array) -> Array:
    """Shorten each axis along which an argument is constant, as a column of trials is along the states."""
    for axis in range(argument.ndim):
        first = argument.take([0], axis)
        argument = first if (argument == first).all() else argument
    return argument


# SciPy broadcasts the counts before it takes their factorials, which then cost most of a likelihood.
_LOG_MASSES: dict[type, Callable[..., Array]] = {
    type(stats.bernoulli): lambda k, p: np.log((1 - k) + (2 * k - 1) * p),
    type(stats.poisson): lambda k, mu: special.xlogy(k, mu) - mu - special.gammaln(k + 1),
    type(stats.binom): lambda k, n, p: (
        _log_choose(_unrepeated(n), k) + special.xlogy(k, p) + special.xlog1py(n - k, -p)
    ),
    type(stats.nbinom): lambda k, n, p: (
        special.gammaln(n + k)
        - special.gammaln(_unrepeated(n))
        - special.gammaln(k + 1)
        + n * np.log(p)
        + special.xlog1py(k, -p)
    ),
}


def quick_log_mass(
    family: Any, k: Array, args: Sequence[Array], keywords: Mapping[str, Array]
) -> Array | None:
    """Return a common discrete family's `logpmf`, or None if any value needs SciPy's checks."""
    if type(family) not in _LOG_MASSES:
        return None
    shapes, location, _ = family._parse_args(*args, **keywords)
    if np.any(location):
        return None
    low, high = family._get_support(*shapes)
    if not (np.all(family._argcheck(*shapes)) and np.all(~((k < low) | (k > high) | (np.floor(k) < k)))):
        return None
    return _LOG_MASSES[type(family)](k, *shapes)
