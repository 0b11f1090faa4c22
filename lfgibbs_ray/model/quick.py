"""SciPy's continuous families without their checks, which cost several times the formulas in a sweep."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import stats

from lfgibbs_ray.arrays import Array

_METHODS = ("logpdf", "cdf", "sf", "ppf", "isf")


def quick_call(
    family: Any, method: str, x: Array, args: Sequence[Array], keywords: Mapping[str, Array]
) -> Array | None:
    """Through the methods that SciPy documents for subclasses. None where any case needs SciPy's care."""
    inherited = method in _METHODS and getattr(type(family), method, None) is getattr(
        stats.rv_continuous, method
    )
    original: Any = getattr(stats, family.name, family.name)
    if not (inherited and type(family) is type(original)):
        return None
    shapes, location, scale = family._parse_args(*args, **keywords)
    inverse = method in ("ppf", "isf")
    z = np.asarray(x if inverse else (x - location) / scale, float)
    low, high = (0, 1) if inverse else family._get_support(*shapes)
    ordinary = (z > low) & (z < high) & (family._argcheck(*shapes) & (scale > 0))
    if not (ordinary.ndim and ordinary.size and ordinary.all()):
        return None
    flat = [
        argument.ravel()
        if argument.shape == ordinary.shape
        else np.broadcast_to(argument, ordinary.shape).ravel()
        for argument in (z, *shapes)
    ]
    found = np.asarray(getattr(family, f"_{method}")(*flat)).reshape(ordinary.shape)
    if inverse:
        return found * scale + location
    return found - np.log(scale) if method == "logpdf" else found
