"""This is the one loop that trains a network. What the network is for stays behind `Objective`.

The loop climbs the mean score by SOAP, with a learning rate that rises briefly and then falls to zero. Now
and then it scores the averaged weights on held-out rows, so that it can go back if the fit began to learn
noise.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from lfgibbs_ray.arrays import Array
from lfgibbs_ray.learning.comparison import is_better
from lfgibbs_ray.learning.network import Layers
from lfgibbs_ray.learning.soap import Moments, ascend

_RISING_STEPS = 50  # The first steps are short, since SOAP's running means are still rough.
_CHECKS = 10
_STEPS_PER_BASIS = 40  # New bases cost as much as several steps, and they change slowly.
_MOST_FORGIVEN = 2e-3  # This is in log density per row.
_WORST_SCORE = -30.0  # Held-out scores are floored here, so that no single row decides.


class Objective(Protocol):
    """An objective holds the rows, and scores a network on them. A score is a log density."""

    @property
    def held_out_weights(self) -> Array | None:
        """Return the held-out rows' weights, or None if they are equal."""

    def add_gradient(self, layers: Layers, gradients: Layers) -> None:
        """Add the gradient of the next batch's score to `gradients`. Its scale does not matter."""

    def held_out_scores(self, layers: Layers) -> Array: ...


def floored(scores: Array) -> Array:
    return np.fmax(scores, _WORST_SCORE)


@dataclass(frozen=True)
class Schedule:
    steps: int
    learning_rate: float  # This is its peak.
    averaged: float = 0.05  # The result is a mean of the weights over about this last share of the steps.


def train(layers: Layers, objective: Objective, schedule: Schedule, decay: float = 0.0) -> Layers:
    """Return the weights averaged over the last steps, unless earlier ones score clearly better held out.

    `layers` may be any tuple of matrices in single precision, each with its bias as the last column. Each
    step shrinks the other weights by `decay` times the learning rate.
    """
    best, best_scores = layers, floored(objective.held_out_scores(layers))
    layers, gradients = tuple(layer.copy() for layer in layers), tuple(np.zeros_like(w) for w in layers)
    moments, typical_size = tuple(map(Moments.of, layers)), 1e30
    steps, renewal = schedule.steps, 2
    period, averaged = max(steps // _CHECKS, 1), int(schedule.averaged * steps) + 1
    for step in range(1, steps + 1):
        objective.add_gradient(layers, gradients)
        rate = schedule.learning_rate * min(step / _RISING_STEPS, 1) * (1 - step / (steps + 1))
        typical_size = ascend(layers, gradients, moments, step, rate, decay, averaged, typical_size)
        is_check = step % period == 0 or step == steps
        if step == renewal or is_check:
            renewal = step + min(step + 2, _STEPS_PER_BASIS)
            for matrix_moments in moments:
                matrix_moments.renew_bases()
        if is_check:
            average = tuple(matrix_moments.average.copy() for matrix_moments in moments)
            scores = floored(objective.held_out_scores(average))
            # The last weights are the least noisy, so they may score a little worse, by chance.
            errors, weights = -3 * (step == steps), objective.held_out_weights
            if is_better(scores, best_scores, weights=weights, errors=errors, least=-_MOST_FORGIVEN):
                best, best_scores = average, scores
    return best
