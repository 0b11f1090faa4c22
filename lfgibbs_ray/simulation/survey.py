"""This module compares the data with the simulations, to start the chains and to flag data unlike any."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

from lfgibbs_ray.arrays import Array, Arrays, Rng, member_cells
from lfgibbs_ray.conditionals.scaling import robust_scaling, squash
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.simulation.features import summary_map
from lfgibbs_ray.simulation.neighbours import coordinates
from lfgibbs_ray.simulation.stored import Simulations
from lfgibbs_ray.thresholds import FEWEST_FOR_ISOLATION, ISOLATION_NEIGHBOUR, MOST_ISOLATION, RANGE_MARGIN

# Distances to so many simulations are quick to find, from so many extreme and so many ordinary ones.
_REFERENCE_ROWS, _PROBES = 5000, 100


class Placing(NamedTuple):
    """`locate` gives a simulation's coordinates, and `scale` says whether they still need scaling."""

    locate: Callable[[Arrays], Array]
    scale: bool


def survey(
    graph: Graph,
    simulations: Simulations,
    observed: Arrays,
    chains: int,
    rng: Rng,
    placing: Placing | None = None,
) -> tuple[Arrays, list[list[str]]]:
    """Return starting points for every data set and chain, and each data set's reasons for doubt.

    Chains start from an importance ABC sample, so modes that a sweep cannot cross between get about their
    right shares of the chains. If `placing` is given, that sample's distances use its coordinates in place of
    all the summaries.
    """
    where, at = coordinates(
        simulations, summary_map(graph, simulations.schema.summaries, None, "The summaries"), observed
    )
    where, at = squash(where), squash(at)
    lonely = _isolated(where, at)
    if placing:
        where, at = map(squash, coordinates(simulations, placing.locate, observed, scale=placing.scale))
    log_weights = simulations.map(
        lambda values: {"w": simulations.proposal.log_weights(values, graph.priors, ())}
    )["w"][:, 0]
    count = max(min(max(50, chains), simulations.rows // 10), 1)
    chosen = []
    for point in at:
        nearest = np.argpartition(np.square(where - point).sum(axis=1), count - 1)[:count]
        nearest = rng.permutation(np.sort(nearest))
        # Evenly spaced picks keep the shares closer to the weights than independent ones would.
        cumulative = np.cumsum(special.softmax(log_weights[nearest]))
        picks = np.searchsorted(cumulative, (np.arange(chains) + rng.random()) / chains * cumulative[-1])
        chosen.append(nearest[rng.permutation(picks)])
    starts = simulations.take(np.concatenate(chosen))
    reasons = _outside_ranges(graph, simulations, observed)
    for dataset_reasons, alone in zip(reasons, lonely, strict=True):
        if alone and not dataset_reasons:
            dataset_reasons.append("no simulation has a like combination of summaries")
    return {name: starts[name] for name in graph.priors}, reasons


def _place(graph: Graph, name: str, shape: tuple[int, ...], member: int, column: int) -> str:
    """Name one element of a summary, and its member if the summary is in a plate."""
    plate = graph.plate_of.get(name)
    within = shape[bool(plate) :]
    place = f"{name!r}[{', '.join(map(str, np.unravel_index(column, within)))}]" if within else repr(name)
    return f"{place} of the {plate.name} {plate.labels[member]!r}" if plate else place


def _outside_ranges(graph: Graph, simulations: Simulations, observed: Arrays) -> list[list[str]]:
    reasons: list[list[str]] = [[] for _ in next(iter(observed.values()))]
    for name in simulations.schema.summaries:

        def cells(values: Arrays, name: str = name) -> Array:
            return member_cells(values[name], name in graph.plate_of)

        ends = np.array(
            [[cells(values).min(axis=(0, 1)), cells(values).max(axis=(0, 1))] for values in simulations]
        )
        low, high = ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)
        first = cells(next(iter(simulations)))
        spread = robust_scaling(first.reshape(-1, first.shape[-1]))[1]
        rounding = 1e-6 * np.minimum(np.abs(low), np.abs(high))  # The data may have been kept as float32.
        margin = RANGE_MARGIN * np.where(np.isfinite(spread), spread, 0) + rounding
        for dataset_reasons, value in zip(reasons, cells(observed), strict=True):
            if len(outside := np.argwhere((value < low - margin) | (value > high + margin))):
                member, column = outside[0]
                place = _place(graph, name, simulations.schema[name].shape, member, column)
                dataset_reasons.append(
                    f"{place} is {value[member, column]:.6g}, but the simulations span "
                    f"{low[column]:.6g} to {high[column]:.6g}"
                )
    return reasons


def _isolated(where: Array, at: Array) -> Array:
    """Mark the data sets that are far from every simulation.

    Each summary can be in range while their combination is not. Distances use normal scores, so that long
    tails do not dominate.
    """
    reference = where[:: len(where) // _REFERENCE_ROWS + 1]
    rows = len(reference)
    if rows < FEWEST_FOR_ISOLATION:
        return np.zeros(len(at), bool)
    points = np.vstack([reference, at])
    for column, ordered in zip(points.T, np.sort(reference, axis=0).T, strict=True):
        ranks = np.searchsorted(ordered, column) + np.searchsorted(ordered, column, side="right")
        column[:] = special.ndtri((ranks / 2 + 0.5) / (rows + 1))
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(points[:rows].T)))
    points = points @ axes / np.sqrt(np.maximum(variances, 1e-4))

    def reach(queries: Array, rank: int) -> Array:
        return np.sqrt(np.partition(cdist(queries, points[:rows], "sqeuclidean"), rank, axis=1)[:, rank])

    # The simulations furthest out are the likeliest to be lonely. Each is its own nearest neighbour.
    extremes = np.argsort(np.square(points[:rows]).sum(axis=1))[-_PROBES:]
    usual = reach(points[np.r_[extremes, :_PROBES]], ISOLATION_NEIGHBOUR).max()
    return reach(points[rows:], ISOLATION_NEIGHBOUR - 1) > MOST_ISOLATION * usual + 1e-9
