"""Whether simulated rows lie near each observed row's parents.

Lying within the range of the simulations is not enough: a density that saw the doses 0 and 10 knows nothing
of a dose of 7. Each parent is therefore measured twice, in its own units and by its rank among the simulated
values. Units show a wide hole. Ranks show a value between two of a few levels, however near it is to one of
them.
"""

from collections.abc import Collection, Sequence

import numpy as np
from scipy.spatial import KDTree

from lfgibbs_ray.arrays import Array

# In sds of the simulated values. A value between two of nine or more evenly used levels is nearer than this.
_NEAR, _LEVELS_OF_A_SCALE = 0.2, 9
# Where simulations are sparse, as in a tail or with many parents, a row need only be about as near to them as
# they are to each other.
_NEIGHBOURS, _LEEWAY = 5, 2.0
MOST_UNCOVERED = 0.01  # the share of the rows, over all draws, that may lie far from the simulations


def _coordinates(simulated: Array, values: Array) -> Array:
    """(values, 2), in sds of the simulated ones."""
    ordered, spread = np.sort(simulated), simulated.std()
    # A value that has been through single precision is still the same level.
    slack = np.minimum(1e-6 * np.abs(values), 1e-3 * spread if spread else np.inf)
    ranks = np.searchsorted(ordered, values - slack) + np.searchsorted(ordered, values + slack, "right")
    units = (values - ordered[0]) / spread if spread else 0 * values
    return np.column_stack([np.sqrt(3) * ranks / len(ordered), np.clip(units, -1e6, 1e6)])


def _far(simulated: Array, observed: Array) -> Array:
    tree = KDTree(simulated)
    distances, nearest = tree.query(observed, p=np.inf)
    doubted = np.flatnonzero(distances > _NEAR)
    spacing = tree.query(simulated[nearest[doubted]], [min(_NEIGHBOURS + 1, tree.n)], p=np.inf)[0][:, 0]
    far = np.zeros(len(observed), bool)
    far[doubted] = distances[doubted] > _LEEWAY * spacing
    return far


def _combinations(rows: Array) -> set[tuple[float, ...]]:
    return set(map(tuple, np.unique(rows, axis=0)))


def uncovered(simulated: Array, observed: Array, names: Sequence[str], text: Collection[str]) -> list[str]:
    """Name the parents in which the observed rows lie far from the simulated ones.

    Both are (rows, parents).
    """
    pairs = [
        [_coordinates(known, each) for each in (known, seen)]
        for known, seen in zip(simulated.T, observed.T, strict=True)
    ]
    # A column's values recur in the simulations, which would make them look closer together than they are.
    distinct = [np.unique(known, return_index=True)[1] for known in simulated.T]
    counts = [len(rows) for rows in distinct]
    factors = [at for at, name in enumerate(names) if name in text or counts[at] < _LEVELS_OF_A_SCALE]
    found = []
    for at, (name, (known, seen)) in enumerate(zip(names, pairs, strict=True)):
        if name in text:
            found += [name] * (not np.isin(observed[:, at], simulated[:, at]).all())
        elif _far(known if at in factors else known[distinct[at]], seen).mean() > MOST_UNCOVERED:
            found.append(name)
    if found:
        return list(dict.fromkeys(found))
    # Each parent may be covered while their combination is not.
    ranks = (np.column_stack([pair[side][:, 0] for pair in pairs])[:, factors] for side in (0, 1))
    if len(factors) > 1 and not _combinations(next(ranks)) >= _combinations(next(ranks)):
        return [" with ".join(dict.fromkeys(names[at] for at in factors))]
    if len(scales := [at for at in range(len(names)) if at not in factors]) > 1:
        known, seen = (np.hstack([pairs[at][side] for at in scales]) for side in (0, 1))
        if _far(known[distinct[min(scales, key=counts.__getitem__)]], seen).mean() > MOST_UNCOVERED:
            return [" with ".join(dict.fromkeys(names[at] for at in scales))]
    return []
