"""This module trains a row network by SOAP (Vyas and others, 2024).

SOAP is Adam in the eigenbases of G Gᵀ and Gᵀ G, averaged over steps, where G is a layer's gradient. Inputs
that are nearly collinear, as parents often are, then do not slow the training.
"""

from typing import NamedTuple

import numpy as np

from lfgibbs_ray.arrays import Array, Rng
from lfgibbs_ray.conditionals.compiling import compiled
from lfgibbs_ray.conditionals.elementary import OPTIONS, F
from lfgibbs_ray.conditionals.rows.head import Head
from lfgibbs_ray.conditionals.rows.network import Buffers, Layers, forward, log_densities

_CHECKS, _REFRESH, _WORST_LOSS = 10, 40, 30.0
TILES_PER_STEP = 6


class _Optimiser(NamedTuple):
    """This is the optimiser's state for one layer. `energy` is the running mean of squared gradients."""

    gradient: Array
    momentum: Array
    energy: Array
    average: Array
    left_covariance: Array
    right_covariance: Array
    left: Array
    right: Array

    @classmethod
    def of(cls, layer: Array) -> "_Optimiser":
        squares = [np.eye(size, dtype=F) for size in layer.shape]
        return cls(0 * layer, 0 * layer, 0 * layer, layer.copy(), 0 * squares[0], 0 * squares[1], *squares)

    def refresh(self) -> None:
        for basis, covariance in ((self.left, self.left_covariance), (self.right, self.right_covariance)):
            basis[...] = np.linalg.eigh(covariance.astype(float))[1]


@compiled(**OPTIONS)
def _blend(target: Array, kept: float, new: Array, added: float) -> None:
    for j in range(len(target)):
        for i in range(target.shape[1]):
            target[j, i] = F(kept) * target[j, i] + F(added) * new[j, i]


@compiled(**OPTIONS)
def _backward(layers: Layers, buffers: Buffers, optimisers: tuple[_Optimiser, ...], kept: float) -> None:
    """Add one tile's gradient of the log density."""
    width, delta = len(layers[0]), buffers.gradient
    for index in (2, 1, 0):
        feed = buffers.last if index == 2 else buffers.middle if index == 1 else buffers.last[width:]
        _blend(optimisers[index].gradient, kept, np.dot(delta, feed.T), 1 / len(buffers.total))
        if index:
            back, delta = np.dot(layers[index].T, delta), buffers.slopes[(index - 1) * width : index * width]
            for j in range(width):
                for i in range(delta.shape[1]):
                    delta[j, i] *= back[j, i]


@compiled(**OPTIONS)
def _move(
    layer: Array, optimiser: _Optimiser, shrink: float, step: int, learning_rate: float, period: int
) -> None:
    gradient = optimiser.gradient
    _blend(gradient, shrink, gradient, 0.0)
    _blend(optimiser.left_covariance, 0.98, np.dot(gradient, gradient.T), 0.02)
    _blend(optimiser.right_covariance, 0.98, np.dot(gradient.T, gradient), 0.02)
    _blend(optimiser.momentum, 0.9, gradient, 0.1)
    turned = np.dot(np.dot(optimiser.left.T, gradient), optimiser.right)
    direction, memory, total = (
        np.dot(np.dot(optimiser.left.T, optimiser.momentum), optimiser.right),
        F(max(0.02, 1 / step)),
        0.0,
    )
    for j in range(len(layer)):
        for i in range(layer.shape[1]):
            optimiser.energy[j, i] += memory * (
                turned[j, i] * turned[j, i] + F(1e-24) - optimiser.energy[j, i]
            )
            turned[j, i] = np.sqrt(optimiser.energy[j, i])
            total += turned[j, i]
    for j in range(len(layer)):
        for i in range(layer.shape[1]):
            direction[j, i] /= turned[j, i] + F(1e-3 * total / layer.size)
    _blend(layer, 1.0, np.dot(np.dot(optimiser.left, direction), optimiser.right.T), learning_rate)
    _blend(optimiser.average, 1 - max(1 / period, 1 / step), layer, max(1 / period, 1 / step))


@compiled(nogil=True, **OPTIONS)
def _steps(
    layers: Layers,
    head: Head,
    tiles: Array,
    order: Array,
    buffers: Buffers,
    optimisers: tuple[_Optimiser, ...],
    learning_rates: Array,
    first: int,
    period: int,
    typical: float,
) -> float:
    """Take a step for each row of `order`, and return the typical size of a gradient.

    Only rare spikes are clipped, since clipping every gradient would bias the fit.
    """
    for at in range(len(order)):
        for place in range(order.shape[1]):
            forward(layers, head, tiles[order[at, place]], 0 * at, buffers, at >= 0, at < 0)
            _backward(layers, buffers, optimisers, 1.0 if place else 0.0)
        squares = 0.0
        for optimiser in optimisers:
            for value in optimiser.gradient.flat:
                squares += value * value
        if not np.isfinite(squares):
            for optimiser in optimisers:
                optimiser.gradient.fill(0)
            continue
        shrink = min(1.0, 4 * typical / (np.sqrt(squares) + 1e-30))
        typical = min(typical, 4 * np.sqrt(squares) + 1e-6)
        typical += 0.05 * (shrink * np.sqrt(squares) - typical)
        for index in range(3):
            _move(layers[index], optimisers[index], shrink, first + at, learning_rates[at], period)
    return typical


def held_out_scores(layers: Layers, head: Head, data: Array) -> Array:
    """Return each row's log density, floored so that no single row decides."""
    return np.fmax(log_densities(layers, head, data, Buffers.of(layers, head), False), -_WORST_LOSS)


def train(
    layers: Layers, head: Head, tiles: Array, held_out: Array, rng: Rng, *, steps: int, rate: float
) -> Layers:
    """Return the weights averaged over the last steps, unless earlier ones score clearly better held out.

    `tiles` is (tiles, inputs and targets, rows).
    """
    best, layers = layers, (layers[0].copy(), layers[1].copy(), layers[2].copy())
    buffers, optimisers = Buffers.of(layers, head, tiles.shape[2]), tuple(map(_Optimiser.of, layers))
    order = np.concatenate(
        [rng.permutation(len(tiles)) for _ in range(steps * TILES_PER_STEP // len(tiles) + 1)]
    )
    order, counts = order[: steps * TILES_PER_STEP].reshape(steps, -1), np.arange(1, steps + 1)
    learning_rates, period = (
        rate * np.minimum(counts / 50, 1) * (1 - counts / (steps + 1)),
        max(steps // _CHECKS, 1),
    )
    best_scores, typical, start = held_out_scores(best, head, held_out), 1e30, 0
    while start < steps:
        stop = min(start + min(start + 2, _REFRESH), (start // period + 1) * period, steps)
        typical = _steps(
            layers,
            head,
            tiles,
            order[start:stop],
            buffers,
            optimisers,
            learning_rates[start:stop],
            start + 1,
            period // 2 + 1,
            typical,
        )
        for optimiser in optimisers:
            optimiser.refresh()
        if (start := stop) % period == 0 or stop == steps:
            average = (
                optimisers[0].average.copy(),
                optimisers[1].average.copy(),
                optimisers[2].average.copy(),
            )
            gain = (scores := held_out_scores(average, head, held_out)) - best_scores
            if gain.mean() > -3 * (stop == steps) * gain.std() / np.sqrt(len(gain)):
                best, best_scores = average, scores
    return best
