"""Simulated parameters need not come from the prior. This module draws them and weights them.

A draw from the proposal b(θ) has the importance weight π(θ) / b(θ), where π is the prior. Where rounds are
pooled, b is the mixture of the rounds' proposals, in proportion to their sizes.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
from scipy import special

from lfgibbs_ray.arrays import Array, Arrays, Rng, flat_rows, row_count, take_rows
from lfgibbs_ray.conditionals.laws import log_normal_mass, truncated_normal
from lfgibbs_ray.errors import Error, quoted
from lfgibbs_ray.model.distributions import Elementwise
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.plate import Plate
from lfgibbs_ray.model.priors import Prior
from lfgibbs_ray.simulation.region import Region
from lfgibbs_ray.simulation.scores import scores_of

# A box gives the low and high ends of each parameter that a round confines, as normal scores under its prior.
Box: TypeAlias = Mapping[str, Sequence[Any]]
_BOX_MARGIN = 5.0  # The unit is one posterior sd.


def read_proposal(graph: Graph, sources: Mapping[str, Any] | None) -> dict[str, Prior]:
    """Return each parameter's sampling distribution, in order, or nothing if all use the prior."""
    if not sources:
        return {}
    if not isinstance(sources, Mapping) or set(sources) - set(graph.priors):
        raise Error(f"proposal must be a dict like priors, with names from {quoted(graph.priors)}.")
    proposed = graph.read_priors({**graph.sources, **sources})
    for name in sources:
        if (proposed[name].shape, proposed[name].integer) != (
            graph.priors[name].shape,
            graph.priors[name].integer,
        ):
            raise Error(f"The proposal for {name!r} must have the shape and the type of its prior.")
    return {name: proposed[name] if name in sources else graph.priors[name] for name in proposed}


def can_be_boxed(prior: Prior) -> bool:
    return not (prior.parents or prior.plate or prior.joint or prior.integer)


def _scores(prior: Prior, value: Array) -> Array:
    distribution = prior.given({}, len(value))
    assert isinstance(distribution, Elementwise)
    # The prior is continuous, so the generator is not used.
    return distribution.to_scores(value, np.random.default_rng(0))


def box_around(graph: Graph, draws: Arrays) -> dict[str, list[Any]]:
    """Return a box with room to spare around `draws`, which are each shaped (data sets, draws, ...)."""
    box = {}
    for name, value in draws.items():
        scores = _scores(graph.priors[name], value.reshape(-1, *value.shape[2:])).reshape(value.shape)
        mean, sd = scores.mean(axis=1), scores.std(axis=1)
        low = np.minimum(mean - _BOX_MARGIN * sd, scores.min(axis=1) - sd).min(axis=0)
        high = np.maximum(mean + _BOX_MARGIN * sd, scores.max(axis=1) + sd).max(axis=0)
        box[name] = [(low - 1e-6).tolist(), (high + 1e-6).tolist()]
    return box


@dataclass(frozen=True)
class Proposal:
    """Parameters come from the user's b(θ), or from the prior, confined to a box after the first round."""

    graph: Graph
    sources: dict[str, Prior] = field(default_factory=dict)
    boxes: Sequence[Box] = ({},)
    round_sizes: Sequence[int] = (1,)
    regions: Sequence[tuple[Region | None, int]] = ()  # Each pooled adaptive round has a region and a size.

    @property
    def pools_rounds(self) -> bool:
        return len(self.boxes) > 1 or bool(self.regions)

    @property
    def replaced(self) -> list[str]:
        return [name for name, source in self.sources.items() if source is not self.graph.priors[name]]

    def draw(self, rng: Rng, rows: int, round_index: int = 0) -> Arrays:
        """Return up to `rows` draws. Those that the prior rules out would weigh nothing, and are left out."""
        values: Arrays = {}
        box, replaced = self.boxes[round_index], self.replaced
        for name, source in (self.sources or self.graph.priors).items():
            if name in box:
                low, high = map(np.array, box[name])
                scores = truncated_normal(rng, np.zeros((rows, *source.shape)), np.ones(1), low, high)
                values[name] = source.given({}, rows).from_scores(scores)  # type: ignore[union-attr]
            elif rows:
                values[name] = source.draw(rng, values, rows)
            else:
                values[name] = np.zeros((0, *source.shape))
            prior = self.graph.priors[name]
            if rows and name in replaced and all(parent in values for parent in prior.parents):
                density = prior.given(values, rows).log_density(values[name])
                values = take_rows(values, (flat_rows(density) > -np.inf).all(axis=1))
                rows = row_count(values)
        return values

    def log_weights(
        self, values: Arrays, targets: Collection[str], given: Collection[str], plate: Plate | None = None
    ) -> Array:
        """Return log π/b for a regression of `targets`, shaped (rows, members or 1).

        A factor that depends only on what is conditioned on cancels in the conditional. Leaving that factor
        out costs nothing and keeps the weights even.
        """
        rows = row_count(values)
        total = np.zeros((rows, 1))
        for name in self.replaced:
            if not self._cancels(name, targets, given):
                prior, source = self.graph.priors[name], self.sources[name]
                ratio = prior.given(values, rows).log_density(values[name])
                ratio = ratio - source.given(values, rows).log_density(values[name])
                per_member = plate is not None and prior.plate is plate
                total = total + (
                    flat_rows(ratio, 2).sum(axis=2) if per_member else flat_rows(ratio).sum(1)[:, None]
                )
        if len(self.boxes) > 1:
            everything = {name for box in self.boxes for name in box}
            free = {name for name in everything if not self._cancels(name, targets, given)}
            # The numerator is the mixture's density as if the free parameters lay inside every box.
            total = total + (self._log_mixture(values, free) - self._log_mixture(values, set()))[:, None]
        if self.regions:
            scores = scores_of(self.graph, values)
            terms = [
                np.log(size)
                + (np.where(region.holds(scores), -region.log_mass, -np.inf) if region else np.zeros(rows))
                for region, size in self.regions
            ]
            total = total - special.logsumexp(terms, axis=0)[:, None]
        return total

    def _cancels(self, name: str, targets: Collection[str], given: Collection[str]) -> bool:
        parents = {*self.graph.priors[name].parents, *(self.sources or self.graph.priors)[name].parents}
        if name in targets or parents & set(targets):
            return False
        if name in given:
            return all(parent in given for parent in parents)
        children = [child.name for child in self.graph.children(name)]
        shielded = all(child in given and child not in targets for child in children)
        return name not in self.graph.simulated and not parents and shielded

    def _log_mixture(self, values: Arrays, taken_as_inside: set[str]) -> Array:
        terms = []
        for box, size in zip(self.boxes, self.round_sizes, strict=False):
            term = np.full(row_count(values), np.log(size))
            for name, ends in box.items():
                low, high = map(np.array, ends)
                term -= log_normal_mass(low, high).sum()
                if name not in taken_as_inside:
                    scores = _scores(self.graph.priors[name], values[name])
                    inside = flat_rows((scores >= low - 1e-9) & (scores <= high + 1e-9)).all(axis=1)
                    term[~inside] = -np.inf
            terms.append(term)
        return special.logsumexp(terms, axis=0)

    def narrower_than_prior(self) -> list[str]:
        names = []
        for name in self.replaced:
            proposed, prior = self.sources[name].fixed_support, self.graph.priors[name].fixed_support
            if proposed and prior and ((proposed[0] > prior[0]).any() or (proposed[1] < prior[1]).any()):
                names.append(name)
        return names
