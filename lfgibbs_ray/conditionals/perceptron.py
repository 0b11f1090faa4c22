"""The neural families share this small perceptron. It has a linear bypass, and Adam trains it on any loss.

scikit-learn's networks take neither a likelihood of our own nor a warm start from plain arrays.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng
from lfgibbs_ray.conditionals.network_kernel import adam, outputs_of, silu_with_slopes, squash_in_place
from lfgibbs_ray.errors import Error

# A loss takes outputs and targets, and returns each row's loss and its gradient in the outputs.
Loss: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]
_LAYERS = ("w1", "b1", "w2", "b2", "w3", "b3", "bypass")
_CHECKS, _STEPS_PER_CHECK, _GATHERED_CELLS = 40, 60, 200_000


@dataclass(frozen=True)
class Rows:
    x: Array
    y: Array
    weights: Array

    def __getitem__(self, rows: Array | slice) -> "Rows":
        return Rows(self.x[rows], self.y[rows], self.weights[rows])


def new_network(inputs: int, width: int, output_bias: Array, rng: Rng) -> Arrays:
    """Return a network that starts out predicting `output_bias` everywhere."""
    outputs = len(output_bias)
    network = {
        "w1": rng.normal(0, 1 / np.sqrt(max(inputs, 1)), (inputs, width)),
        "b1": rng.normal(0, 0.3, (1, width)),
        "w2": rng.normal(0, 1 / np.sqrt(max(width, 1)), (width, width)),
        "b2": np.zeros((1, width)),
        "w3": np.zeros((width, outputs)),
        "b3": output_bias[None],
        "bypass": np.zeros((inputs, outputs)),
    }
    return {name: value.astype(np.float32) for name, value in network.items()}


def squashed(z: Array, limit: float) -> Array:
    """Apply `scaling.squash` in single precision, and clip the result at ±`limit`."""
    with np.errstate(over="ignore"):
        out = np.array(z, np.float32, order="C")
    squash_in_place(out.ravel(), float(limit))
    return out


def forward(network: Arrays, x: Array) -> Array:
    """Return the network's outputs at `x`. Both may be stacked by fit."""
    (inputs, width), outputs, lead = network["w1"].shape[-2:], network["b3"].shape[-1], x.shape[:-2]
    shapes = [
        (inputs, width),
        (1, width),
        (width, width),
        (1, width),
        (width, outputs),
        (1, outputs),
        (inputs, outputs),
    ]
    # The kernel checks no bounds, and a fit may come from someone else's store.
    if x.shape[-1] != inputs or [network[name].shape for name in _LAYERS] != [
        lead + shape for shape in shapes
    ]:
        raise Error("A stored network does not suit its features. Use a new store.")
    last = np.concatenate([network["w3"], network["bypass"]], axis=-2)
    parts = (network["w1"], network["b1"], network["w2"], network["b2"], last, network["b3"], x.mT)
    stacked = (np.require(part if lead else part[None], np.float32, ["C", "W"]) for part in parts)
    return outputs_of(*stacked).reshape(*lead, outputs, x.shape[-2]).mT


def _hidden(network: Arrays, x: Array) -> Array:
    """Return the second hidden layer's values, shaped (units, rows)."""
    feed = x.T.astype(np.float32)
    for weights, bias in (("w1", "b1"), ("w2", "b2")):
        feed = network[weights].T @ feed + network[bias].T
        silu_with_slopes(feed.ravel(), np.empty(feed.size, np.float32))
    return feed


def polish(network: Arrays, loss: Loss, batches: Iterable[Rows], directions: Array) -> Arrays:
    """Take one Newton step in the last layer, along `directions`, which are shaped (moves, outputs).

    The step has none of Adam's noise.

    The loss is a log likelihood, so the gradients' outer product stands in for its curvature.
    """
    last = np.vstack([network[name] for name in ("w3", "bypass", "b3")])
    size = len(directions) * len(last)
    total, curvature = np.zeros(size), np.zeros((size, size))
    width = len(network["w3"])
    for batch in batches:
        basis = np.ones((len(last), len(batch.x)), np.float32)
        basis[:width], basis[width:-1] = _hidden(network, batch.x), batch.x.T
        roots = np.sqrt(batch.weights)
        slopes = directions @ loss((last.T @ basis).T, batch.y.astype(np.float32))[1].T * roots
        total += ((slopes * roots) @ basis.T).ravel()
        each = (slopes.astype(np.float32)[:, None] * basis).reshape(size, -1)
        curvature += each @ each.T  # The rounding error is far below the ridge.
    # The ridge leaves alone the directions that the rows hardly inform.
    step = np.linalg.solve(curvature + np.diag(1e-4 * np.diagonal(curvature) + 1e-9), total)
    last = (last - step.reshape(len(directions), -1).T @ directions).astype(np.float32)
    return network | {"w3": last[:width], "bypass": last[width:-1], "b3": last[-1:]}


