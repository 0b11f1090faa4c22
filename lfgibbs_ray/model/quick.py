"""SciPy's continuous families without their checks, which in a sweep cost several times the formulas."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import stats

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
