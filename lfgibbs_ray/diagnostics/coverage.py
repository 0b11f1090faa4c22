"""This check asks whether simulated rows lie near each observed row's parents.

Lying within the range of the simulations is not enough: a density that saw the doses 0 and 10 knows nothing
of a dose of 7. Each parent is therefore measured twice, in its own units and by its rank among the simulated
values. Units show a wide hole. Ranks show a value between two of a few levels, however near it is to one of
them.
"""

from collections.abc import Collection, Sequence

import numpy as np
from scipy.spatial import KDTree

from lfgibbs_ray.arrays import Array
from lfgibbs_ray.thresholds import (
    COVERED_SDS,
    LEVELS_OF_A_SCALE,
    MOST_SPACINGS,
    MOST_UNCOVERED,
    SPACING_NEIGHBOUR,
)


def _coordinates(simulated: Array, values: Array) -> Array:
    """Return each value's rank and its size, as (values, 2), both in sds of the simulated ones."""
    ordered, spread = np.sort(simulated), simulated.std()
    # A value that has been through single precision is still the same level.
    slack = np.minimum(1e-6 * np.abs(values), 1e-3 * spread if spread else np.inf)
    ranks = np.searchsorted(ordered, values - slack) + np.searchsorted(ordered, values + slack, "right")
    units = (values - ordered[0]) / spread if spread else 0 * values
    return np.column_stack([np.sqrt(3) * ranks / len(ordered), np.clip(units, -1e6, 1e6)])


def _far(simulated: Array, observed: Array) -> Array:
    tree = KDTree(simulated)
    distances, nearest = tree.query(observed, p=np.inf)
    distant = np.flatnonzero(distances > COVERED_SDS)
    spacing = tree.query(simulated[nearest[distant]], [min(SPACING_NEIGHBOUR + 1, tree.n)], p=np.inf)[0][:, 0]
    far = np.zeros(len(observed), bool)
    far[distant] = distances[distant] > MOST_SPACINGS * spacing
    return far


def _combinations(rows: Array) -> set[tuple[float, ...]]:
    return set(map(tuple, np.unique(rows, axis=0)))


def uncovered(simulated: Array, observed: Array, names: Sequence[str], text: Collection[str]) -> list[str]:
    """Name the parents in which the observed rows lie far from the simulated ones.

    Both arrays are (rows, parents). The parents in `text` hold labels, each of which must have been
    simulated.
    """
    pairs = [
        [_coordinates(known, each) for each in (known, seen)]
        for known, seen in zip(simulated.T, observed.T, strict=True)
    ]
    # A column's values recur in the simulations, which would make them look closer together than they are.
    distinct = [np.unique(known, return_index=True)[1] for known in simulated.T]
    counts = [len(rows) for rows in distinct]
    factors = [at for at, name in enumerate(names) if name in text or counts[at] < LEVELS_OF_A_SCALE]
    far_parents = []
    for at, (name, (known, seen)) in enumerate(zip(names, pairs, strict=True)):
        if name in text:
            far_parents += [name] * (not np.isin(observed[:, at], simulated[:, at]).all())
        elif _far(known if at in factors else known[distinct[at]], seen).mean() > MOST_UNCOVERED:
            far_parents.append(name)
    if far_parents:
        return list(dict.fromkeys(far_parents))
    # Each parent may be covered while their combination is not.
    ranks = (np.column_stack([pair[side][:, 0] for pair in pairs])[:, factors] for side in (0, 1))
    if len(factors) > 1 and not _combinations(next(ranks)) >= _combinations(next(ranks)):
        return [" with ".join(dict.fromkeys(names[at] for at in factors))]
    if len(scales := [at for at in range(len(names)) if at not in factors]) > 1:
        known, seen = (np.hstack([pairs[at][side] for at in scales]) for side in (0, 1))
        if _far(known[distinct[min(scales, key=counts.__getitem__)]], seen).mean() > MOST_UNCOVERED:
            return [" with ".join(dict.fromkeys(names[at] for at in scales))]
    return []