class Backpropagation:
    """This computes gradients for batches of `rows` inputs, in buffers that it reuses.

    In the flat `weights` each bias follows its layer's weights, so a row of ones in the layer's input adds
    the bias.
    """

    def __init__(self, network: Arrays, rows: int) -> None:
        (inputs, width), outputs = network["w1"].shape, network["b3"].size
        self.weights = np.concatenate([network[name].ravel() for name in _LAYERS], dtype=np.float32)
        self._gradient = np.empty_like(self.weights)
        shapes = [(inputs + 1, width), (width + 1, width), (width + 1 + inputs, outputs)]
        self._layers, self._parts = (_pieces(flat, shapes) for flat in (self.weights, self._gradient))
        middle, ends = np.ones((width + 1, rows), np.float32), np.ones((width + inputs + 2, rows), np.float32)
        self._feeds, self._hidden = (ends[width + 1 :], middle, ends[:-1]), (middle[:width], ends[:width])
        self._slopes, self._back = np.empty((2, 2, width, rows), np.float32)

    def gradient(self, x: Array, y: Array, loss: Loss) -> Array:
        """Return the mean loss's gradient, laid out as the weights are. A row may be a set of inputs."""
        layers, feeds = self._layers, self._feeds
        feeds[0][:-1] = x.reshape(-1, x.shape[-1]).T
        for index, hidden in enumerate(self._hidden):
            np.matmul(layers[index].T, feeds[index], out=hidden)
            silu_with_slopes(hidden.ravel(), self._slopes[index].ravel())
        outputs = feeds[2].T @ layers[2] if x.ndim > 2 else (layers[2].T @ feeds[2]).T
        delta = loss(outputs.reshape(*x.shape[:-1], -1), y)[1].reshape(outputs.shape).T
        for index in (2, 1, 0):
            np.matmul(feeds[index], delta.T, out=self._parts[index])
            if index:
                delta = np.matmul(layers[index][: len(self._back[0])], delta, out=self._back[index - 1])
                delta *= self._slopes[index - 1]
        self._gradient /= len(x)
        return self._gradient


def _pieces(flat: Array, shapes: Sequence[tuple[int, ...]]) -> list[Array]:
    parts = np.split(flat, np.cumsum([math.prod(shape) for shape in shapes])[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def _views(flat: Array, like: Arrays) -> Arrays:
    return dict(zip(_LAYERS, _pieces(flat, [like[name].shape for name in _LAYERS]), strict=True))


def _batches(rows: Rows, size: int, rng: Rng) -> Iterator[tuple[Array, Array]]:
    """Yield batches drawn in proportion to the rows' weights, which is steadier than weighting the loss."""
    cumulative = np.cumsum(rows.weights, dtype=float) if np.ptp(rows.weights) else None
    shape = (max(_GATHERED_CELLS // (size * rows.x[0].size), 1), size)
    while True:
        if cumulative is None:
            picks = rng.integers(len(rows.x), size=shape)
        else:
            picks = np.searchsorted(cumulative, rng.random(shape) * cumulative[-1])
        yield from zip(rows.x.take(picks, axis=0), rows.y.take(picks, axis=0), strict=True)


def train(
    network: Arrays,
    loss: Loss,
    rows: Rows,
    validation: Rows,
    rng: Rng,
    *,
    steps: int,
    rate: float,
    size: int = 256,
) -> Arrays:
    """Train by Adam, and return the running average of the weights that did best on `validation`."""
    rows, validation = (
        Rows(*(np.ascontiguousarray(part, np.float32) for part in (r.x, r.y, r.weights / r.weights.mean())))
        for r in (rows, validation)
    )

    def score(flat: Array) -> float:
        outputs = forward(_views(flat, network), validation.x.reshape(-1, validation.x.shape[-1]))
        losses = loss(outputs.reshape(*validation.x.shape[:-1], -1), validation.y)[0]
        return float(np.minimum(losses, 30) @ validation.weights) / len(losses)

    live = Backpropagation(network, size * math.prod(rows.x.shape[1:-1]))
    best = live.weights.copy()
    state = np.stack([np.zeros_like(best), np.zeros_like(best), best])
    best_score, stale, period = score(best), 0, max(steps // _CHECKS, 1)
    average, every = state[2], period * max(_STEPS_PER_CHECK // period, 1)
    for step, batch in zip(range(1, steps + 1), _batches(rows, size, rng), strict=False):
        learning_rate = rate * min(1.0, step / 100) * 0.5 * (1 + math.cos(math.pi * step / steps))
        adam(live.weights, live.gradient(*batch, loss), state, step, learning_rate, max(1 / period, 1 / step))
        if step % every == 0 or step == steps:
            current = score(average)
            stale = 0 if current < best_score + 0.01 else stale + 1
            if current < best_score:
                best, best_score = average.copy(), current
            if stale == 4:  # This many worse checks in a row mean overfitting, not noise.
                break
    return _views(best, network)
