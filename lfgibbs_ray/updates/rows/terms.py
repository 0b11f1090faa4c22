"""The log posterior as a sum of terms: each parameter's prior, and the rows."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import sparse

from lfgibbs_ray.arrays import Array, Arrays
from lfgibbs_ray.model.coordinates import Levels, by_member
from lfgibbs_ray.model.derived import GLOBAL
from lfgibbs_ray.model.distributions import Elementwise
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.linking import member_links
from lfgibbs_ray.model.priors import Prior
from lfgibbs_ray.updates.rows.likelihood import RowLikelihood

# From parameters, and the chain that each of their rows belongs to, to (batch, factors).
Density: TypeAlias = Callable[[Arrays, Array], Array]


@dataclass(eq=False)
class Term:
    """A sum over `size` factors, such as members or rows.

    `links` gives, for each plate, the members that each factor depends on, or −1: the latest comes first.
    """

    parameter: str | None  # whose prior it is
    size: int
    parameters: frozenset[str]
    links: dict[str, list[Array]]
    density: Density
    _owners: dict[tuple[str, int], sparse.csr_array] = field(default_factory=dict)

    def __call__(self, values: Mapping[str, Array], who: Array, moved: Mapping[str, Array]) -> Array:
        """`values` has a row for each chain, and `moved`, which overrides it, one for each entry of `who`."""
        own = {name: moved[name] if name in moved else values[name][who] for name in self.parameters}
        density = self.density(own, who)
        return density if np.isfinite(density).all() else np.where(np.isfinite(density), density, -np.inf)

    def owners(self, level: str) -> Array:
        return np.zeros(self.size, int) if level == GLOBAL else self.links[level][0]

    def by_owner(self, density: Array, level: str, members: int) -> Array:
        """(batch, members): each factor counts for the latest member that it depends on."""
        if level == GLOBAL:
            return density.sum(axis=1, keepdims=True)
        if (level, members) not in self._owners:
            entries = (np.ones(self.size), (self.owners(level), np.arange(self.size)))
            self._owners[level, members] = sparse.csr_array(entries, (members, self.size))
        return (self._owners[level, members] @ density.T).T


def _prior_term(graph: Graph, prior: Prior, levels: Levels) -> Term:
    level = levels.get(prior.plate.name if prior.plate else GLOBAL)
    unconstrained = level.maps.get(prior.name) if level else None
    batched = replace(prior, batched_normals=prior.family == "multivariate_normal")
    # An elementwise distribution with no parents broadcasts over any batch.
    fixed = batched.given({}, 1) if type(prior) is Prior and not prior.parents else None

    def density(values: Arrays, who: Array) -> Array:
        value = values[prior.name]
        distribution = fixed if isinstance(fixed, Elementwise) else batched.given(values, len(value))
        total = by_member(prior, distribution.log_density(value)).sum(axis=-1)
        return total + unconstrained.log_jacobian(by_member(prior, value)) if unconstrained else total

    size = prior.plate.size if prior.plate else 1
    return Term(
        prior.name, size, frozenset((prior.name, *prior.parents)), member_links(prior, graph.scope), density
    )


def rows_term(graph: Graph, parts: Sequence[RowLikelihood]) -> Term:
    """The rows of all tables, one after another."""
    plates = {graph.plate_of[name].name for name in graph.simulated if name in graph.plate_of}
    links = {
        plate: [np.concatenate(own) for own in zip(*(part.links[plate] for part in parts), strict=True)]
        for plate in parts[0].links
        if plate in plates
    }

    def together(values: Arrays, who: Array) -> Array:
        return np.hstack([part(values, who) for part in parts])

    size = sum(part.scored.shape[1] for part in parts)
    return Term(None, size, frozenset(graph.simulated), links, together if len(parts) > 1 else parts[0])


class Target:
    """The terms of a model, and which of them each level has a part in."""

    def __init__(self, graph: Graph, levels: Levels, rows: Term, limits: Sequence[Term] = ()) -> None:
        self.graph, self.levels, self.rows, self.limits = graph, levels, rows, limits
        self.priors = [*(_prior_term(graph, prior, levels) for prior in graph.priors.values()), *limits]
        self.terms = [*self.priors, self.rows]

    def touching(self, names: Iterable[str]) -> list[Term]:
        wanted = set(names)
        return [term for term in self.terms if term.parameters & wanted]

    @cached_property
    def reach(self) -> dict[str, int]:
        """For each plate, how far apart two members of one factor can be."""
        found = dict.fromkeys((GLOBAL, *self.graph.plates), 0)
        for plate, (latest, *others) in (item for term in self.terms for item in term.links.items()):
            found[plate] = max([found[plate], *(int(((latest - at) * (at >= 0)).max()) for at in others)])
        return found

    def total(self, values: Arrays, who: Array, moved: Arrays, terms: Iterable[Term] | None = None) -> Array:
        chosen = self.terms if terms is None else terms
        return sum((term(values, who, moved).sum(axis=1) for term in chosen), np.zeros(len(who)))
