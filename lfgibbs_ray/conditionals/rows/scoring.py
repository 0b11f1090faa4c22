"""This module joins the network to its head, to score rows and to train on them.

Data have rows along the last axis: first the inputs, then the three targets that `head.py` describes.
"""

from typing import NamedTuple

import numpy as np

from lfgibbs_ray.arrays import Array, Rng
from lfgibbs_ray.conditionals.rows.head import Head, evaluate, scratch
from lfgibbs_ray.learning.network import (
    TILE,
    Layers,
    Tile,
    backward,
    check_shapes,
    forward,
    input_slopes,
    new_tile,
)
from lfgibbs_ray.learning.training import Schedule, floored, train
from lfgibbs_ray.numerics.compiling import compiled
from lfgibbs_ray.numerics.elementary import OPTIONS, F

_LEARNING_RATE = 4e-3
TILES_PER_STEP = 6  # The gradient of this many tiles costs a few times as much as SOAP's step.


class Buffers(NamedTuple):
    """These arrays hold one tile of rows."""

    network: Tile
    targets: Array
    log_density: Array
    scratch: Array

    @classmethod
    def of(cls, layers: Layers, head: Head, rows: int = TILE) -> "Buffers":
        check_shapes(layers, layers[0].shape[1] - 1, head.outputs)
        return cls(new_tile(layers, rows), np.ones((3, rows), F), np.zeros(rows, F), scratch(head, rows))


@compiled(**OPTIONS)
def _score_tile(
    layers: Layers, head: Head, data: Array, start: int, buffers: Buffers, sloped: bool, standard: bool
) -> None:
    """Evaluate the tile of `data` that begins at row `start`."""
    tile, inputs = buffers.network, len(data) - 3
    count = min(len(buffers.log_density), data.shape[1] - start)
    for k in range(len(data)):
        source, target = data[k, start:], tile.inputs[k] if k < inputs else buffers.targets[k - inputs]
        for i in range(count):
            target[i] = source[i]
    forward(layers, tile, sloped)
    evaluate(
        head,
        tile.outputs,
        buffers.targets,
        buffers.scratch,
        buffers.log_density,
        tile.output_slopes,
        sloped,
        standard,
    )


@compiled(nogil=True, **OPTIONS)
def log_densities(layers: Layers, head: Head, data: Array, buffers: Buffers, standard: bool) -> Array:
    """Return each row's log density.

    Flags are passed as variables, because Numba would compile the callee anew for each literal.
    """
    log_density, size = np.empty(data.shape[1]), len(buffers.log_density)
    for start in range(0, len(log_density), size):
        _score_tile(layers, head, data, start, buffers, start < 0, standard)
        for i in range(min(size, len(log_density) - start)):
            log_density[start + i] = buffers.log_density[i]
    return log_density


@compiled(nogil=True, **OPTIONS)
def data_slopes(layers: Layers, head: Head, data: Array, buffers: Buffers) -> Array:
    """Return each row's slopes in its inputs, in its target's location and log scale, and its log density.

    To shift or stretch a target is to do the opposite to the head's own location and scale.
    """
    inputs, size, tile = len(data) - 3, len(buffers.log_density), buffers.network
    slopes, location = np.zeros(data.shape, F), head.classes if head.classes > 1 else 0
    for start in range(0, data.shape[1], size):
        _score_tile(layers, head, data, start, buffers, start >= 0, start < 0)
        count, by_input = min(size, data.shape[1] - start), input_slopes(layers, tile)
        for k in range(inputs):
            for i in range(count):
                slopes[k, start + i] = by_input[k, i]
        for i in range(count):
            slopes[inputs + 2, start + i] = buffers.log_density[i]
            if head.components > 0:
                by_location, by_scale = tile.output_slopes[location, i], tile.output_slopes[location + 1, i]
                slopes[inputs, start + i] = by_location
                slopes[inputs + 1, start + i] = tile.outputs[location, i] * by_location + by_scale
    return slopes


@compiled(nogil=True, **OPTIONS)
def _add_gradient(
    layers: Layers, head: Head, tiles: Array, batch: Array, buffers: Buffers, gradients: Layers
) -> None:
    for index in batch:
        _score_tile(layers, head, tiles[index], 0 * index, buffers, index >= 0, index < 0)
        backward(layers, buffers.network, gradients)


def held_out_scores(layers: Layers, head: Head, data: Array) -> Array:
    return floored(log_densities(layers, head, data, Buffers.of(layers, head), False))


class _RowObjective:
    """This `Objective` goes through the tiles in a new random order in each epoch."""

    held_out_weights = None

    def __init__(self, head: Head, tiles: Array, held_out: Array, order: Array, buffers: Buffers) -> None:
        self._head, self._tiles, self._held_out, self._buffers = head, tiles, held_out, buffers
        self._batches = iter(order.reshape(-1, TILES_PER_STEP))

    def add_gradient(self, layers: Layers, gradients: Layers) -> None:
        _add_gradient(layers, self._head, self._tiles, next(self._batches), self._buffers, gradients)

    def held_out_scores(self, layers: Layers) -> Array:
        return held_out_scores(layers, self._head, self._held_out)


def trained(layers: Layers, head: Head, tiles: Array, held_out: Array, rng: Rng, steps: int) -> Layers:
    """Train on `tiles`, which are shaped (tiles, inputs and targets, rows)."""
    used = steps * TILES_PER_STEP
    order = np.concatenate([rng.permutation(len(tiles)) for _ in range(used // len(tiles) + 1)])[:used]
    buffers = Buffers.of(layers, head, tiles.shape[2])
    return train(
        layers, _RowObjective(head, tiles, held_out, order, buffers), Schedule(steps, _LEARNING_RATE)
    )
