"""This module trains the network on weighted rows of features and targets, for any loss."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng
from lfgibbs_ray.learning.network import Layers, Tile, backward, forward, new_tile, outputs_at, to_arrays
from lfgibbs_ray.learning.training import Schedule, train

# A loss takes outputs and targets. It returns minus each row's log density, and its slopes in the outputs.
Loss: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]
BATCH_ROWS = 512
# A regression goes through its rows many times, so it needs a prior on its weights. As a prior's does, the
# pull of this one falls with the number of rows. It is capped, so that a few hundred rows can still show a
# curve.
_PRIOR_ROWS, _MOST_DECAY = 500, 0.2
_GATHERED_CELLS = 200_000  # Several batches are gathered at once, which spares calls.


@dataclass(frozen=True)
class Examples:
    """A row of `x` is one input to the network, or a set of inputs that share a target."""

    x: Array
    y: Array
    weights: Array

    def __getitem__(self, rows: Array | slice) -> "Examples":
        return Examples(self.x[rows], self.y[rows], self.weights[rows])


def _batches(examples: Examples, size: int, rng: Rng) -> Iterator[tuple[Array, Array]]:
    """Yield batches drawn in proportion to the rows' weights, which is steadier than weighting the loss."""
    x, y = (np.ascontiguousarray(part, np.float32) for part in (examples.x, examples.y))
    cumulative = np.cumsum(examples.weights, dtype=float) if np.ptp(examples.weights) else None
    shape = (max(_GATHERED_CELLS // (size * x[0].size), 1), size)
    while True:
        if cumulative is None:
            picks = rng.integers(len(x), size=shape)
        else:
            picks = np.searchsorted(cumulative, rng.random(shape) * cumulative[-1])
        yield from zip(x.take(picks, axis=0), y.take(picks, axis=0), strict=True)


class RegressionObjective:
    """This is an `Objective` whose batches have `size` rows of `examples`."""

    def __init__(self, loss: Loss, examples: Examples, held_out: Examples, rng: Rng, size: int) -> None:
        self._loss, self._held_out, self.held_out_weights = loss, held_out, held_out.weights
        self._batches = _batches(examples, size, rng)
        self._inputs_in_batch = size * math.prod(examples.x.shape[1:-1])
        self._tile: Tile | None = None

    def add_gradient(self, layers: Layers, gradients: Layers) -> None:
        tile = self._tile = self._tile or new_tile(layers, self._inputs_in_batch)
        x, y = next(self._batches)
        tile.inputs[...] = x.reshape(-1, x.shape[-1]).T
        forward(layers, tile, True)
        slopes = self._loss(tile.outputs.T.reshape(*x.shape[:-1], -1), y)[1]
        np.negative(slopes.reshape(self._inputs_in_batch, -1).T, out=tile.output_slopes)
        backward(layers, tile, gradients)

    def held_out_scores(self, layers: Layers) -> Array:
        x, y = self._held_out.x, self._held_out.y.astype(np.float32)
        outputs = outputs_at(to_arrays(layers), x.reshape(-1, x.shape[-1]))
        return -self._loss(outputs.reshape(*x.shape[:-1], -1), y)[0].astype(float)


def regress(
    layers: Layers,
    loss: Loss,
    examples: Examples,
    held_out: Examples,
    schedule: Schedule,
    rng: Rng,
    batch_rows: int = BATCH_ROWS,
) -> Arrays:
    """Train `layers` further, and return the network as a store keeps it."""
    objective = RegressionObjective(loss, examples, held_out, rng, batch_rows)
    decay = min(_PRIOR_ROWS / len(examples.x), _MOST_DECAY)
    return to_arrays(train(layers, objective, schedule, decay))
