"""ABC-PaSS learns nothing, and so serves as a baseline for the learned updates.

It proposes θ′ from q for one parameter, and simulates its statistics s′. It accepts with the probability
min(1, π(θ′) q(θ | θ′) / (π(θ) q(θ′ | θ))) if ‖s′ − s_obs‖ is within the tolerance, and otherwise never.
"""

from collections.abc import Callable, Collection
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from scipy import stats

from lfgibbs_ray.arrays import Array, Arrays, Rng, flat_rows, row_count
from lfgibbs_ray.errors import Error, positive_number
from lfgibbs_ray.model.distributions import Elementwise, is_univariate
from lfgibbs_ray.model.freezing import deferred_freezing
from lfgibbs_ray.model.functions import match_arguments
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.kernel import Features
from lfgibbs_ray.model.random_variables import as_frozen
from lfgibbs_ray.model.schema import Schema
from lfgibbs_ray.notes import Description
from lfgibbs_ray.simulation.features import FeatureMap
from lfgibbs_ray.simulation.simulator import call_simulator, checked_summaries
from lfgibbs_ray.store.keys import Method
from lfgibbs_ray.updates.context import Context
from lfgibbs_ray.updates.guards import check_members_independent, overlay
from lfgibbs_ray.updates.prior_only import log_densities
from lfgibbs_ray.updates.protocols import Declaration, Update, target_names
from lfgibbs_ray.updates.regression import describe_features


@dataclass(frozen=True)
class AbcPass(Declaration):
    """An ABC-PaSS update (Kousathanas and others, 2016), which simulates at every step.

    A proposed value can be accepted only where its simulated `statistics` lie within `tolerance`
    of the observed ones, in Euclidean distance. `proposal` is the standard deviation of a random
    walk, or a function of the other values that returns a frozen distribution.
    """

    parameter: str
    statistics: Features
    _: KW_ONLY
    tolerance: float
    proposal: float | Callable[..., Any]
    reviewable = False
    exact = False  # It simulates a whole data set at every step.

    def __post_init__(self) -> None:
        positive_number("tolerance", self.tolerance)
        if not callable(self.proposal):
            positive_number("proposal, unless it is a function,", self.proposal)

    @property
    def targets(self) -> tuple[str, ...]:
        return target_names(self.parameter)

    def needs_simulations(self, started: Collection[str]) -> bool:
        """A random walk with no starting value needs one to start from."""
        return self.parameter not in started and not callable(self.proposal)

    def build(self, graph: Graph, schema: Schema, example: Arrays) -> Update:
        return AbcPassUpdate(graph, schema, self)


class AbcPassUpdate(Update):
    def __init__(self, graph: Graph, schema: Schema, update: AbcPass) -> None:
        self.graph = graph
        self.update = update
        self.name = update.parameter
        self.targets = (update.parameter,)
        self.prior = graph.priors[self.name]
        self.plate = self.prior.plate
        check_members_independent(graph, self.targets)
        self.shapes = schema.summary_shapes
        role = f"The ABC-PaSS update of {self.name}"
        known = [*schema.summaries, *graph.covariates]
        self.statistics = FeatureMap(graph, update.statistics, f"{role}'s statistics", known, self.plate)
        self.proposal, self._family = None, ""
        if callable(update.proposal):
            self.proposal = match_arguments(update.proposal, f"{role}'s proposal", [*graph.priors, *known])
        elif self.prior.integer:
            raise Error(f"{role} needs a proposal function that returns a discrete distribution.")

    def _proposal(self, values: Arrays) -> Elementwise:
        current = values[self.name]
        if self.proposal is None:
            return Elementwise(stats.norm, (current, np.asarray(self.update.proposal)), {}, current.shape)
        with deferred_freezing(self._family):
            frozen = self.proposal(self.graph.arguments(self.proposal.names, values, self.plate))
        frozen = self.prior.in_order(as_frozen(frozen))[0]
        if not is_univariate(frozen):
            raise Error(f"{self.proposal.role} must return a frozen univariate scipy.stats distribution.")
        self._family = frozen.dist.name
        return Elementwise.of(frozen, current.shape)

    def _log_ratio(self, values: Arrays, new: Array, forward: Elementwise, lead: int) -> Array:
        old, moved = values[self.name], values | {self.name: new}
        symmetric_inputs = self.proposal is not None and self.name not in self.proposal.names
        backward = forward if symmetric_inputs else self._proposal(moved)
        prior = self.prior.given(values, len(old))
        terms = [
            prior.log_density(new),
            -prior.log_density(old),
            backward.log_density(old),
            -forward.log_density(new),
        ]
        with np.errstate(invalid="ignore"):
            ratio = sum(flat_rows(term, lead).sum(axis=-1) for term in terms)
            if children := self.graph.children(self.name):
                ratio = ratio + log_densities(children, moved, lead) - log_densities(children, values, lead)
        return np.asarray(ratio)

    def step(self, rng: Rng, values: Arrays, context: Context) -> Arrays:
        old, lead = values[self.name], 2 if self.plate else 1
        forward = self._proposal(values)
        new = forward.sample(rng).astype(old.dtype)
        current, proposed = {self.name: old}, {self.name: new}
        ratio = self._log_ratio(values, new, forward, lead)
        accepted = -rng.standard_exponential(ratio.shape) < ratio
        # A value that is already rejected may lie outside the support, so the simulator never sees it.
        result = call_simulator(self.graph, rng, values | overlay(accepted, proposed, current))
        simulated, _ = checked_summaries(self.graph, result, row_count(values), self.shapes)
        with np.errstate(all="ignore"):
            gap = self.statistics(simulated) - self.statistics(values)
            accepted &= np.square(gap).sum(axis=-1) <= self.update.tolerance**2
        for name, value in simulated.items():  # A failure counts even in a summary that is not compared.
            in_plate = self.plate is not None and self.graph.plate_of.get(name) is self.plate
            finite = np.asarray(np.isfinite(flat_rows(value, 1 + in_plate)).all(axis=-1))
            accepted &= finite[:, None] if self.plate and not in_plate else finite
        context.tally(f"accepted/{self.name}", accepted)
        return overlay(accepted, proposed, current)

    def settle(self, rng: Rng, values: Arrays, context: Context, turn: int) -> Arrays:
        """Start at a proposal. Far from the data, a chain would hardly ever accept one."""
        if self.proposal is None or turn == 0:  # That turn is for the members, which it may depend on.
            return {}
        old = values[self.name]
        new = self._proposal(values).sample(rng).astype(old.dtype)
        possible = self.prior.given(values, len(old)).log_density(new) > -np.inf
        return overlay(possible, {self.name: new}, {self.name: old})

    def trial(self, rng: Rng, values: Arrays) -> Array:
        with np.errstate(all="ignore"):
            return np.concatenate(
                [self.statistics(values).ravel(), self._proposal(values).sample(rng).ravel()]
            )

    def describe(self) -> Description:
        options = {
            "statistics": describe_features(self.update.statistics),
            "tolerance": self.update.tolerance,
            "proposal": describe_features(self.update.proposal),
        }
        return Description(self.name, Method.ABC_PASS, options)
