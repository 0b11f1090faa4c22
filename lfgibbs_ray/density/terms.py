"""The log posterior as a sum of terms, so that a move evaluates only those that it changes.

    log π(u) = Σₖ [log p(θₖ | its parents) + log |dθₖ / duₖ|] + Σᵢ log f(yᵢ | θ) + a constant

Here u are the unconstrained coordinates of the parameters θ, and f is the density of a row. A term keeps its
factors apart and knows which members each depends on, so all members of a plate can be judged at once.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import sparse

from lfgibbs_ray.arrays import Array, Arrays
from lfgibbs_ray.density.likelihood import RowLikelihood
from lfgibbs_ray.model.coordinates import Levels, by_member
from lfgibbs_ray.model.derived import GLOBAL
from lfgibbs_ray.model.distributions import Elementwise
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.linking import member_links
from lfgibbs_ray.model.priors import Prior

# It takes a batch of parameters and the chain that each belongs to, and returns (batch, factors) logs.
Density: TypeAlias = Callable[[Arrays, Array], Array]


@dataclass(eq=False)
class Term:
    """A sum over `size` factors, such as members or rows.

    `links` gives, for each plate, the members that each factor depends on, or −1: the latest comes first.
    """

    parameter: str | None  # It names the parameter, if the term is a prior.
    size: int
    parameters: frozenset[str]
    links: dict[str, list[Array]]
    density: Density
    likelihoods: Sequence[RowLikelihood] = ()  # If the term is the rows, these are its tables.
    _owners: dict[tuple[str, int], sparse.csr_array] = field(default_factory=dict)

    def __call__(self, values: Mapping[str, Array], chain_ids: Array, moved: Mapping[str, Array]) -> Array:
        """Return the log of each factor, as (batch, factors), with −∞ for any that is not finite.

        `values` has a row for each chain. `moved` overrides it, and has a row for each entry of `chain_ids`.
        """
        arguments = {
            name: moved[name] if name in moved else values[name][chain_ids] for name in self.parameters
        }
        density = self.density(arguments, chain_ids)
        return density if np.isfinite(density).all() else np.where(np.isfinite(density), density, -np.inf)

    @property
    def same_for_all_chains(self) -> bool:
        return all(len(likelihood.scored) == 1 for likelihood in self.likelihoods)

    def owners(self, level: str) -> Array:
        return np.zeros(self.size, int) if level == GLOBAL else self.links[level][0]

    def by_owner(self, density: Array, level: str, members: int) -> Array:
        """Sum the factors into (batch, members). Each counts for the latest member that it depends on."""
        if level == GLOBAL:
            return density.sum(axis=1, keepdims=True)
        if (level, members) not in self._owners:
            entries = (np.ones(self.size), (self.owners(level), np.arange(self.size)))
            self._owners[level, members] = sparse.csr_array(entries, (members, self.size))
        return (self._owners[level, members] @ density.T).T


def _prior_term(graph: Graph, prior: Prior, levels: Levels) -> Term:
    """The term includes the Jacobian, if the kernels move this parameter in unconstrained coordinates."""
    level = levels.get(prior.plate.name if prior.plate else GLOBAL)
    unconstrained = level.maps.get(prior.name) if level else None
    batched = replace(prior, batched_normals=prior.family == "multivariate_normal")
    # An elementwise distribution with no parents broadcasts over any batch.
    fixed = batched.given({}, 1) if type(prior) is Prior and not prior.parents else None

    def density(values: Arrays, chain_ids: Array) -> Array:
        value = values[prior.name]
        distribution = fixed if isinstance(fixed, Elementwise) else batched.given(values, len(value))
        total = by_member(prior, distribution.log_density(value)).sum(axis=-1)
        return total + unconstrained.log_jacobian(by_member(prior, value)) if unconstrained else total

    size = prior.plate.size if prior.plate else 1
    return Term(
        prior.name, size, frozenset((prior.name, *prior.parents)), member_links(prior, graph.scope), density
    )


def rows_term(graph: Graph, parts: Sequence[RowLikelihood]) -> Term:
    """Make one term of the rows of all tables, one table after another."""
    plates = {graph.plate_of[name].name for name in graph.simulated if name in graph.plate_of}
    links = {
        plate: [
            np.concatenate(of_tables)
            for of_tables in zip(*(part.links[plate] for part in parts), strict=True)
        ]
        for plate in parts[0].links
        if plate in plates
    }

    def together(values: Arrays, chain_ids: Array) -> Array:
        return np.hstack([part(values, chain_ids) for part in parts])

    size = sum(part.scored.shape[1] for part in parts)
    return Term(
        None, size, frozenset(graph.simulated), links, together if len(parts) > 1 else parts[0], parts
    )


class Target:
    """The density that the kernels sample. `limits` are further terms that cut the prior to a region."""

    def __init__(self, graph: Graph, levels: Levels, rows: Term, limits: Sequence[Term] = ()) -> None:
        self.graph, self.levels, self.rows, self.limits = graph, levels, rows, limits
        self.priors = [*(_prior_term(graph, prior, levels) for prior in graph.priors.values()), *limits]
        self.terms = [*self.priors, self.rows]

    def touching(self, names: Iterable[str]) -> list[Term]:
        wanted = set(names)
        return [term for term in self.terms if term.parameters & wanted]

    @cached_property
    def reach(self) -> dict[str, int]:
        """Say for each plate how far apart two members of one factor can be."""
        found = dict.fromkeys((GLOBAL, *self.graph.plates), 0)
        for plate, (latest, *others) in (item for term in self.terms for item in term.links.items()):
            found[plate] = max([found[plate], *(int(((latest - at) * (at >= 0)).max()) for at in others)])
        return found

    def total(
        self, values: Arrays, chain_ids: Array, moved: Arrays, terms: Iterable[Term] | None = None
    ) -> Array:
        chosen = self.terms if terms is None else terms
        return sum((term(values, chain_ids, moved).sum(axis=1) for term in chosen), np.zeros(len(chain_ids)))
