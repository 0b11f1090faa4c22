"""This module turns distances into kernel weights. The compiled local regression is tested against it."""

import numpy as np

from lfgibbs_ray.arrays import Array
from lfgibbs_ray.model.kernel import Kernel

SHAPES = ("uniform", "epanechnikov", "gaussian")


def nearest_count(kernel: Kernel, rows: int) -> int:
    """Return how many rows the bandwidth must reach, or 0 if the kernel has no `nearest`."""
    if kernel.nearest is None:
        return 0
    return min(rows, max(2, round(kernel.nearest * rows)) if kernel.nearest < 1 else int(kernel.nearest))


def kernel_weights(kernel: Kernel, squared_distances: Array) -> Array:
    """Return each row's weight.

    With `nearest`, rows tied with the last one count too, and the bandwidth is the next distance.
    """
    if count := nearest_count(kernel, len(squared_distances)):
        inside = squared_distances <= np.partition(squared_distances, count - 1)[count - 1]
        reach = squared_distances[~inside].min(initial=np.inf)
    else:
        reach = (kernel.bandwidth or np.inf) ** 2
        inside = squared_distances <= reach
    if kernel.shape == "gaussian":
        return np.exp(-0.5 * squared_distances / reach)
    if kernel.shape == "epanechnikov":
        return np.where(inside, 1 - squared_distances / reach, 0.0)
    return inside.astype(float)
