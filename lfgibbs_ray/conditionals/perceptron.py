"""A small multilayer perceptron with a linear bypass, trained by Adam on any loss.

scikit-learn's networks take neither a likelihood of our own nor a warm start from plain arrays.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng

# From outputs and targets to each row's loss, and its gradient in the outputs.
Loss: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]
_LAYERS = ("w1", "b1", "w2", "b2", "w3", "b3", "bypass")
_CHECKS, _STEPS_PER_CHECK, _GATHERED_CELLS, _SCORED_AT_ONCE = 40, 60, 200_000, 512


@dataclass(frozen=True)
class Rows:
    x: Array
    y: Array
    weights: Array

    def __getitem__(self, rows: Array | slice) -> "Rows":
        return Rows(self.x[rows], self.y[rows], self.weights[rows])


def new_network(inputs: int, width: int, output_bias: Array, rng: Rng) -> Arrays:
    """A network that starts out predicting `output_bias` everywhere."""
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


def _silu(a: Array) -> tuple[Array, Array]:
    gate = np.tanh(0.5 * a)
    gate *= 0.5
    gate += 0.5
    return a * gate, gate


def _hidden(network: Arrays, x: Array) -> Array:
    return _silu(_silu(x @ network["w1"] + network["b1"])[0] @ network["w2"] + network["b2"])[0]


def forward(network: Arrays, x: Array) -> Array:
    x = x.astype(np.float32, copy=False)
    return _hidden(network, x) @ network["w3"] + network["b3"] + x @ network["bypass"]


def polish(network: Arrays, loss: Loss, batches: Iterable[Rows], directions: Array) -> Arrays:
    """One Newton step of the last layer, along `directions` (moves, outputs). It has none of Adam's noise.

    The loss is a log likelihood, so the gradients' outer product stands in for its curvature.
    """
    last = np.vstack([network[name] for name in ("w3", "bypass", "b3")])
    size = len(directions) * len(last)
    total, curvature = np.zeros(size), np.zeros((size, size))
    for batch in batches:
        x = batch.x.astype(np.float32)
        basis = np.hstack([_hidden(network, x), x, np.ones((len(x), 1), np.float32)])
        slopes = loss(basis @ last, batch.y.astype(np.float32))[1] @ directions.T
        each = (slopes[:, :, None] * basis[:, None].astype(float)).reshape(len(x), -1)
        total += batch.weights @ each
        curvature += (each.T * batch.weights) @ each
    # The ridge leaves alone the directions that the rows hardly inform.
    step = np.linalg.solve(curvature + np.diag(1e-4 * np.diagonal(curvature) + 1e-9), total)
    last = (last - step.reshape(len(directions), -1).T @ directions).astype(np.float32)
    width = len(network["w3"])
    return network | {"w3": last[:width], "bypass": last[width:-1], "b3": last[-1:]}


def gradients(network: Arrays, batch: Rows, loss: Loss) -> list[Array]:
    """Of the weighted mean loss, in the order of the layers. A row may be a set of inputs."""
    x = batch.x.reshape(-1, batch.x.shape[-1])
    h1, gate1 = _silu(x @ network["w1"] + network["b1"])
    h2, gate2 = _silu(h1 @ network["w2"] + network["b2"])
    outputs = h2 @ network["w3"] + network["b3"] + x @ network["bypass"]
    d3 = loss(outputs.reshape(*batch.x.shape[:-1], -1), batch.y)[1].reshape(outputs.shape)
    d3 *= (batch.weights / len(batch.x)).repeat(len(x) // len(batch.x))[:, None]
    d2 = (d3 @ network["w3"].T) * (gate2 + h2 * (1 - gate2))
    d1 = (d2 @ network["w2"].T) * (gate1 + h1 * (1 - gate1))
    ones = np.ones(len(x), x.dtype)
    return [x.T @ d1, ones @ d1, h1.T @ d2, ones @ d2, h2.T @ d3, ones @ d3, x.T @ d3]


def _views(flat: Array, like: Arrays) -> Arrays:
    ends = np.cumsum([like[name].size for name in _LAYERS])
    parts = np.split(flat, ends[:-1])
    return {name: part.reshape(like[name].shape) for name, part in zip(_LAYERS, parts, strict=True)}


def _batches(rows: Rows, size: int, rng: Rng) -> Iterator[Rows]:
    """Drawing rows in proportion to their weights gives steadier gradients than weighing them."""
    cumulative = np.cumsum(rows.weights, dtype=float) if np.ptp(rows.weights) else None
    shape, even = (max(_GATHERED_CELLS // (size * rows.x[0].size), 1), size), np.ones(size, np.float32)
    while True:
        if cumulative is None:
            picks = rng.integers(len(rows.x), size=shape)
        else:
            picks = np.searchsorted(cumulative, rng.random(shape) * cumulative[-1])
        for x, y in zip(rows.x.take(picks, axis=0), rows.y.take(picks, axis=0), strict=True):
            yield Rows(x, y, even)


def _outputs(network: Arrays, x: Array) -> Array:
    """In pieces that stay in the processor's cache."""
    flat = x.reshape(-1, x.shape[-1])
    pieces = [
        forward(network, flat[at : at + _SCORED_AT_ONCE]) for at in range(0, len(flat), _SCORED_AT_ONCE)
    ]
    return np.concatenate(pieces).reshape(*x.shape[:-1], -1)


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
    """The running average of the weights at the point where it did best on `validation`."""
    rows, validation = (
        Rows(*(np.ascontiguousarray(part, np.float32) for part in (r.x, r.y, r.weights / r.weights.mean())))
        for r in (rows, validation)
    )

    def score(flat: Array) -> float:
        losses = loss(_outputs(_views(flat, network), validation.x), validation.y)[0]
        return float(np.minimum(losses, 30) @ validation.weights) / len(losses)

    flat = np.concatenate([network[name].ravel() for name in _LAYERS])
    live, average, best = _views(flat, network), flat.copy(), flat.copy()
    momentum, energy = np.zeros_like(flat), np.zeros_like(flat)
    best_score, stale, period = score(flat), 0, max(steps // _CHECKS, 1)
    every = period * max(_STEPS_PER_CHECK // period, 1)
    for step, batch in zip(range(1, steps + 1), _batches(rows, size, rng), strict=False):
        gradient = np.concatenate([part.ravel() for part in gradients(live, batch, loss)])
        norm = math.sqrt(gradient @ gradient)
        if not math.isfinite(norm):
            continue
        gradient *= min(1.0, 5 / (norm + 1e-12))
        momentum += 0.1 * (gradient - momentum)
        energy += 0.005 * (gradient * gradient - energy)
        pace = rate * min(1.0, step / 100) * 0.5 * (1 + math.cos(math.pi * step / steps))
        flat *= 1 - 0.02 * pace
        flat -= pace * (1 - 0.995**step) ** 0.5 * momentum / (np.sqrt(energy) + 1e-7)
        average += max(1 / period, 1 / step) * (flat - average)
        if step % every == 0 or step == steps:
            current = score(average)
            stale = 0 if current < best_score + 0.01 else stale + 1
            if current < best_score:
                best, best_score = average.copy(), current
            if stale == 4:  # overfitting, not noise
                break
    return _views(best, network)
