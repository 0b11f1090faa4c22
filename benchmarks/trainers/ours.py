"""This program trains with the package's trainer. The GRU's gradient is written by hand."""

import sys

import numpy as np

from benchmarks.trainers import problems
from benchmarks.trainers.problems import WIDTH
from lfgibbs_ray.arrays import Array
from lfgibbs_ray.conditionals.rows.head import Head
from lfgibbs_ray.conditionals.rows.scoring import Buffers, held_out_scores, log_densities, trained
from lfgibbs_ray.learning.network import TILE, Layers, blend, new_layers
from lfgibbs_ray.learning.training import Schedule, train
from lfgibbs_ray.numerics.compiling import compiled
from lfgibbs_ray.numerics.elementary import OPTIONS, F, exp


def fit_rows(rng: np.random.Generator) -> None:
    head = Head(1, problems.COMPONENTS)
    data, held_out = (
        np.vstack([x, 0 * y, y, y]) for x, y in (problems.rows(n, rng) for n in (2**20, 30_000))
    )
    tiles = np.ascontiguousarray(data.reshape(len(data), -1, TILE).swapaxes(0, 1))
    layers = new_layers(6, WIDTH, head.initial_bias(held_out[-3]), rng)
    layers = trained(layers, head, tiles, held_out, rng, problems.STEPS["rows"])
    asked, buffers = held_out[:, : problems.ROWS_ASKED].copy(), Buffers.of(layers, head)
    score = held_out_scores(layers, head, held_out).mean()
    problems.report(layers, score, lambda: log_densities(layers, head, asked, buffers, False))


@compiled(**OPTIONS)
def _forwards(layers: Layers, x: Array, y: Array) -> tuple[Array, Array, Array, Array, Array]:
    """Return each row's log density and its slopes in the outputs, and the values that led to them."""
    length, count = y.shape
    memory, scores = np.zeros((length + 1, WIDTH + 1, count), F), np.empty((length, count), F)
    gates, recalled = np.empty((length, 3 * WIDTH, count), F), np.empty((length, 3 * WIDTH, count), F)
    slopes = np.empty((length, 2, count), F)
    memory[:, WIDTH] = 1
    for t in range(length):
        gate, recall = np.dot(layers[0], x[t], gates[t]), np.dot(layers[1], memory[t], recalled[t])
        flat_gate, flat_recall, size = gate.ravel(), recall.ravel(), WIDTH * count
        for i in range(2 * size):
            flat_gate[i] = F(1) / (F(1) + exp(-flat_gate[i] - flat_recall[i]))
        reset, kept, new, recalled_new = (
            flat_gate[:size],
            flat_gate[size:],
            flat_gate[2 * size :],
            flat_recall[2 * size :],
        )
        before, after = memory[t].ravel(), memory[t + 1].ravel()
        for i in range(size):
            new[i] = F(1) - F(2) / (F(1) + exp(F(2) * (new[i] + reset[i] * recalled_new[i])))
        for i in range(size):
            after[i] = new[i] + kept[i] * (before[i] - new[i])
        outputs = np.dot(layers[2], memory[t + 1])
        for i in range(count):
            precision = exp(-outputs[1, i])
            z = (y[t, i] - outputs[0, i]) * precision
            scores[t, i] = F(-0.5) * z * z - outputs[1, i] - F(0.9189385)
            slopes[t, 0, i], slopes[t, 1, i] = z * precision, z * z - F(1)
    return scores, slopes, memory, gates, recalled


@compiled(**OPTIONS)
def _backwards(layers: Layers, x: Array, y: Array, gradients: Layers) -> None:
    _, slopes, memory, gates, recalled = _forwards(layers, x, y)
    count = y.shape[1]
    by_memory, size = np.zeros((WIDTH + 1, count), F), WIDTH * count
    by_gate, by_recall = np.empty((3 * WIDTH, count), F), np.empty((3 * WIDTH, count), F)
    for t in range(len(y) - 1, -1, -1):
        blend(gradients[2], 1.0, np.dot(slopes[t], memory[t + 1].T), 1.0)
        blend(by_memory, 1.0, np.dot(layers[2].T, slopes[t]), 1.0)
        gate, before, back = gates[t].ravel(), memory[t].ravel(), by_memory.ravel()
        reset, kept, new, recalled_new = (
            gate[:size],
            gate[size:],
            gate[2 * size :],
            recalled[t].ravel()[2 * size :],
        )
        flat, flat_recall = by_gate.ravel(), by_recall.ravel()
        by_kept, by_new, by_recalled_new = flat[size:], flat[2 * size :], flat_recall[2 * size :]
        for i in range(size):
            by_new[i] = back[i] * (F(1) - kept[i]) * (F(1) - new[i] * new[i])
        for i in range(size):
            by_kept[i] = back[i] * (before[i] - new[i]) * kept[i] * (F(1) - kept[i])
        for i in range(size):
            flat[i] = by_new[i] * recalled_new[i] * reset[i] * (F(1) - reset[i])
        for i in range(2 * size):
            flat_recall[i] = flat[i]
        for i in range(size):
            by_recalled_new[i], back[i] = by_new[i] * reset[i], back[i] * kept[i]
        blend(gradients[0], 1.0, np.dot(by_gate, x[t].T), 1.0)
        blend(gradients[1], 1.0, np.dot(by_recall, memory[t].T), 1.0)
        blend(by_memory, 1.0, np.dot(layers[1].T, by_recall), 1.0)


class _Recurrent:
    held_out_weights = None

    def __init__(self, rng: np.random.Generator) -> None:
        self.rng = rng
        (self.x, self.y), self.held_out = (
            (np.concatenate([x, np.ones_like(x[:, :1])], axis=1), y)
            for x, y in (problems.series(count, rng) for count in (20_000, 600))
        )

    def add_gradient(self, layers: Layers, gradients: Layers) -> None:
        picks = self.rng.integers(self.y.shape[1], size=problems.SERIES_PER_STEP)
        _backwards(layers, self.x.take(picks, axis=2), self.y.take(picks, axis=1), gradients)

    def held_out_scores(self, layers: Layers) -> Array:
        return _forwards(layers, *self.held_out)[0].mean(axis=0)


def fit_memory(rng: np.random.Generator) -> None:
    objective = _Recurrent(rng)
    layers = train(problems.recurrent_layers(rng), objective, Schedule(problems.STEPS["memory"], 4e-3))
    asked = [part[..., : problems.SERIES_ASKED].copy() for part in objective.held_out]
    problems.report(layers, objective.held_out_scores(layers).mean(), lambda: _forwards(layers, *asked))


if __name__ == "__main__":
    {"rows": fit_rows, "memory": fit_memory}[sys.argv[1]](np.random.default_rng(0))
