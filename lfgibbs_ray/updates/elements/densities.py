"""The densities of a whole data set's elements are put in the form that the sweep of `lf.Rows` takes.

So the same kernels serve a table that the user declared and rows that were found among the summaries.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays
from lfgibbs_ray.density.source import Source
from lfgibbs_ray.density.terms import Term
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.simulation.region import Region, draw_within
from lfgibbs_ray.simulation.scores import confined, scores_of
from lfgibbs_ray.updates.elements.layout import Elements
from lfgibbs_ray.updates.elements.learner import ElementLearner, ElementLikelihood
from lfgibbs_ray.updates.rows.update import Densities


def _wall(graph: Graph, region: Region) -> Term:
    def density(values: Arrays, chain_ids: Array) -> Array:
        return np.where(region.holds(scores_of(graph, values)), 0, -np.inf)[:, None]

    names = frozenset(name for prior in confined(graph) for name in (prior.name, *prior.parents))
    return Term(None, 1, names, {}, density)


def element_densities(
    graph: Graph, groups: Sequence[Elements], region: Region | None, *, walled: bool = False
) -> Densities:
    """`walled` cuts the prior to the region, for data sets that were drawn from the prior so cut."""

    def likelihoods(observed: Arrays, source: Source) -> list[ElementLikelihood]:
        return [ElementLikelihood(elements, observed, source) for elements in groups]

    return Densities(
        [ElementLearner(elements) for elements in groups],
        [ElementLearner(elements, half=True) for elements in groups],
        likelihoods,
        partial(draw_within, graph, region),
        [_wall(graph, region)] if walled and region else [],
    )
