"""A particle filter follows a series' hidden state by simulation alone (Gordon, Salmond and Smith, 1993).

Particles step through each gap, are weighted by the density of the row's outputs, and are resampled. The
product of the mean weights is an unbiased estimate of the series' likelihood. The ancestors of one final
particle are a draw of the hidden path given all the data, as nearly as that estimate is steady.

Each row has its own number of particles. Those are fixed beforehand, so the estimate stays unbiased. Many
filters run side by side, one for each copy in a batch.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng, take_rows
from lfgibbs_ray.model.dynamics import Dynamics
from lfgibbs_ray.model.series_batch import SeriesBatch, counting, in_cell_order
from lfgibbs_ray.simulation.series import Past, Played, simulated_outputs, with_known

# This takes the arguments of `observe` and the outputs, with NaN where missing, and gives log densities.
ObservationDensity: TypeAlias = Callable[[Arrays, Arrays], Array]


@dataclass(frozen=True)
class Filtered:
    """All but the first have an entry for each cell."""

    log_likelihood: Array  # This is −∞ for a copy that lost all its particles.
    effective: Array  # So many particles had most of the weight.
    path: Arrays
    ahead: Arrays  # These outputs were simulated from the past alone, several for each cell.


@dataclass(frozen=True)
class _Weights:
    """These are the weights of several filters' particles, which lie one filter after another."""

    counts: Array
    firsts: Array
    cumulative: Array  # Each filter's weights add up to 1.
    log_mean: Array
    effective: Array

    @classmethod
    def of(cls, log_weights: Array, counts: Array) -> "_Weights":
        firsts = np.cumsum(counts) - counts
        log_weights = np.where(np.isnan(log_weights), -np.inf, log_weights)
        largest = np.maximum.reduceat(log_weights, firsts)
        weights = np.nan_to_num(np.exp(log_weights - np.repeat(largest, counts)), nan=1.0)
        totals = np.add.reduceat(weights, firsts)
        effective = np.where(np.isfinite(largest), totals**2 / np.add.reduceat(weights**2, firsts), 1)
        cumulative = np.cumsum(weights / np.repeat(totals, counts))
        return cls(counts, firsts, cumulative, largest + np.log(totals / counts), effective)

    def resampled(self, rng: Rng, counts: Array) -> Array:
        """Pick so many particles from each of the first filters, by systematic resampling."""
        filters = np.repeat(np.arange(len(counts)), counts)
        shares = (counting(counts) + rng.random(len(counts))[filters]) / counts[filters]
        firsts = self.firsts[filters]
        return np.clip(
            np.searchsorted(self.cumulative, filters + shares), firsts, firsts + self.counts[filters] - 1
        )


def _looked_back_on(dynamics: Dynamics, rng: Rng, arguments: Arrays, observed: Arrays) -> Arrays:
    """Return the outputs that later rows take. Each particle simulates those that are missing."""
    table, names = dynamics.table, {lag.source for lag in dynamics.lags.values()} & observed.keys()
    if not any(np.isnan(observed[name]).any() for name in names):
        return {name: table.typed_output(name, observed[name]) for name in names}
    made = simulated_outputs(dynamics, rng, arguments, len(observed[table.outputs[0]]))
    return {name: with_known(dynamics, name, made[name], observed[name]) for name in names}


def _traced(states: list[Arrays], ancestors: list[Array], picks: list[Array]) -> list[Arrays]:
    """Follow each filter's last pick back, and return its states at each position."""
    path, particles = [], np.zeros(0, int)
    for position in reversed(range(len(states))):
        particles = np.r_[particles, picks[position][len(particles) :]]
        path.append(take_rows(states[position], particles))
        particles = ancestors[position][particles]
    return path[::-1]


def particle_filter(
    dynamics: Dynamics,
    batch: SeriesBatch,
    observed: Arrays,
    density: ObservationDensity,
    particles: Array,
    rng: Rng,
    ahead: int = 0,
) -> Filtered:
    """`observed` and `particles` are by row. Each cell also gets `ahead` simulated outputs."""
    timetable, past, log_likelihood = batch.timetable, Past(dynamics), np.zeros(len(batch.series))
    cells, effective, states, ancestors, picks, predicted = [], [], list[Arrays](), [], [], []
    weights: _Weights | None = None
    for turn in batch.turns():
        counts = particles[turn.rows]
        filters = np.repeat(np.arange(len(counts)), counts)
        rows = turn.rows[filters]
        inputs = take_rows(turn.inputs, filters)
        failed = np.zeros(len(filters), bool)
        ancestors.append(weights.resampled(rng, counts) if weights else filters)
        lagged = (past := past.take(ancestors[-1])).lagged(inputs, len(rows))
        if weights:
            before = dynamics.after_row(take_rows(states[-1], ancestors[-1]), len(rows))
        else:
            before, failed = dynamics.begin(rng, lagged, timetable, rows, strict=False)
        after, failed = dynamics.advance(
            rng, before, failed, lagged, timetable, rows, turn.steps, strict=False
        )
        arguments, y = dynamics.observed_with(after, lagged, timetable, rows), take_rows(observed, rows)
        is_scored = turn.position >= dynamics.table.first_scored and not np.isnan([*y.values()]).all()
        weights = _Weights.of(np.where(failed, -np.inf, density(arguments, y) if is_scored else 0), counts)
        log_likelihood[turn.copies] += weights.log_mean
        if ahead:
            some = (weights.firsts + rng.integers(counts, size=(ahead, len(counts)))).T.ravel()
            made = simulated_outputs(dynamics, rng, take_rows(arguments, some), len(some))
            if turn.position < dynamics.table.first_scored:
                made = {name: with_known(dynamics, name, x, y[name][some]) for name, x in made.items()}
            numbers = Played(made, {}, failed[some]).numbers(dynamics)
            predicted.append({name: x.reshape(-1, ahead) for name, x in numbers.items()})
        past = past.after(inputs | _looked_back_on(dynamics, rng, arguments, y))
        picks.append(weights.resampled(rng, np.ones(len(counts), int)))
        states.append(after)
        cells.append(turn.cells)
        effective.append(weights.effective)

    def joined(turns: list[Arrays]) -> Arrays:
        return {name: in_cell_order([x[name] for x in turns], cells) for name in turns[0]} if turns else {}

    path = joined(_traced(states, ancestors, picks))
    return Filtered(log_likelihood, in_cell_order(effective, cells), path, joined(predicted))
