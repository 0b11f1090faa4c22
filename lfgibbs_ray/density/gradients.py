"""Each term of the joint density gives its gradient in the unconstrained coordinates.

A prior is a user's function and a SciPy density, and is differenced as a whole. The rows are costly, so they
go by the chain rule: the density gives its slopes in a row's parents, and only the parents are differenced.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays
from lfgibbs_ray.conditionals.rows.density import RowRequest
from lfgibbs_ray.density.differences import Probes, pattern, shortened
from lfgibbs_ray.density.layout import Layout
from lfgibbs_ray.density.likelihood import RowLikelihood
from lfgibbs_ray.density.terms import Term

# This takes (points, coordinates), the parameters that have no coordinates, and each point's chain.
Gradient: TypeAlias = Callable[[Array, Arrays, Array], Array]


def _whole_term(term: Term, layout: Layout, probes: Probes) -> Gradient:
    differences = pattern(term.density, layout, term.parameters, term.links, term.size, probes)

    def gradient(u: Array, held: Arrays, chain_ids: Array) -> Array:
        return differences.gradient(differences.changes(term.density(*differences.batch(u, held, chain_ids))))

    return gradient if differences.count else lambda u, held, chain_ids: np.zeros(u.shape)


def _varying_parents(likelihood: RowLikelihood, layout: Layout, probes: Probes) -> list[int]:
    """Return the places of the parents that the coordinates move."""
    held = {name: value[probes.chain_ids] for name, value in probes.held.items()}
    nudge = probes.nudges * np.random.default_rng(0).normal(size=layout.size)
    here, there = (
        likelihood.request(held | layout.values(points), probes.chain_ids).parents
        for points in (probes.points, probes.points + nudge)
    )
    return [
        at
        for at, pair in enumerate(zip(here, there, strict=True))
        if not np.array_equal(*pair, equal_nan=True)
    ]


def _through_parents(likelihood: RowLikelihood, term: Term, layout: Layout, probes: Probes) -> Gradient:
    rows = likelihood.scored.shape[1]
    varying = _varying_parents(likelihood, layout, probes)

    def stacked(request: RowRequest, count: int) -> Array:
        parents = np.empty((count, len(varying), rows))
        for at, place in enumerate(varying):
            parents[:, at] = request.parents[place]
        return parents.reshape(count, -1)

    def parents(values: Arrays, chain_ids: Array) -> Array:
        return stacked(likelihood.request(values, chain_ids), len(chain_ids))

    if not varying:
        return lambda u, held, chain_ids: np.zeros(u.shape)
    links = {
        plate: [np.tile(link, len(varying)) for link in each] for plate, each in likelihood.links.items()
    }
    differences = pattern(parents, layout, term.parameters, links, len(varying) * rows, probes)
    differences = shortened(parents, differences, probes)

    def gradient(u: Array, held: Arrays, chain_ids: Array) -> Array:
        values, batch_ids = differences.batch(u, held, chain_ids)
        request = likelihood.request(values, batch_ids)
        points = slice(len(u))
        unnudged = RowRequest([x[points] for x in request.parents], [y[points] for y in request.outputs])
        slopes = likelihood.slopes(unnudged, chain_ids, varying).reshape(len(u), -1)
        changes = differences.changes(stacked(request, len(batch_ids)))
        return differences.gradient(np.where(slopes == 0, 0, changes * slopes))

    return gradient


def gradients_of(term: Term, layout: Layout, probes: Probes) -> list[Gradient]:
    """Return functions whose sum is the term's gradient."""
    if not term.parameters & layout.spans.keys():
        return []
    if term.likelihoods:
        return [_through_parents(likelihood, term, layout, probes) for likelihood in term.likelihoods]
    return [_whole_term(term, layout, probes)]
