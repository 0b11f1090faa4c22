"""Unconstrained coordinates for continuous parameters, so that a move can never leave a fixed support.

For x between a and b, the coordinate is u = log(x − a) − log(b − x), without the term of an infinite bound.
The density of u is that of x times |dx/du|. Coordinates are grouped by the plate that they belong to.
"""

from collections.abc import Iterable, Mapping
from functools import cached_property

import numpy as np
from scipy import special

from lfgibbs_ray.arrays import Array, Arrays, flat_rows, member_cells, row_count
from lfgibbs_ray.model.derived import GLOBAL
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.priors import Prior

_TINY, _LARGEST_LOG = 1e-300, 300.0  # These keep logs, exponentials and their squares finite.


class Free:
    """The log or logit transform of a fixed support. A support that moves is left to the prior's density.

    Values are (batch, members, elements), and coordinates are (batch, members, `width`).
    """

    def __init__(self, prior: Prior) -> None:
        self.width = int(np.prod(prior.shape[bool(prior.plate) :]))
        members = prior.plate.size if prior.plate else 1
        ends = prior.fixed_support or (np.array(-np.inf), np.array(np.inf))
        self.low, self.high = (np.broadcast_to(end, prior.shape).reshape(members, -1) for end in ends)
        self.has_low, self.has_high = np.isfinite(self.low), np.isfinite(self.high)
        self.plain = not (self.has_low.any() or self.has_high.any())
        self.positive = bool((self.low == 0).all() and not self.has_high.any())

    def _log_gaps(self, x: Array) -> tuple[Array, Array]:
        below, above = np.where(self.has_low, x - self.low, 1), np.where(self.has_high, self.high - x, 1)
        return np.log(np.maximum(below, _TINY)), np.log(np.maximum(above, _TINY))

    def forward(self, x: Array) -> Array:
        if self.plain:
            return x
        if self.positive:
            return np.log(np.maximum(x, _TINY))
        below, above = self._log_gaps(x)
        return np.where(self.has_low | self.has_high, below - above, x)

    def inverse(self, u: Array) -> Array:
        if self.plain:
            return u
        grown = np.exp(np.minimum(np.maximum(u, -_LARGEST_LOG), _LARGEST_LOG))
        if self.positive:
            return grown
        between = np.where(
            self.has_high, self.low + (self.high - self.low) * special.expit(u), self.low + grown
        )
        return np.where(self.has_low, between, np.where(self.has_high, self.high - 1 / grown, u))

    def log_slopes(self, x: Array) -> Array:
        """Return log |dx/du| for each element, up to a constant."""
        if self.positive:
            return np.log(x)
        inside = (x > self.low) & (x < self.high)  # Rounding can put a value on a bound.
        return np.where(inside, np.add(*self._log_gaps(x)), -np.inf)

    def log_jacobian(self, x: Array) -> Array | float:
        """Return log |dx/du| for each member, up to a constant."""
        return 0.0 if self.plain else self.log_slopes(x).sum(axis=-1)


class Simplex(Free):
    """The coordinates of a probability vector are the logs of its ratios to the last element."""

    def __init__(self, prior: Prior) -> None:
        self.width = prior.shape[-1] - 1

    def forward(self, x: Array) -> Array:
        logs = np.log(np.maximum(x, _TINY))
        return logs[..., :-1] - logs[..., -1:]

    def inverse(self, u: Array) -> Array:
        return special.softmax(np.concatenate([u, np.zeros((*u.shape[:-1], 1))], axis=-1), axis=-1)

    def log_jacobian(self, x: Array) -> Array:
        return np.log(x).sum(axis=-1)


