"""This module tests whether a summary's elements are independent given the parameters, as rows must be.

The test needs no model of the elements. Each round simulates a few parameter values four times over. Which of
two such simulations is larger at an element is a fair coin, and so is which of two pairs differs more.
Independent elements have independent coins, whatever their distributions.
"""

from collections.abc import Iterator, Sequence
from math import prod

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays
from lfgibbs_ray.model.coordinates import MOVABLE_JOINT_FAMILIES
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.schema import Schema
from lfgibbs_ray.notes import Layout

REPEATS, REPEATED_SIMULATIONS, FEWEST_GROUPS = 4, 240, 20
_ELEMENTS_PER_UNKNOWN, _FEWEST_ROWS, _MOST_OUTPUTS, _MOST_OUTER = 3, 8, 4, 30
_SHORTEST_SERIES, _LAGS, _CHANCE = 16, 8, 5.0
# A lag that gains too little to show in one row can still move the posterior, so a series gets them all.
_MEMORY = 6


def elements_per_run(graph: Graph, schema: Schema) -> int:
    """Return how many values the data hold, or 0 if they are so few that a regression can take them all."""
    elements = sum(schema[name].size for name in schema.summaries)
    unknowns = sum(schema[name].size for name in graph.simulated)
    return elements if elements >= max(_ELEMENTS_PER_UNKNOWN * unknowns, _FEWEST_ROWS) else 0


def tables_of(graph: Graph, schema: Schema) -> list[list[str]]:
    """Group the summaries by plate and shape. Return no groups if the model cannot be read as rows."""
    groups: dict[tuple[object, ...], list[str]] = {}
    for name in schema.summaries:
        groups.setdefault((graph.plate_of.get(name), schema[name].shape), []).append(name)
    plates = {graph.plate_of[name] for name in graph.simulated if name in graph.plate_of}
    suitable = (
        elements_per_run(graph, schema)
        and max(schema[name].size for name in schema.summaries) >= _FEWEST_ROWS
        and max(map(len, groups.values())) <= _MOST_OUTPUTS
        and sum(schema[name].size for name in graph.priors if name not in graph.plate_of) <= _MOST_OUTER
        and all({graph.plate_of.get(name) for name in schema.summaries} == {plate} for plate in plates)
        and all(prior.family in MOVABLE_JOINT_FAMILIES for prior in graph.priors.values() if prior.joint)
    )
    return list(groups.values()) if suitable else []


def _coins(y: Array) -> tuple[Array, Array]:
    """Return the signs that compare levels, and those that compare spreads.

    `y` is shaped (groups, repeats, ...). A tie gives 0.
    """
    with np.errstate(all="ignore"):
        one, other = y[:, 0] - y[:, 1], y[:, 2] - y[:, 3]
        coins = np.concatenate([one, other]), np.abs(one) - np.abs(other)
    return tuple(np.nan_to_num(np.sign(differences)).astype(np.float32) for differences in coins)  # type: ignore[return-value]


def _agreements(coins: Array) -> Iterator[tuple[Array, Array]]:
    """Yield each simulation's sums of products of coins on the last axis, with their null variances."""
    for lag in range(1, min(_LAGS + 1, coins.shape[2])):
        products = coins[..., lag:] * coins[..., :-lag]
        yield products.sum(axis=(1, 2)), np.abs(products).sum(axis=(1, 2))
    # The last sum is over all pairs, to detect something that every element shares.
    tossed = np.abs(coins).sum(axis=2)
    yield (np.square(coins.sum(axis=2)) - tossed).sum(axis=1), 2 * (tossed * (tossed - 1)).sum(axis=1)


def _tied(coins: Array) -> bool:
    for total, variance in _agreements(coins):
        if not len(z := total[variance > 0] / np.sqrt(variance[variance > 0])):
            continue
        # A dependence whose sign follows a parameter has mean 0, and shows in the spread.
        spread = np.minimum(np.square(z), 6).mean() - 1
        if max(abs(z.mean()), spread / np.sqrt(2)) * np.sqrt(len(z)) > _CHANCE:
            return True
    return False


def dependent_axes(names: Sequence[str], groups: Arrays) -> list[int]:
    """Return the axes along which elements are dependent.

    `groups` holds each summary as (groups, repeats, ...).
    """
    found = set()
    for coins in (signs for name in names for signs in _coins(groups[name])):
        for axis, length in enumerate(coins.shape[1:]):
            if _tied(np.moveaxis(coins, 1 + axis, -1).reshape(len(coins), -1, length)):
                found.add(axis)
    return sorted(found)


def layout_of(graph: Graph, schema: Schema, names: list[str], dependent: Sequence[int]) -> Layout | None:
    """Lay the summaries out as rows, or return None if their dependence does not allow that.

    A short dependent axis becomes several outputs of a row, and a long one becomes a series.
    """
    shape, plate = schema[names[0]].shape, graph.plate_of.get(names[0])
    if plate and 0 in dependent and any(graph.plate_of.get(name) is plate for name in graph.simulated):
        return None
    short = [axis for axis in dependent if shape[axis] * len(names) <= _MOST_OUTPUTS and (axis or not plate)]
    long = [axis for axis in dependent if shape[axis] >= _SHORTEST_SERIES]
    if len(short) > 1 or len(long) > 1 or len(short) + len(long) < len(dependent):
        return None
    if short and prod(shape) // shape[short[0]] < _FEWEST_ROWS // 2:
        return None
    return Layout(
        names, split=short[0] if short else None, along=long[0] if long else None, lags=_MEMORY * len(long)
    )
