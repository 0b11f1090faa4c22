"""ABC favours simulations near the data. This module measures their distances to the observed summaries."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from lfgibbs_ray.arrays import Array, Arrays
from lfgibbs_ray.conditionals.scaling import robust_scaling
from lfgibbs_ray.errors import Error
from lfgibbs_ray.simulation.stored import Simulations


def coordinates(
    simulations: Simulations, locate: Callable[[Arrays], Array], observed: Arrays, *, scale: bool = True
) -> tuple[Array, Array]:
    """Return the coordinates of every simulation, and those of every data set.

    A simulation with a coordinate that is not finite is put at infinity.
    """
    with np.errstate(all="ignore"):
        where, at = simulations.map(lambda values: {"x": locate(values)})["x"], locate(observed)
    finite = np.asarray(np.isfinite(where).all(axis=1))
    if not (np.isfinite(at).all() and finite.any()):
        raise Error("A kernel's coordinates are NaN or infinite at the observed summaries. Check its `on`.")
    if scale:
        centre, spread = robust_scaling(where[finite])
        with np.errstate(invalid="ignore"):
            where, at = (where - centre) / spread, (at - centre) / spread
    return np.where(finite[:, None], np.clip(where, -1e100, 1e100), np.inf), np.clip(at, -1e100, 1e100)


def squared_distances(
    simulations: Simulations, locate: Callable[[Arrays], Array], observed: Arrays, *, scale: bool = True
) -> Array:
    """Return each simulation's squared distance to the nearest data set."""
    where, at = coordinates(simulations, locate, observed, scale=scale)
    if len(at) == 1:
        return np.square(where - at).sum(axis=1)
    distances, finite = np.full(len(where), np.inf), np.isfinite(where[:, 0])
    distances[finite] = np.square(KDTree(at).query(where[finite])[0])
    return distances