class Covariance(Free):
    """The coordinates of a covariance matrix are its Cholesky factor L, with logs on the diagonal."""

    def __init__(self, prior: Prior) -> None:
        self.order = prior.shape[-1]
        self.rows, self.columns = np.tril_indices(self.order)
        self.diagonal, self.width = self.rows == self.columns, len(self.rows)

    def forward(self, x: Array) -> Array:
        u = np.linalg.cholesky(x.reshape(*x.shape[:-1], self.order, self.order))[..., self.rows, self.columns]
        return np.where(self.diagonal, np.log(np.abs(u) + _TINY), u)

    def inverse(self, u: Array) -> Array:
        root = np.zeros((*u.shape[:-1], self.order, self.order))
        root[..., self.rows, self.columns] = np.where(self.diagonal, np.exp(np.clip(u, -100, 100)), u)
        return (root @ root.swapaxes(-1, -2)).reshape(*u.shape[:-1], -1)

    def log_jacobian(self, x: Array) -> Array:
        """Return Σ (order − i + 1) log Lᵢᵢ. It uses leading minors, since a factorisation could fail."""
        x = x.reshape(*x.shape[:-1], self.order, self.order)
        minors = [np.linalg.slogdet(x[..., :size, :size])[1] for size in range(1, self.order + 1)]
        return (np.sum(minors, axis=0) + minors[-1]) / 2


_JOINT: dict[str, type[Free]] = {"dirichlet": Simplex, "wishart": Covariance, "invwishart": Covariance}
MOVABLE_JOINT_FAMILIES = ("multivariate_normal", "multivariate_t", *_JOINT)


def by_member(prior: Prior, value: Array) -> Array:
    return member_cells(value, prior.plate is not None)


class Level:
    """The continuous parameters of one plate, or of none. Its coordinates are (batch, members × width)."""

    def __init__(self, name: str, priors: list[Prior]) -> None:
        self.name, self.priors = name, {prior.name: prior for prior in priors}
        self.members = priors[0].plate.size if priors and priors[0].plate else 1
        self.maps = {prior.name: _JOINT.get(prior.family, Free)(prior) for prior in priors}
        ends = np.cumsum([0, *(transform.width for transform in self.maps.values())]).tolist()
        self.spans = {name: slice(*ends[at : at + 2]) for at, name in enumerate(self.maps)}
        self.width, self.size = ends[-1], self.members * ends[-1]

    def coordinates(self, values: Mapping[str, Array]) -> Array:
        parts = [self.maps[name].forward(by_member(p, values[name])) for name, p in self.priors.items()]
        return flat_rows(np.concatenate([np.zeros((row_count(values), self.members, 0)), *parts], axis=-1))

    def values(self, u: Array, names: Iterable[str] | None = None) -> Arrays:
        cells = u.reshape(len(u), self.members, self.width)
        return {
            name: self.maps[name]
            .inverse(cells[..., self.spans[name]])
            .reshape(len(u), *self.priors[name].shape)
            for name in (self.priors if names is None else names)
            if name in self.priors
        }

    def elements(self, names: Iterable[str]) -> list[int]:
        """Return the positions of these parameters within one member's coordinates."""
        wanted = set(names)
        return [
            at for name, span in self.spans.items() if name in wanted for at in range(span.start, span.stop)
        ]


class Levels(dict[str, Level]):
    """The levels of a model. The one outside the plates comes first, even if empty, then outer plates."""

    def __init__(self, graph: Graph, names: Iterable[str]) -> None:
        self.graph, wanted = graph, set(names)
        priors = [prior for prior in graph.priors.values() if prior.name in wanted and not prior.integer]
        self[GLOBAL] = Level(GLOBAL, [prior for prior in priors if not prior.plate])
        for plate in sorted(graph.plates.values(), key=lambda plate: len(graph.outer[plate.name])):
            if in_plate := [prior for prior in priors if prior.plate is plate]:
                self[plate.name] = Level(plate.name, in_plate)

    @property
    def plates(self) -> list[Level]:
        return list(self.values())[1:]

    @cached_property
    def prior_draws(self) -> Arrays:
        widest = max(int(np.prod(prior.shape)) for prior in self.graph.priors.values())
        with np.errstate(all="ignore"):
            return self.graph.draw(np.random.default_rng(0), int(np.clip(2e6 // widest, 40, 400)))

    @cached_property
    def prior_spread(self) -> dict[str, tuple[Array, Array]]:
        with np.errstate(all="ignore"):
            return {
                name: centre_and_spread(level.coordinates(self.prior_draws)) for name, level in self.items()
            }


def centre_and_spread(draws: Array) -> tuple[Array, Array]:
    """Return each column's median, and a robust estimate of its sd."""
    low, middle, high = np.quantile(draws, [0.16, 0.5, 0.84], axis=0)
    return np.nan_to_num(middle), np.clip(np.nan_to_num((high - low) / 2, nan=1e12), 1e-12, 1e12)
