"""This module maps parameters to normal scores, which are independent and standard normal under any prior.

A score is Φ⁻¹(F(θ)), where F is the prior's distribution function given the parameter's parents. The first
columns are the scalars outside the plates. Then, for each element of a plate's parameter that has no parents,
comes the lowest score of any member. The highest scores come last. Members that have parents need no column,
because they narrow as their parents do.
"""

import numpy as np
from scipy import stats

from lfgibbs_ray.arrays import Array, Arrays, Rng, flat_rows, row_count
from lfgibbs_ray.conditionals.laws import truncated_normal
from lfgibbs_ray.model.distributions import Elementwise
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.priors import Prior


def _root(prior: Prior) -> Array | None:
    """Return the Cholesky factor of a fixed multivariate normal prior's covariance, or else None."""
    if prior.family != "multivariate_normal" or callable(prior.source):
        return None
    try:
        return np.linalg.cholesky(prior.source.cov)
    except np.linalg.LinAlgError:
        return None


def _is_simplex(prior: Prior) -> bool:
    return prior.family == "dirichlet" and not callable(prior.source)


def _outer(graph: Graph) -> list[Prior]:
    outer = (prior for prior in graph.priors.values() if not prior.plate)
    return [prior for prior in outer if not prior.joint or _is_simplex(prior) or _root(prior) is not None]


def banded(graph: Graph) -> list[Prior]:
    """Return the priors of the plates' parameters whose members are all held within one band of scores."""
    members = (prior for prior in graph.priors.values() if prior.plate and prior.name in graph.simulated)
    return [prior for prior in members if not (prior.joint or prior.parents)]


def confined(graph: Graph) -> list[Prior]:
    return _outer(graph) + banded(graph)


def _width(prior: Prior) -> int:
    return int(np.prod(prior.shape[bool(prior.plate) :])) - _is_simplex(prior)


def score_names(graph: Graph) -> list[str]:
    """Return the name of each column's parameter."""
    return [prior.name for prior in confined(graph) + banded(graph) for _ in range(_width(prior))]


def band_sizes(graph: Graph) -> Array:
    """Return the number of members in each band."""
    return np.array([prior.shape[0] for prior in banded(graph) for _ in range(_width(prior))], int)


def _sticks(prior: Prior, rows: int) -> Elementwise:
    """Return the independent beta distributions of a Dirichlet vector's stick-breaking shares."""
    alpha = prior.source.alpha
    return Elementwise(stats.beta, (alpha[:-1], np.cumsum(alpha[::-1])[-2::-1]), {}, (rows, len(alpha) - 1))


def own_scores(prior: Prior, values: Arrays, rng: Rng) -> Array:
    value = values[prior.name]
    if _is_simplex(prior):
        left = np.cumsum(value[:, ::-1], axis=1)[:, :0:-1]
        return _sticks(prior, len(value)).to_scores(value[:, :-1] / np.maximum(left, 1e-300), rng)
    if prior.joint:
        return np.linalg.solve(_root(prior), (value - prior.source.mean).T).T  # type: ignore[arg-type]
    return prior.given(values, len(value)).to_scores(value, rng)  # type: ignore[union-attr]


def _value(prior: Prior, values: Arrays, scores: Array) -> Array:
    rows = len(scores)
    if _is_simplex(prior):
        shares = np.clip(_sticks(prior, rows).from_scores(scores), 1e-300, 1 - 1e-16)
        return np.c_[shares, np.ones(rows)] * np.c_[np.ones(rows), np.cumprod(1 - shares, axis=1)]
    if prior.joint:
        return prior.source.mean + scores @ _root(prior).T  # type: ignore[union-attr]
    value = prior.given(values, rows).from_scores(scores.reshape(rows, *prior.shape))  # type: ignore[union-attr]
    return value.astype(np.int64 if prior.integer else float)


def scores_of(graph: Graph, values: Arrays) -> Array:
    """Return the scores, shaped (rows, columns).

    An integer covers an interval of scores. The point taken within that interval depends only on the row's
    position.
    """
    if not (rows := row_count(values)):
        return np.zeros((0, len(score_names(graph))))
    rng = np.random.default_rng(0)
    parts = [np.zeros((rows, 0)), *(flat_rows(own_scores(prior, values, rng)) for prior in _outer(graph))]
    members = [flat_rows(own_scores(prior, values, rng), 2) for prior in banded(graph)]
    parts += [extreme(member_scores, axis=1) for extreme in (np.min, np.max) for member_scores in members]
    return np.nan_to_num(np.hstack(parts), posinf=40, neginf=-40)


def values_at(graph: Graph, scores: Array, rng: Rng, given: Arrays | None = None) -> Arrays:
    """Invert `scores_of`. Members are drawn within their bands, and all else from its prior."""
    rows, values, start, bands = len(scores), dict(given or {}), 0, len(band_sizes(graph))
    for prior in confined(graph):
        span = np.arange(start, start := start + _width(prior))
        if prior.name in values:
            continue
        if lacking := [name for name in prior.parents if name not in values]:
            drawn, order = graph.draw(rng, rows, values), list(graph.priors)
            values |= {name: drawn[name] for name in order[: max(map(order.index, lacking)) + 1]}
        parameter_scores = scores[:, span]
        if prior.plate:
            low, high = np.sort([parameter_scores[:, None], scores[:, None, span + bands]], axis=0)
            parameter_scores = truncated_normal(
                rng, np.zeros((rows, prior.shape[0], len(span))), np.ones(1), low, high
            )
        values[prior.name] = _value(prior, values, parameter_scores)
    return graph.draw(rng, rows, values)
