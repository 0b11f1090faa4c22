"""This module makes one sweep of the block sampler, for one chain.

Each g-and-k parameter is taken in turn, given the other three. Its variances move by Metropolis steps with
its states integrated out, since given the states they would hardly move. Then its states are drawn at once.
"""

from typing import NamedTuple

import numpy as np

from lfgibbs_ray.arrays import Array, Rng
from lfgibbs_ray.numerics.compiling import compiled
from lfgibbs_ray.statespace import dynamics
from lfgibbs_ray.statespace.dynamics import LEVEL, SEASON, WEEKDAY
from lfgibbs_ray.statespace.filtering import draw_states, log_evidence
from lfgibbs_ray.statespace.joint_states import Observations

_WIDEST_START = 1e4  # This is flat for values near 1. With more, the filter would lose precision.
_STEP_SIZES = np.array([0.4, 1.2, 3.0])  # These are proposal sds for a log variance.
_WEEKDAY_WALKS, _PAIRS, _NOISE = 2, 2, 9
# An outlying day's errors have one of these multiples of their usual variance.
INFLATIONS = 10.0 ** np.arange(0, 8)
_LOG_SHARES = np.log([1, *(0.01 * 0.5 ** np.arange(1, 8))])


@compiled(nogil=True)
def _log_prior(prior: Array, variances: Array) -> float:
    return -(prior[0] * np.log(variances) + prior[1] / variances).sum()


@compiled(nogil=True)
def _moved(
    values: Array,
    precisions: Array,
    season: Array,
    first: Array,
    prior: Array,
    variances: Array,
    moves: Array,
) -> Array:
    """Update the variances by Metropolis steps.

    A move holds two components, their steps, the log of a uniform draw, and whether to swap the two.
    """
    now = log_evidence(values, precisions, season, variances, first) + _log_prior(prior, variances)
    for move in moves:
        new, a, b = variances.copy(), int(move[0]), int(move[1])
        if move[5]:
            new[a], new[b] = new[b], new[a]
        new[a] *= np.exp(move[2])
        new[b] *= np.exp(move[3])
        proposed = log_evidence(values, precisions, season, new, first) + _log_prior(prior, new)
        if move[4] < proposed - now:
            variances, now = new, proposed
    return variances


def _moves(rng: Rng) -> Array:
    """Draw the moves, shaped (4, moves, 6).

    Variances can stand in for each other, so some moves change two at once, or swap them.
    """
    singles, count = 4 + _WEEKDAY_WALKS, 4 + _WEEKDAY_WALKS + _PAIRS + 3
    moves = np.zeros((4, count, 6))
    moves[..., :2] = rng.integers(WEEKDAY, SEASON, (4, count, 2))
    moves[:, :4, 0] = LEVEL, LEVEL + 1, SEASON, _NOISE
    moves[:, singles, :2], moves[:, -3, :2] = (LEVEL, LEVEL + 1), (LEVEL, SEASON)
    moves[:, singles + 1, :2] = rng.integers(10, size=(4, 2))
    moves[..., 2:4] = _STEP_SIZES[rng.integers(3, size=(4, count, 2))] * rng.standard_normal((4, count, 2))
    moves[:, :singles, 3] = moves[:, -3:, 2:4] = 0
    moves[:, -3:, 5], moves[..., 4] = 1, -rng.standard_exponential((4, count))
    return moves


class State(NamedTuple):
    variances: Array  # (4, 9)
    effects: Array  # The level, weekday and season effects are shaped (days, 4, 3).
    noise_variances: Array  # (4,)
    noise: Array  # Each day departs from the states by this (days, 4), beyond its sampling error.
    inflations: Array  # (days,)


def _linked(effects: Array, in_season: Array) -> Array:
    return effects[..., 0] + effects[..., 1] + effects[..., 2] * in_season[:, None]


def _inflations(rng: Rng, observations: Observations, errors: Array) -> Array:
    """Draw each day's variance multiple.

    Without one, a wild day would be put down to whichever variance got there first.
    """
    squares = np.einsum("tp,tpq,tq->t", errors, observations.precisions, errors)
    heights = _LOG_SHARES - 2 * np.log(INFLATIONS) - squares[:, None] / (2 * INFLATIONS)
    cumulative = np.exp(heights - heights.max(axis=1, keepdims=True)).cumsum(axis=1)
    return INFLATIONS[(cumulative < rng.random((len(squares), 1)) * cumulative[:, -1:]).sum(axis=1)]


def block_sweep(rng: Rng, observations: Observations, state: State) -> State:
    variances = np.column_stack([state.variances, state.noise_variances])
    effects, noise, season = state.effects.copy(), state.noise.copy(), observations.in_season.astype(float)
    first = np.minimum(1 / dynamics.initial_precision(observations.in_season), _WIDEST_START)
    errors = observations.values - _linked(effects, season) - noise
    prior = np.array([dynamics.SHAPE, dynamics.RATE])
    for p, moves in enumerate(_moves(rng)):
        row, errors[:, p] = observations.precisions[:, p], 0
        values = observations.values[:, p] + np.vecdot(row, errors) / np.maximum(row[:, p], 1e-300)
        precisions, normals = row[:, p] / state.inflations, rng.standard_normal((len(season) + 1, 11))
        variances[p] = _moved(values, precisions, season, first, prior, variances[p], moves)
        states = draw_states(values, precisions, season, variances[p], first, normals)
        effects[:, p] = states[1:, [LEVEL, WEEKDAY, SEASON]]
        linked, total = _linked(effects[:, p : p + 1], season)[:, 0], precisions + 1 / variances[p, _NOISE]
        noise[:, p] = (precisions * (values - linked) + np.sqrt(total) * normals[1:, 10]) / total
        errors[:, p] = observations.values[:, p] - linked - noise[:, p]
    inflations = _inflations(rng, observations, errors)
    return State(variances[:, :_NOISE], effects, variances[:, _NOISE], noise, inflations)
