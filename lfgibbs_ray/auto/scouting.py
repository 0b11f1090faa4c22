"""This module finds roughly where the posterior lies, so that the next round can simulate there."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng, flat_rows, take_rows
from lfgibbs_ray.auto.candidates import Candidates
from lfgibbs_ray.auto.expressions import Evaluator, evaluate, per_simulation
from lfgibbs_ray.auto.plan import generation_sample, planning_rows
from lfgibbs_ray.auto.selection import distinct, select_for_mean_and_spread
from lfgibbs_ray.auto.vectors import find_statistics
from lfgibbs_ray.conditionals.neural import Neural
from lfgibbs_ray.conditionals.scaling import least_squares, linear_predictor
from lfgibbs_ray.density.terms import rows_term
from lfgibbs_ray.kernels.exploring import hopeful_chains
from lfgibbs_ray.kernels.sampler import Sampler
from lfgibbs_ray.learning.comparison import is_better
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.priors import Prior
from lfgibbs_ray.notes import FitNotes, Layout
from lfgibbs_ray.simulation.region import Region
from lfgibbs_ray.simulation.scores import band_sizes, banded, own_scores, scores_of
from lfgibbs_ray.simulation.stored import Simulations
from lfgibbs_ray.updates.elements.densities import element_densities
from lfgibbs_ray.updates.elements.layout import Elements
from lfgibbs_ray.updates.elements.learner import ElementDensity, ElementLearner
from lfgibbs_ray.updates.elements.score_test import held_out_simulations, score_test

_LEAST_GAIN, _COMPARED_CELLS = 2e-3, 60_000  # The gain is in log density per row.
_CHAINS, _WARMUP, _DRAWS, _APART = 8, 15, 40, 6.0
_FEW_FEATURES, _MOST_NETWORKS, _FEWEST_NEIGHBOURS = 12, 24, 150
_MEMBER_ROWS = 5000
_MARGIN, _ROW_MARGIN = 6.0, 5.0  # The unit is one posterior sd.


@dataclass(frozen=True)
class Sighting:
    """This holds rough posterior draws as normal scores, and how many of their sds a region should reach."""

    scores: Array
    margin: float
    modes: bool = False  # This is true if the chains stayed apart.


@dataclass(frozen=True)
class _RoughFit:
    density: ElementDensity
    notes: FitNotes
    scores: Array  # These are the log densities of held-out rows.

    def beats(self, other: "_RoughFit") -> bool:
        # The rows of one simulation are not independent, so each simulation counts as one.
        gains = np.clip(np.nan_to_num(self.scores - other.scores), -5, 5).mean(axis=1)
        return is_better(gains, 0 * gains, least=_LEAST_GAIN)


class _RoughSource:
    def __init__(self, fits: Sequence[_RoughFit]) -> None:
        self._fits = {ElementLearner(fit.density.elements).name: fit for fit in fits}

    def notes(self, learner: str) -> Sequence[FitNotes]:
        return [self._fits[learner].notes]

    def answer(self, learner: str, request: Any) -> tuple[Array, ...]:
        return self._fits[learner].density.answer(request)


def _best_fit(
    graph: Graph, simulations: Simulations, observed: Arrays, layout: Layout, core: Region | None, rng: Rng
) -> _RoughFit:
    """Fit a rough density of the elements, with a curve for each element if held-out rows call for that."""
    unseen = held_out_simulations(graph, simulations, core, _COMPARED_CELLS)

    def fitted(tried_layout: Layout) -> _RoughFit:
        learner = ElementLearner(
            Elements(graph, simulations.schema, tried_layout, take_rows(unseen, slice(2))), rough=True
        )
        fit = learner.fit(simulations, observed, rng)
        density = learner.server([fit.arrays])
        return _RoughFit(density, fit.notes, density.of_simulations(unseen))

    best = fitted(layout)
    elements = best.density.elements
    if elements.inputs and elements.size > elements.groups:
        best = other if (other := fitted(replace(elements.layout, placed=True))).beats(best) else best
    return best


def best_layouts(
    graph: Graph,
    simulations: Simulations,
    observed: Arrays,
    layouts: Sequence[Layout],
    core: Region | None,
    rng: Rng,
) -> list[Layout]:
    with np.errstate(all="ignore"):
        return [
            _best_fit(graph, simulations, observed, layout, core, rng).density.elements.layout
            for layout in layouts
        ]


def row_margin(graph: Graph, rows: int, spread: float = 1) -> float:
    """Return how many posterior sds a region should reach for row densities.

    A density learns its slopes best where single rows can tell the parameters apart.
    """
    unknowns = sum(np.prod(graph.priors[name].shape) for name in graph.simulated)
    return float(max(_ROW_MARGIN * max(spread, 1), np.sqrt(rows / unknowns) / 1.5))


def by_rows(
    graph: Graph,
    simulations: Simulations,
    observed: Arrays,
    layouts: Sequence[Layout],
    region: Region | None,
    rng: Rng,
) -> Sighting:
    """Locate the posterior by running short chains under rough densities of the elements."""
    fits = [_best_fit(graph, simulations, observed, layout, None, rng) for layout in layouts]
    densities = element_densities(graph, [fit.density.elements for fit in fits], region)
    rows = rows_term(graph, densities.likelihoods(observed, _RoughSource(fits)))
    sampler, kept = Sampler(graph, graph.priors, rows), []
    target, chains = sampler.target, _CHAINS // (1 + bool(sampler.target.levels.plates))
    assert densities.draw is not None
    position, state = sampler.init(rng, sampler.explore(rng, densities.draw, chains, {}))
    for sweep in range(_WARMUP + _DRAWS * _CHAINS // chains):
        position, state = sampler.step(rng, position, state, sweep, _WARMUP)
        kept.append(position)
    draws = {
        name: np.stack([kept_state[name] for kept_state in kept[_WARMUP:]], axis=1) for name in graph.priors
    }
    scores = np.array([scores_of(graph, take_rows(draws, chain)) for chain in hopeful_chains(target, draws)])
    within = np.sqrt(scores.var(axis=1).mean(axis=0))
    pooled = np.concatenate(list(scores))
    unseen = held_out_simulations(
        graph, simulations, Region.core(pooled, 1, band_sizes(graph)), 2 * _COMPARED_CELLS
    )
    test = score_test(graph, [fit.density for fit in fits], unseen)
    modes = bool((np.ptp(scores.mean(axis=1), axis=0) > _APART * within).any())
    return Sighting(pooled, row_margin(graph, rows.size, test.spread), modes)


@dataclass(frozen=True)
class _Estimates:
    """This holds rough means and sds of the `scores`, for the simulated rows and then the observed ones."""

    scores: Array
    means: Array
    sds: Array

    @classmethod
    def of(cls, x: Array, at: Array, scores: Array, rng: Rng) -> "_Estimates":
        count, useful = len(x), distinct(x)
        family, laws = Neural(width=24, steps=500 * (scores.shape[1] <= _MOST_NETWORKS)), []
        for y in scores.T:
            chosen = useful
            if len(useful) > _FEW_FEATURES:
                chosen = select_for_mean_and_spread(x, y, np.ones(count), count // 30)
            fit = family.fit(x[:, chosen or [0]], y[:, None], np.ones(count), rng)
            laws.append(family.predict(fit, np.vstack([x, at])[:, chosen or [0]]))
        means = np.clip(np.hstack([law.mean for law in laws]), -50, 50)
        return cls(scores, means, np.hstack([law.sd for law in laws]))

    def draws(self, observed: int) -> Array:
        """Draw from the posterior of observed row number `observed`, by regression-adjusted ABC.

        The draws are the simulated rows whose estimates are nearest, adjusted in mean and spread (Blum and
        François, 2010).
        """
        scores, count = self.scores, len(self.scores)
        gaps = (self.means[:count] - self.means[count + observed]) / scores.std(axis=0)
        near = np.argsort(np.square(gaps).sum(axis=1), kind="stable")
        near = near[: max(_FEWEST_NEIGHBOURS, 12 * scores.shape[1], count // 10)]
        line = least_squares(gaps[near], scores[near], np.ones(len(near)))
        residuals = scores[near] - linear_predictor(line, gaps[near])
        # The line is not followed far beyond the simulations, since the next round can go further.
        low, high = scores.min(axis=0), scores.max(axis=0)
        centre = np.clip(line[0], low - 0.2 * (high - low), high + 0.2 * (high - low))
        return centre + residuals * np.clip(self.sds[count + observed] / self.sds[near], 0.5, 2)


def _extreme_members(
    prior: Prior, candidates: Candidates, sample: Arrays, observed: Arrays, rng: Rng
) -> list[Array]:
    """Return draws of each element for the member that reaches lowest, and for the highest."""
    assert prior.plate is not None
    size, features = prior.plate.size, candidates.of_a_member(prior.plate)
    sample = take_rows(sample, slice(max(_MEMBER_ROWS // size, 50)))
    x, at = (evaluate(Evaluator(candidates.graph, values), features, size) for values in (sample, observed))
    rows = rng.permutation(len(x) * size)[:_MEMBER_ROWS]
    scores = flat_rows(own_scores(prior, sample, rng), 2).reshape(len(x) * size, -1)
    found = _Estimates.of(x.reshape(len(scores), -1)[rows], at[0], scores[rows], rng)
    reaches = ((sign * found.means + _MARGIN * found.sds)[len(rows) :] for sign in (-1, 1))
    return [
        np.column_stack(
            [found.draws(member)[:, element] for element, member in enumerate(reach.argmax(axis=0))]
        )
        for reach in reaches
    ]


def by_regression(graph: Graph, simulations: Simulations, observed: Arrays, rng: Rng) -> Sighting:
    """Locate the posterior by regressions on the summaries.

    This errs on the wide side, and keeps every mode.
    """
    sample = simulations.sample(planning_rows(graph))
    statistics, scores = find_statistics(graph, simulations.schema, sample), scores_of(graph, sample)
    candidates = Candidates(graph, simulations.schema, generation_sample(graph, simulations), statistics, [])
    outer = scores[:, : scores.shape[1] - 2 * len(band_sizes(graph))]
    if outer.size and (features := candidates.of_a_simulation()):
        x, at = (per_simulation(graph, values, features) for values in (sample, observed))
        outer = _Estimates.of(x, at, outer, rng).draws(0)
    extremes = [_extreme_members(prior, candidates, sample, observed, rng) for prior in banded(graph)]
    parts = [outer, *(extreme_draws[side] for side in (0, 1) for extreme_draws in extremes)]
    count = max(len(part) for part in parts if part.size)
    return Sighting(np.hstack([part[np.arange(count) % len(part)] for part in parts]), _MARGIN)
