"""This module shares a budget of particles among rows and draws.

A row whose Nᵢ particles are worth Nᵢ / (1 + cᵢ) adds about cᵢ / Nᵢ to the variance of the filter's log
likelihood. For a given total, the sum is least with Nᵢ ∝ √cᵢ. A small survey measures each cᵢ. Once a
series' filter is steady, more draws are worth more than more particles.
"""

from dataclasses import dataclass

import numpy as np

from lfgibbs_ray.arrays import Array
from lfgibbs_ray.model.timetable import Timetable

REPLICATES = 2  # Two filters run at each draw, and their difference shows their noise.
_SURVEY_SHARE, _CHECK_SHARE, _PATH_SHARE = 0.06, 0.64, 0.3
_SURVEY_DRAWS, _SURVEY_PARTICLES = (4, 32), (32, 500)
_WANTED_VARIANCE, _LEAST_VARIANCE = 0.4, 0.05
_FEWEST_PARTICLES, _MOST_IN_A_SERIES = 16, 2_000_000  # A filter's particles are all held, to trace its path.
_FEWEST_DRAWS, _MOST_DRAWS, _MOST_STORED_CELLS = 16, 1000, 4_000_000
_LOST = 100.0  # A filter that loses all its particles counts as having this variance.
# One row's state is off by about the inverse of its effective particles, however long the series.
_EFFECTIVE_FOR_PATHS = 30
_COLLAPSED = 3  # With fewer effective particles, a survey shows only that a row needs more than it got.


def budget_of(timetable: Timetable, simulations: int) -> float:
    """Return how many times a particle may pass a row. A row of few steps is cheap, so it gets more."""
    return simulations * max(3, 10 / max(timetable.steps.mean(), 1))


def survey_size(timetable: Timetable, budget: float) -> tuple[int, int]:
    """Return the draws, and the particles of every row."""
    each_row = _SURVEY_SHARE * budget / (REPLICATES * len(timetable.order))
    particles = int(np.clip(each_row / _SURVEY_DRAWS[0], *_SURVEY_PARTICLES))
    return int(np.clip(each_row / particles, *_SURVEY_DRAWS)), particles


def noise_of(log_likelihoods: Array) -> Array:
    """Return each series' variance, from estimates shaped (draws, series, replicates)."""
    with np.errstate(invalid="ignore"):
        return np.fmin(np.var(log_likelihoods, axis=2, ddof=1), _LOST).mean(axis=0)


@dataclass(frozen=True)
class Survey:
    particles: int
    difficulty: Array  # This is c for each row.
    log_likelihoods: Array


def difficulty_of(effective: Array, particles: Array | int) -> Array:
    return (particles / effective - 1) * np.where(effective < _COLLAPSED, 4, 1)


def _with_ancestors(timetable: Timetable, particles: Array) -> Array:
    """A hard row needs a variety of ancestors too, so each row gets at least half as many as the next."""
    in_order, follows = particles[timetable.order], np.diff(timetable.series[timetable.order]) == 0
    for _ in range(8):
        in_order[:-1] = np.maximum(in_order[:-1], in_order[1:] * follows / 2)
    return in_order[np.argsort(timetable.order)]


def _particles(timetable: Timetable, survey: Survey, variance: float) -> Array:
    """Return the particles that each row needs, for every series to have this variance."""
    series, roots = timetable.series, np.sqrt(np.maximum(survey.difficulty, 0))
    # Particles that share ancestors are worth less than their weights show.
    expected = np.bincount(series, survey.difficulty) / survey.particles
    measured = noise_of(survey.log_likelihoods)
    usable = measured < 10 * expected + 1
    kinship = np.clip(measured[usable].sum() / (expected[usable].sum() + 1e-9), 1, 10) if usable.any() else 10
    totals = np.bincount(series, roots)
    needed = np.maximum(roots, 0.5 * (totals / timetable.lengths)[series]) * totals[series]
    return kinship / variance * _with_ancestors(timetable, needed)


def _within(timetable: Timetable, needed: Array, total: float) -> Array:
    """Cut the greediest series down to one mean number of particles, until all fit the `total`."""
    means = np.bincount(timetable.series, needed) / timetable.lengths + 1e-9
    for most in np.geomspace(max(means.max(), _FEWEST_PARTICLES), _FEWEST_PARTICLES, 100):
        shares = np.minimum(np.minimum(most, _MOST_IN_A_SERIES / timetable.lengths) / means, 1)
        particles = np.maximum(needed * shares[timetable.series], _FEWEST_PARTICLES).astype(int)
        if particles.sum() <= total:
            break
    return particles


def most_draws(timetable: Timetable, state_values: int) -> int:
    """The paths of all draws must fit in memory. One row's states hold so many values."""
    return int(
        np.clip(_MOST_STORED_CELLS // (len(timetable.order) * state_values), _FEWEST_DRAWS, _MOST_DRAWS)
    )


def for_the_check(timetable: Timetable, survey: Survey, budget: float, most: int) -> tuple[int, Array]:
    """Return the number of draws, up to `most`, and each row's particles."""
    each = _CHECK_SHARE * budget / REPLICATES
    particles = _within(timetable, _particles(timetable, survey, _WANTED_VARIANCE), each / _FEWEST_DRAWS)
    if (draws := int(each // particles.sum())) < most:
        return max(draws, _FEWEST_DRAWS), particles
    return most, _within(timetable, _particles(timetable, survey, _LEAST_VARIANCE), each / most)


def for_the_paths(
    timetable: Timetable, survey: Survey, checking: Array, budget: float, most: int
) -> tuple[int, Array]:
    """Return the number of draws, up to `most`, and each row's particles, up to `checking`."""
    enough = _with_ancestors(timetable, _EFFECTIVE_FOR_PATHS * (1 + survey.difficulty))
    shares = max(_PATH_SHARE * budget / most / checking.sum(), 0.1)
    particles = np.minimum(np.maximum(enough, shares * checking), checking).astype(int)
    return int(np.clip(_PATH_SHARE * budget / particles.sum(), _FEWEST_DRAWS, most)), particles
