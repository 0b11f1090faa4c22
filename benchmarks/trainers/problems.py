"""Both trainers get these rows, these starting weights and this number of steps."""

import hashlib
import json
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lfgibbs_ray.arrays import Array

WIDTH, COMPONENTS, LENGTH = 32, 6, 50
STEPS = {"rows": 3000, "memory": 1500}
ROWS_PER_STEP, SERIES_PER_STEP = 1536, 32
# A small table asks for so many rows or series at once, with four chains.
ROWS_ASKED, SERIES_ASKED = 224, 4


def rows(count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return six parents, shaped (6, rows), and an output that is a curve of them with skewed noise."""
    x = rng.normal(size=(6, count))
    curve = np.sin(2 * x[0] + x[1]) + x[2] * np.exp(-np.square(x[3]))
    return x.astype("f"), (curve + 0.2 * np.exp(x[4] / 3) * rng.gumbel(size=count)).astype("f")


def series(count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return inputs (time, 4, series) and outputs (time, series), of an autoregression seen through noise."""
    parameters, state = rng.normal(size=(3, count)), np.zeros(count)
    x, y = np.zeros((LENGTH, 4, count), "f"), np.zeros((LENGTH, count), "f")
    for t in range(LENGTH):
        state = np.tanh(1 + parameters[0] / 2) * state + 0.4 * np.exp(parameters[1] / 3) * rng.normal(
            size=count
        )
        y[t] = state + 0.4 * np.exp(parameters[2] / 3) * rng.normal(size=count)
    x[:, :3], x[1:, 3] = parameters, y[:-1]
    return x, y


def recurrent_layers(rng: np.random.Generator) -> tuple[Array, ...]:
    """Return a GRU's weights on its inputs and on its memory, and those of its Gaussian output."""
    shapes = (3 * WIDTH, 5), (3 * WIDTH, WIDTH + 1), (2, WIDTH + 1)
    return tuple((rng.normal(size=shape) / np.sqrt(2 * shape[1])).astype("f") for shape in shapes)


def report(layers: Sequence[Any], score: float, ask: Callable[[], Any]) -> None:
    """Write the fit's digest and held-out score, and the time of one request, to the file after `--json=`."""
    ask()
    began = time.perf_counter()
    for _ in range(500):
        ask()
    results = {
        "microseconds_per_request": (time.perf_counter() - began) / 500 * 1e6,
        "held_out_score": float(score),
        "digest": hashlib.sha256(b"".join(np.asarray(layer).tobytes() for layer in layers)).hexdigest()[:12],
    }
    Path(sys.argv[-1].removeprefix("--json=")).write_text(json.dumps(results), encoding="utf-8")
