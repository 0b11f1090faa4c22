"""The part of the prior that a later round simulates from: a turned box in the priors' normal scores.

Each parameter's score is taken given its parents, so under any prior the scores are independent and standard
normal, along any axes. The prior within a box is then drawn exactly, has a known mass, and needs no weights.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from lfgibbs_ray.arrays import Array, Arrays, Rng, flat_rows, row_count
from lfgibbs_ray.conditionals.laws import log_normal_mass, truncated_normal
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.priors import Prior

FURTHEST_SCORE, _LEAST_MARGIN = 6.0, 4.0
_DRAWS_PER_AXIS = 15  # with fewer, the draws cannot tell how to turn a box


def _root(prior: Prior) -> Array | None:
    """Of the covariance of a fixed multivariate normal."""
    if prior.family != "multivariate_normal" or prior.parents:
        return None
    try:
        return np.linalg.cholesky(prior.source.cov)
    except np.linalg.LinAlgError:
        return None


def confined(graph: Graph) -> list[Prior]:
    """A plate's members are not among them: they narrow with their parents."""
    return [p for p in graph.priors.values() if not p.plate and (not p.joint or _root(p) is not None)]


def scores_of(graph: Graph, values: Arrays) -> Array:
    """(rows, scalars). An integer gets a point of its step that depends on nothing but its row's place."""
    rows, rng = row_count(values), np.random.default_rng(0)
    parts = [np.zeros((rows, 0))]
    for prior in confined(graph) if rows else ():
        value = values[prior.name]
        if prior.joint:
            parts.append(np.linalg.solve(_root(prior), (value - prior.source.mean).T).T)  # type: ignore[arg-type]
        else:
            parts.append(flat_rows(prior.given(values, rows).to_scores(value, rng)))  # type: ignore[union-attr]
    return np.nan_to_num(np.hstack(parts), posinf=40, neginf=-40)


@dataclass(frozen=True)
class Region:
    axes: Array  # orthonormal columns
    low: Array
    high: Array

    @classmethod
    def of(cls, arrays: Arrays) -> "Region | None":
        """None stands for the whole prior."""
        return cls(arrays["axes"], arrays["low"], arrays["high"]) if "axes" in arrays else None

    @classmethod
    def core(cls, scores: Array, sds: float) -> "Region":
        """So many sds each way along the principal axes. A skewed side goes by its own tail."""
        scores, size = np.clip(scores, -FURTHEST_SCORE, FURTHEST_SCORE), scores.shape[1]
        turned = 1 < size <= len(scores) / _DRAWS_PER_AXIS
        axes = np.linalg.eigh(np.cov(scores.T))[1] if turned else np.eye(size)
        low, middle, high = np.quantile(scores @ axes, special.ndtr([-2, 0, 2]), axis=0)
        below, above = (
            np.where(high - low > 1e-12, gap / 2 + 0.01 * (high - low), 0.1)
            for gap in (middle - low, high - middle)
        )
        return cls(axes, middle - sds * below, middle + sds * above)

    @classmethod
    def around(cls, scores: Array, margin: float) -> "Region":
        """It holds them all. Its margin is less where the prior climbs, or most draws would lie there."""
        wide, tight = cls.core(scores, margin), cls.core(scores, max(2 * margin / 3, _LEAST_MARGIN))
        low, high = (
            np.where(near**2 - far**2 > 1, near, far)
            for near, far in ((tight.low, wide.low), (tight.high, wide.high))
        )
        along = np.clip(scores, -FURTHEST_SCORE, FURTHEST_SCORE) @ wide.axes
        room = 0.7 * along.std(axis=0)
        return cls(
            wide.axes, np.minimum(low, along.min(axis=0) - room), np.maximum(high, along.max(axis=0) + room)
        )

    def distances(self, scores: Array) -> Array:
        """From its middle, in half widths."""
        return np.linalg.norm(
            (2 * scores @ self.axes - self.low - self.high) / (self.high - self.low), axis=1
        )

    @property
    def log_mass(self) -> float:
        return float(log_normal_mass(self.low, self.high).sum())

    def holds(self, scores: Array, room: Array | float = 0.0) -> Array:
        along = scores @ self.axes
        return np.asarray(
            ((along >= self.low + room - 1e-9) & (along <= self.high - room + 1e-9)).all(axis=1)
        )

    def scores(self, rng: Rng, rows: int) -> Array:
        centre = np.zeros((rows, len(self.low)))
        return truncated_normal(rng, centre, np.ones(1), self.low, self.high) @ self.axes.T

    def covers(self, other: "Region") -> bool:
        return bool(self.holds(other.scores(np.random.default_rng(0), 1000)).mean() > 0.98)


def draw_within(
    graph: Graph, region: Region | None, rng: Rng, rows: int, given: Arrays | None = None
) -> Arrays:
    return values_at(graph, region.scores(rng, rows), rng, given) if region else graph.draw(rng, rows, given)


def values_at(graph: Graph, scores: Array, rng: Rng, given: Arrays | None = None) -> Arrays:
    """The inverse of `scores_of`, with all other parameters drawn from their priors."""
    rows, values, start = len(scores), dict(given or {}), 0
    for prior in confined(graph):
        own = scores[:, start : (start := start + int(np.prod(prior.shape)))]
        if prior.name in values:
            continue
        if lacking := [name for name in prior.parents if name not in values]:
            drawn, order = graph.draw(rng, rows, values), list(graph.priors)
            values |= {name: drawn[name] for name in order[: max(map(order.index, lacking)) + 1]}
        if prior.joint:
            values[prior.name] = prior.source.mean + own @ _root(prior).T  # type: ignore[union-attr]
        else:
            value = prior.given(values, rows).from_scores(own.reshape(rows, *prior.shape))  # type: ignore[union-attr]
            values[prior.name] = value.astype(np.int64 if prior.integer else float)
    return graph.draw(rng, rows, values)


def outer_quantiles(graph: Graph, draws: Arrays) -> Array:
    """The 5, 50 and 95 % points of each scalar outside the plates, as declared, to show how rounds settle."""
    outer = [flat_rows(draws[name]) for name in graph.declared if name not in graph.plate_of]
    return np.quantile(np.hstack(outer), [0.05, 0.5, 0.95], axis=0) if outer else np.zeros((3, 0))
